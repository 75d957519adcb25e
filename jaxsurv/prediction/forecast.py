"""`Forecast`: the logarithm of a predicted quantity, as a function of the parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv.prediction.smooth import SmoothLives, area_under
from jaxsurv.prediction.subject_blocks import Lives, People, huge, pool
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, PyTree, mapped, namespace, pytree, repeated, static, tiny

QUANTITIES = ("survival", "hazard", "cumulative_hazard", "density", "quantile", "rmst", "mean")
BISECTIONS = 62


def _log(values: Array) -> Array:
    """With a derivative of 0, and not NaN, at 0."""
    xp, vanishes = namespace(values), values == 0
    return xp.where(vanishes, -np.inf, xp.log(xp.where(vanishes, 1, values)))


class _Individuals:
    """One curve for each person of one block."""

    def __init__(self, lives: Lives, x: Array, people: People) -> None:
        self.block = lives.block(x, jax.tree.map(lambda column: column[0], people))

    def each(self, function: Callable[[Any], PyTree]) -> PyTree:
        return jax.tree.map(lambda leaf: namespace(leaf).stack([leaf]), function(self.block))

    def average(self, function: Callable[[Any], Array]) -> Array:
        return function(self.block)

    def limits(self) -> tuple[Array, Array]:
        return self.block.people.given[:, None], self.block.end[:, None]

    def gain(self, times: Array) -> Array:
        return self.block.gain(times)

    def log_hazard(self, times: Array) -> Array:
        return self.block.log_hazard(times)


class _Population:
    """One curve for the mixture of all people, made a block at a time."""

    def __init__(self, lives: Lives, x: Array, people: People) -> None:
        self.lives, self.x, self.people, self.xp = lives, x, people, namespace(x)
        self.shares = people.weight.sum(axis=1) / people.weight.sum()

    def each(self, function: Callable[[Any], PyTree]) -> PyTree:
        return mapped(lambda people: function(self.lives.block(self.x, people)), self.people, self.xp is np)

    def average(self, function: Callable[[Any], Array]) -> Array:
        def total(block: Any) -> Array:
            weight = block.people.weight[:, None]
            return self.xp.where(weight > 0, weight * function(block), 0).sum(axis=0)

        return self.each(total).sum(axis=0, keepdims=True) / self.people.weight.sum()

    def limits(self) -> tuple[Array, Array]:
        return self.people.given.min().reshape(1, 1), self.each(lambda block: constant(block.end)).max().reshape(1, 1)

    def gain(self, times: Array) -> Array:
        return pool(self.each(lambda block: block.pooled_gain(times[0])), self.shares)[None]

    def log_hazard(self, times: Array) -> Array:
        """That of the survivors: the mean density over the mean survival."""

        def sums(block: Any) -> tuple[Array, Array]:
            gain, log_hazard = block.gain(times), block.log_hazard(times)
            least = constant(gain).min(axis=0)
            alive = block.people.weight[:, None] * self.xp.exp(least - gain)
            dying = self.xp.where((alive > 0) & (log_hazard != -np.inf), alive * self.xp.exp(log_hazard), 0)
            return least, self.xp.stack([dying.sum(axis=0), alive.sum(axis=0)])

        least, parts = self.each(sums)
        both = (parts * self.xp.exp(least.min(axis=0) - least)[:, None]).sum(axis=0)
        return self.xp.log(both[:1] / both[1:])


@pytree
class Forecast:
    """A quantity for some people."""

    lives: Lives  # their curves
    people: People  # As (blocks, people). Only a population has more than one block.
    at: Array  # the times; for a quantile, the cumulative hazards to be reached
    quantity: str = static()  # one of `QUANTITIES`
    pooled: bool = static()  # whether the people are one population
    # Whether its rmst is one integral of its survival, and not the mean of the people's own.
    as_one: bool = static(default=False)

    @property
    def work(self) -> int:
        """About how many points of the curves are evaluated."""
        each = {"quantile": BISECTIONS * len(self.at), "rmst": 1024, "mean": 1024}.get(self.quantity, len(self.at))
        return self.people.given.size * each

    def is_light(self, copies: int) -> bool:
        """Whether the host evaluates it so many times sooner than a program for it is compiled."""
        return copies * self.work <= 2**23 and self.lives.is_light(self.people.given.size)

    def curves(self, x: Array) -> Any:
        """The people's curves, or the population's."""
        return (_Population if self.pooled else _Individuals)(self.lives, x, self.people)

    def __call__(self, x: Array) -> Array:
        """The logarithm of the quantity, as (curves, times)."""
        if self.quantity == "quantile":
            return self._quantile(x)
        xp, curves, times = namespace(x), self.curves(x), self.at[None]
        if self.quantity == "hazard":
            return curves.log_hazard(times)
        if self.as_one:
            return xp.log(self._pooled_area(x)[0])
        if self.quantity in ("rmst", "mean"):
            return _log(curves.average(lambda block: block.area(times) if self.quantity == "rmst" else block.mean()))
        gain = curves.gain(times)
        gain = xp.where(gain > huge(gain) ** 0.9, np.inf, gain)
        if self.quantity == "density":
            return xp.where(gain < np.inf, curves.log_hazard(times) - gain, -np.inf)
        return -gain if self.quantity == "survival" else _log(gain)

    def _pooled_area(self, x: Array) -> tuple[Array, Array]:
        lives, curves = self.lives, self.curves(x)
        assert isinstance(lives, SmoothLives)
        limits = *curves.limits(), self.at[None]
        return area_under(lambda s: curves.gain(s.reshape(1, -1)).reshape(s.shape), lives.edges, *limits)

    def area_errors(self, x: Array) -> Array:
        """The relative error of a parametric rmst or mean: below its panels, and in each."""
        if self.as_one:
            return self._pooled_area(x)[1]
        return self.curves(x).each(lambda block: block.area_errors(self.quantity, self.at)).max(axis=0)

    def badness(self, x: Array) -> Array:
        """The relative error at x, which is at least 1 if the curves stop short."""
        worst = self.curves(x).each(lambda block: block.badness(self.quantity, self.at)).max()
        integrates = self.quantity in ("rmst", "mean") and isinstance(self.lives, SmoothLives)
        return namespace(x).maximum(worst, self.area_errors(x).max()) if integrates else worst

    def _quantile(self, x: Array) -> Array:
        xp, fixed = namespace(x), self.curves(constant(x))
        first, last = (xp.log(constant(limit).clip(tiny(limit))) + 0 * constant(self.at) for limit in fixed.limits())
        beyond = last + max(1e-9, 64 * float(np.finfo(last.dtype).eps))

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            reached = fixed.gain(xp.exp(middle)) >= self.at
            return xp.where(reached, low, middle), xp.where(reached, middle, high)

        # The bracket is closed just past the end, so a root that stays there was never reached.
        root = repeated(BISECTIONS, halve, (first, beyond))[1]
        times = xp.exp(root)
        if (jumps := self.lives.jump_at(times)) is not None:
            return xp.where(root < beyond, xp.log(jumps), np.inf)
        # A Newton step of no length carries the derivative.
        times = xp.where(root < beyond, times, xp.exp(last))
        pace = xp.exp(-constant(root + fixed.log_hazard(times)))
        step = (self.curves(x).gain(times) - self.at) * xp.where(xp.isfinite(pace), pace, 0)
        return xp.where(root < beyond, root + (constant(step) - step), np.inf)
