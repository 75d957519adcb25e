"""`Family`: a hazard that finds its own starting values."""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.models.hazard import Hazard
from jaxsurv.support.errors import DataError, ModelError
from jaxsurv.support.limits import MOST_BREAKS, check_count
from jaxsurv.support.runtime import Array, Floats, PyTree, is_traced, namespace

Pair = tuple[Array, Array]


class Sketch:
    """A rough description of the data, for starting values. It can be traced."""

    def __init__(self, data: Data) -> None:
        self.xp = xp = namespace(data.time, data.case_weights)
        self.weights = data.case_weights
        self.entry = xp.zeros_like(data.time) if data.entry is None else data.entry
        self.time = data.typical_times
        self.events = self.weights * data.event
        self.total = xp.maximum(self.events.sum(), 1e-30)

    def moments(self, values: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation over the events."""
        mean = self.events @ values / self.total
        return mean, self.xp.sqrt(self.events @ (values - mean) ** 2 / self.total)

    def level(self, cumulative: Callable[[Array], Array]) -> Array:
        """The factor on a cumulative hazard that makes the expected number of events the observed one."""
        return self.total / (self.weights @ (cumulative(self.time) - cumulative(self.entry)))

    @cached_property
    def rate(self) -> Array:
        """Events over exposure."""
        return self.level(lambda t: t)

    @cached_property
    def log_time(self) -> Array:
        """0 at a time of 0, where no event is."""
        return self.xp.log(self.xp.where(self.time > 0, self.time, 1))

    @cached_property
    def weibull(self) -> tuple[Array, Array]:
        """A shape from the spread of the events, and the logarithm of the best scale for that shape."""
        xp, last = self.xp, self.time.max()
        spread = self.moments(self.log_time)[1]
        shape = xp.where(spread > 1e-6, 1.2 / xp.maximum(spread, 0.03), 1.0)
        return shape, xp.log(last) - xp.log(self.level(lambda t: (t / last) ** shape)) / shape


class Family(Hazard):
    """A log hazard of the library's own, with a rule for its starts."""

    trusted = True

    def __init__(
        self,
        title: str,
        recipe: dict[str, Any],
        log_hazard: Callable[..., Array],
        init: PyTree,
        starts: Callable[[Data], list[Any]],
        level: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(log_hazard, init, log=True, **options)
        self._name, self._made_by, self._start_rule, self.level = title, recipe, starts, level

    def starts(self, data: Data) -> list[Array]:
        xp = namespace(data.time, data.case_weights)
        parameters = self.parameters
        starts = [xp.hstack(list(start)) for start in self._start_rule(data)]
        return [
            xp.where((parameters.lower < start) & (start < parameters.upper), start, self._init) for start in starts
        ]

    @property
    def title(self) -> str:
        return self._name

    @property
    def recipe(self) -> dict[str, Any]:
        return self._made_by


def _part(law: Callable[..., Pair], which: int, s: Array, theta: dict[str, Array]) -> Array:
    return law(s, **theta)[which]


def _from_sketch(rule: Callable[[Sketch], list[Any]], data: Data) -> list[Any]:
    return rule(Sketch(data))


class FromLaw(Family):
    """One function gives the log hazard and the cumulative hazard, so that what they share is computed once."""

    def __init__(
        self,
        title: str,
        recipe: dict[str, Any],
        law: Callable[..., Pair],
        init: dict[str, float],
        rule: Callable[[Sketch], list[Any]],
        **options: Any,
    ) -> None:
        log_hazard, cumulative = (functools.partial(_part, law, which) for which in (0, 1))
        starts = functools.partial(_from_sketch, rule)
        super().__init__(title, recipe, log_hazard, init, starts, cumulative=cumulative, **options)
        self._law = law

    def _functions(self, *arguments: Any) -> list[Array]:
        return list(self._law(arguments[0], **arguments[1]))


class Unplaced(Family):
    """A family whose knots come from the event times, and so are not known until it meets data.

    Args:
        place: Makes the family from its knots.
        knots: Finds them in data that have events.
        most: How many there are, unless ties leave fewer.
    """

    def __init__(self, place: Callable[[Floats], Hazard], knots: Callable[[Data], Floats], most: int) -> None:
        check_count("knots", most, MOST_BREAKS, "Use fewer.")
        like = place(np.linspace(1, 2, most))
        super().__init__(like.title, {"make": None}, self._refuse, like.init, like.starts)
        self.parameters, self._place, self._knots = like.parameters, place, knots

    def _refuse(self, s: Array = None, theta: PyTree = None) -> Array:
        raise ModelError(
            f"{self.title} takes its knots from the data, which is not possible here. Give it the times "
            "themselves, or use the `model` of a fit, which has them."
        )

    def adapt(self, data: Data) -> Hazard:
        if is_traced(data):
            self._refuse()
        if not (data.case_weights * data.event).any():
            raise DataError("The data have no events, so no hazard can be estimated. Check the coding of event.")
        return self._place(self._knots(data))
