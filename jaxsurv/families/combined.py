"""Families made from other hazards."""

import functools
import itertools
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp

from jaxsurv.data.data import Data
from jaxsurv.families.family import Family, Sketch
from jaxsurv.models.hazard import Hazard, check_baseline
from jaxsurv.support.elementary import softplus
from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.runtime import Array, PyTree

MOST_ORDERS = 6


class _Sum(Family):
    def __init__(self, parts: dict[str, Hazard]) -> None:
        self._parts = parts
        limits = [pair for part in parts.values() for pair in part.parameters.limits]
        closed = all(part.has_closed_form for part in parts.values())
        super().__init__(
            " + ".join(part.title for part in parts.values()),
            {"make": "sum_of", "parts": {name: part.recipe for name, part in parts.items()}},
            functools.partial(_log_of_sum, parts),
            {name: part.init for name, part in parts.items()},
            functools.partial(_sum_starts, parts),
            bounds=dict(enumerate(limits)),
            cumulative=functools.partial(_sum_of_cumulatives, parts) if closed else None,
            breaks=[time for part in parts.values() for time in part.breaks],
        )
        self.trusted = all(part.trusted for part in parts.values())

    def adapt(self, data: Data) -> Hazard:
        parts = {name: part.adapt(data) for name, part in self._parts.items()}
        return self if parts == self._parts else _Sum(parts)


def _log_of_sum(parts: dict[str, Hazard], s: Array, theta: PyTree) -> Array:
    terms = [part.log_inside(s, theta[name]) for name, part in parts.items()]
    return functools.reduce(jnp.logaddexp, terms)


def _sum_of_cumulatives(parts: dict[str, Hazard], t: Array, theta: PyTree) -> Array:
    return sum(part.cumulative_inside(t, theta[name]) for name, part in parts.items())


def _sum_starts(parts: dict[str, Hazard], data: Data) -> list[Any]:
    """Each part starts from its own stretch of the events. Several ways to match them are tried."""
    sketch, count = Sketch(data), len(parts)
    mean, spread = sketch.moments(sketch.log_time)
    even = sum(sketch.log_time > mean + spread * NormalDist().inv_cdf(j / count) for j in range(1, count))
    # A part that sets in late and steeply, as wear does, is found only from the last events.
    mean, spread = sketch.moments(sketch.time)
    late = sum(sketch.time > mean + spread * j / (count - 1) for j in range(1, count))

    def start(part: Hazard, chosen: Array) -> Array:
        return part.starts(data.unchecked(event=data.event * chosen))[0]

    return [
        [start(part, stretch == j) for j, part in zip(order, parts.values(), strict=True)]
        for stretch in (even, late)
        for order in itertools.islice(itertools.permutations(range(count)), MOST_ORDERS)
    ]


def sum_of(*hazards: Hazard, **named: Hazard) -> Hazard:
    """The sum of several hazards: the first event among competing causes that are not recorded.

    θ is a dict with an entry for each part: under its keyword, or as `h1`, `h2` and so on.

    >>> from jaxsurv import families
    >>> sum_of(early=families.exponential(), late=families.weibull()).names
    ('early.rate', 'late.shape', 'late.scale')
    """
    parts = {f"h{j + 1}": part for j, part in enumerate(hazards)}
    if parts.keys() & named.keys():
        raise ModelError(f"{listed(parts.keys() & named.keys())} is the name of an unnamed part. Choose another.")
    parts |= named
    if len(parts) < 2:
        raise ModelError("sum_of needs at least two hazards.")
    return _Sum({name: check_baseline("sum_of", part) for name, part in parts.items()})


class _Cure(Family):
    def __init__(self, uncured: Hazard) -> None:
        self._uncured = uncured
        super().__init__(
            f"{uncured.title} mixture cure",
            {"make": "mixture_cure", "parts": {"uncured": uncured.recipe}},
            functools.partial(_cure, uncured),
            {"cure": 0.3} | (uncured.init if _is_flat(uncured) else {"uncured": uncured.init}),
            functools.partial(_cure_starts, uncured),
            bounds=dict(enumerate([(0, 1), *uncured.parameters.limits])),
            cumulative=functools.partial(_cure_cumulative, uncured),
            breaks=uncured.breaks,
        )
        # Where the uncured's cumulative hazard is numerical, the check of the closed form checks that too.
        self.trusted = uncured.trusted and uncured.has_closed_form

    def adapt(self, data: Data) -> Hazard:
        uncured = self._uncured.adapt(data)
        return self if uncured is self._uncured else _Cure(uncured)


def _is_flat(uncured: Hazard) -> bool:
    """Whether its parameters can stand beside the cured share."""
    return isinstance(uncured.init, dict) and "cure" not in uncured.init


def _own(uncured: Hazard, theta: PyTree) -> PyTree:
    return {name: theta[name] for name in uncured.init} if _is_flat(uncured) else theta["uncured"]


def _cure(uncured: Hazard, s: Array, theta: PyTree) -> Array:
    own, odds = _own(uncured, theta), jnp.log(theta["cure"]) - jnp.log1p(-theta["cure"])
    return uncured.log_inside(s, own) - softplus(odds + uncured.cumulative_inside(s, own))


def _cure_cumulative(uncured: Hazard, t: Array, theta: PyTree) -> Array:
    A, cure = uncured.cumulative_inside(t, _own(uncured, theta)), theta["cure"]
    early = -jnp.log1p((1 - cure) * jnp.expm1(-jnp.where(A < 1, A, 1)))
    return jnp.where(A < 1, early, -jnp.log(cure + (1 - cure) * jnp.exp(-A)))


def _cure_starts(uncured: Hazard, data: Data) -> list[Any]:
    # Half of the censored are taken to be cured.
    sketch = Sketch(data)
    susceptible = data.unchecked(weights=(sketch.weights + sketch.events) / 2, counts=None)
    share = sketch.xp.maximum(1 - sketch.total / sketch.weights.sum(), 0.04) / 2
    return [(share, start) for start in uncured.starts(susceptible)]


def mixture_cure(uncured: Hazard) -> Hazard:
    """Survival is cure + (1 − cure) S(s), where S is that of the hazard `uncured`.

    θ holds `cure` beside that hazard's own parameters.
    """
    return _Cure(check_baseline("mixture_cure", uncured))
