"""`Form`: a model tied to the columns of a data set."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.grid.grid import MOST_PANELS, Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.errors import DataError
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static
from jaxsurv.tracing.parameters import Parameters

# How far a first step may move a logarithm: a bounded parameter's, or that of a row's relative risk.
STRIDE = 5.0


def _ranges(z: Array) -> Array:
    """Of each column. NumPy reduces a wide matrix far faster than a narrow one, so the rows are folded."""
    if namespace(z) is np and len(z) > 1024:
        folded, rest = z[: len(z) // 64 * 64].reshape(-1, 64, z.shape[1]), z[-64:]
        z = np.concatenate([folded.max(axis=0), folded.min(axis=0), rest])
    return z.max(axis=0) - z.min(axis=0)


class Effort(NamedTuple):
    """How hard to work on a grid."""

    tolerance: float
    afresh: bool = False  # drop the edges of the grid so far
    thorough: bool = True  # also probe between the nodes, resolve ψ, and check the model
    most_panels: int = MOST_PANELS
    psi: Floats | None = None  # the typical size of each entry of ψ, if that is known


class Refined(NamedTuple):
    """A grid, or None for a model that needs none, and what was seen of the hazard on the way."""

    grid: Grid | None
    jumpy: str | None  # why the likelihood is not smooth, if it is not
    onset: bool = False  # whether the hazard rises from 0 at a time that moves with the parameters


@pytree
class Form(ABC):
    """A model tied to the columns of a data set, which fix its parameters. Each subclass is a pytree.

    Attributes:
        starts: The free coordinates to start from, as (starts, parameters). `solve` uses the first.
        parameters: Their names, structure and bounds.
        effects: How many of them, at the end, are coefficients of a linear predictor.
    """

    starts: Array
    parameters: Parameters = static()
    effects: int = static()

    # What exp(coefficient) is called.
    ratio: ClassVar[str] = "hazard ratio"
    # Whether the hazards within a stratum differ only by the factor exp(η).
    is_proportional: ClassVar[bool] = False

    @abstractmethod
    def likelihood(self, rows: Rows, grid: Grid | None) -> Likelihood:
        """The likelihood of these rows."""

    def refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
        """A grid that is accurate at x, given the grid so far."""
        return Refined(None, None)

    @abstractmethod
    def weighted_likelihood(self, rows: Rows, grid: Grid | None, weight: Weight) -> Likelihood:
        """The time-weighted likelihood (5.1) of these rows."""

    def weighted_refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight) -> Refined:
        """`refined`, for that likelihood."""
        return Refined(None, None)

    def check_events(self, rows: Rows) -> None:
        """Refuse rows that leave the model, or a part of it, without events."""
        if not rows.event.any():
            raise DataError("The data have no events, so no hazard can be estimated. Check the coding of event.")

    @property
    def needs_grid(self) -> bool:
        """Whether anything is integrated."""
        return False

    def is_covered(self, rows: Rows, grid: Grid) -> Array:
        """Whether all times at risk lie on the grid."""
        return (grid.covers(rows.start, rows.time) | ~rows.live).all()

    def wildness(self, x: Floats, rows: Rows) -> float:
        """How far s·α(s) is from 1 at typical times, in e-folds. That has no unit, and is small at a good start."""
        return 0.0

    def impossible_event(self, x: Floats, rows: Rows) -> float | None:
        """The time of an event at which the hazard is not positive, if there is one."""
        return None

    def eta(self, x: Array, subjects: Subjects) -> Array:
        """The linear predictor, with the offset."""
        linear = subjects.z[..., : self.effects] @ x[len(x) - self.effects :]
        return linear if subjects.offset is None else linear + subjects.offset

    @property
    def is_effect(self) -> np.ndarray:
        """Which parameters are coefficients of a linear predictor."""
        return np.arange(len(self.parameters.names))[::-1] < self.effects

    @property
    def known_breaks(self) -> tuple[float, ...]:
        """The declared jumps and kinks."""
        return ()

    @property
    def is_trusted(self) -> bool:
        """Whether the hazard is the library's own, and so has no hidden spikes or jumps."""
        return False

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood uses a closed form, so that the grid's error does not touch it."""
        return False

    def in_closed_form(self) -> Self | None:
        """The same model with its closed-form cumulative hazard in place of the grid, if it has one."""
        return None

    def strides(self, rows: Rows) -> Array:
        """A natural size for a long step in each free coordinate, or infinity where none is known."""
        xp, own = namespace(rows.time), len(self.parameters.names) - self.effects
        strides = xp.asarray(np.where(self.parameters.is_bounded[:own], STRIDE, np.inf), rows.time.dtype)
        if not self.effects:
            return strides
        spread = _ranges(rows.subjects.z) / 2
        return xp.concatenate([strides, STRIDE / xp.where(spread > 0, spread, 1)])
