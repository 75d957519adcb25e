"""The curves of a fit with a frailty: given it, or averaged over it among those who are still alive."""

import functools
from collections.abc import Callable

import numpy as np

from jaxsurv.forms.form import Form
from jaxsurv.forms.frail import FrailForm
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.likelihoods.frailty_laws import Law
from jaxsurv.prediction.smooth import SmoothBlock, SmoothLives
from jaxsurv.prediction.subject_blocks import Block, People, huge
from jaxsurv.support.runtime import Array, Floats, pytree, static


@pytree
class FrailLives(SmoothLives):
    """The last parameter is the log variance."""

    law: Law = static(kw_only=True)

    def block(self, x: Array, people: People) -> SmoothBlock:
        return SmoothBlock(self, x[:-1], people) if people.frailty is not None else MarginalBlock(self, x, people)

    def is_light(self, people: int) -> bool:
        return people * self.law.nodes <= 2**16 and super().is_light(people)


def lives_for(form: Form) -> Callable[..., SmoothLives]:
    """What makes the curves of a parametric form, from the fields of `SmoothLives` after the first."""
    if isinstance(form, FrailForm):
        return functools.partial(FrailLives, form.inner, law=form.law)
    assert isinstance(form, ParametricForm)
    return functools.partial(SmoothLives, form)


class MarginalBlock(SmoothBlock):
    """See `Block`. The bases run from time 0, whatever is given."""

    def __init__(self, lives: FrailLives, x: Array, people: People) -> None:
        super().__init__(lives, x[:-1], people)
        self.law, self.variance = lives.law, self.xp.exp(x[-1])

    def _exposure(self, read: Callable[[Array | None, Array], Array], start: Array, times: Array) -> Array:
        found = super()._gained(lambda _, end: read(None, end), start, times)
        return self.xp.minimum(self.xp.maximum(found, 0), huge(found) ** 0.93)

    def _gained(self, read: Callable[[Array | None, Array], Array], start: Array, end: Array) -> Array:
        before, after = (self._exposure(read, start, times) for times in (start, end))
        found = self.law.gain(after, self.variance) - self.law.gain(before, self.variance)
        return self.xp.where(after < huge(found) ** 0.9, found, huge(found))

    def pooled_gain(self, times: Array) -> Array:
        return Block.pooled_gain(self, times)

    def _log_hazard(self, times: Array) -> Array:
        read, speed = functools.partial(self._read, curve=self.curve[:, None]), self.speed[:, None]
        return super()._log_hazard(times) + self.law.log_mean(
            0, self._exposure(read, speed, times * speed), self.variance
        )


class Scale:
    """On the host: how the cumulative hazard that is predicted stands to that at a frailty of 1."""

    def __init__(self, form: Form, x: Floats, people: People) -> None:
        self._factor = 1.0 if people.frailty is None else people.frailty
        self.law = form.law if isinstance(form, FrailForm) and people.frailty is None else None
        self._variance = np.exp(x[-1])

    def predicted(self, plain: Floats) -> Floats:
        """The one from the other."""
        return plain * self._factor if self.law is None else self.law.gain(np.maximum(plain, 0), self._variance)

    def plain(self, predicted: Floats) -> Floats:
        """The reverse, or a little more."""
        if self.law is None:
            return predicted / self._factor
        ladder = np.exp(np.arange(-20, 460, 0.5))
        return ladder[np.searchsorted(self.predicted(ladder), predicted).clip(max=len(ladder) - 1)]
