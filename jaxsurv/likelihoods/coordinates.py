"""The few coordinates that one row's hazard depends on: its stratum's parameters, and its linear predictor.

Derivatives are taken in those alone. Each parameter moves one of them, at a rate that the row's stratum or
covariate gives, so matrix products then make the derivatives in all the parameters.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import jax
import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.grid.pieces import Curve
from jaxsurv.support import jets
from jaxsurv.support.runtime import Array, namespace
from jaxsurv.tracing.table import Baselines


class Hazards(Protocol):
    """A pytree that gives every subject's hazard. Times have the subjects' axes first, and may have more."""

    @property
    def baselines(self) -> Baselines:
        """The user's hazard."""

    @property
    def effects(self) -> int:
        """How many parameters, at the end, are coefficients."""

    @property
    def links(self) -> tuple[Any, np.ndarray]:
        """For each coefficient: the covariate that it reads, and the coordinate that it moves. η comes last."""

    def own(self, x: Array, subjects: Subjects) -> Array:
        """The parameters of the user's hazard along a last axis: for each subject, unless all have the same."""

    def eta(self, x: Array, subjects: Subjects) -> Array:
        """The linear predictor, with the offset."""

    def log_hazard(self, x: Array, times: Array, subjects: Subjects) -> Array:
        """log α."""

    def closed_form(self, x: Array, times: Array, subjects: Subjects) -> list[Array]:
        """log α and the user's own A, at positive times."""

    def switches(self, x: Array, times: Array, subjects: Subjects) -> Array:
        """For traced code: the switching functions of the baselines, along a further axis."""


def curve_of(hazards: Hazards, x: Array, subjects: Subjects) -> Curve:
    """The subjects' log hazards, for their pieces."""
    return lambda times: hazards.log_hazard(x, times, jax.tree.map(lambda column: column[None], subjects))


class Coordinates:
    """Those of some hazards. `which` gives the coordinate that each parameter moves."""

    def __init__(self, hazards: Hazards) -> None:
        self.effects, (self.strata, self.own) = hazards.effects, hazards.baselines.index.shape
        self._stratum, which = np.divmod(np.argsort(hazards.baselines.index, axis=None), self.own)
        self._columns, targets = hazards.links
        self.count, self.which = self.own + (self.effects > 0), np.append(which, targets)

    @cached_property
    def without_eta(self) -> Array:
        """Where the parts of a jet in the parameters alone lie among those in all the coordinates."""
        return np.append(np.arange(1 + self.own), jets.square(self.count)[jets.pairs(self.own)])

    def expand(self, function: Callable[[Array, Subjects], Array], x: Array, subjects: Subjects, order: int) -> Array:
        """The parts of `function(x, subjects)`, whose first axis runs over the subjects, in their own coordinates."""
        is_own = np.arange(len(self.which)) < len(self._stratum)

        def moved(step: Array) -> Array:
            if not self.effects:
                return function(x + step[self.which] * is_own, subjects)
            offset = namespace(step).broadcast_to(step[-1], subjects.stratum.shape)
            offset = offset if subjects.offset is None else offset + subjects.offset
            return function(x + step[self.which] * is_own, dataclasses.replace(subjects, offset=offset))

        return jets.expansion(moved, namespace(x).zeros(self.count, x.dtype), order)

    def rates(self, subjects: Subjects) -> Array:
        """How fast each parameter moves each subject's coordinate, as (parameters, subjects)."""
        own = (self._stratum[:, None] == subjects.stratum).astype(subjects.z.dtype)
        return namespace(own).concatenate([own, subjects.z[:, self._columns].T])

    def gradients(self, parts: Array, subjects: Subjects) -> Array:
        """Each subject's, as (parameters, subjects)."""
        slopes = parts[1 + self.which]
        return slopes if len(self.which) == self.own else slopes * self.rates(subjects)

    def sums(self, parts: Array, subjects: Subjects) -> tuple[Array, Array, Array]:
        """The value, the gradient and minus the Hessian of the sum over the subjects."""
        places = jets.square(self.count)
        if len(self.which) == self.own:
            total = parts.sum(axis=1)
            return total[0], total[1 : 1 + self.own], -total[places]
        rates, order = self.rates(subjects), np.argsort(np.argsort(self.which, kind="stable"))
        blocks = [rates[self.which == k] @ (parts[own[self.which]] * rates).T for k, own in enumerate(places)]
        hessian = namespace(parts).concatenate(blocks)[order]
        return parts[0].sum(), (parts[1 + self.which] * rates).sum(axis=1), -(hessian + hessian.T) / 2
