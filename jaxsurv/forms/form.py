"""`Form`: a model tied to the columns of a data set."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.grid.grid import MOST_PANELS, Grid
from jaxsurv.likelihoods.likelihood import Likelihood, curvatures_of
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.runtime import Array, Floats, namespace, nodes_of, pytree, static
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.table import Baselines

# How far a first step may move a logarithm: a bounded parameter's, or that of a row's relative risk.
STRIDE = 5.0

# From a direction in the parameters to each row's information matrix times it, as (rows, parameters).
Information: TypeAlias = Callable[[Floats], Floats]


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
    fixed: np.ndarray | None = None  # the parameters that never move
    is_met: bool = False  # whether the likelihood has just found every row within the tolerance, on the grid so far

    def among(self, places: Array) -> "Effort":
        """For a model that has only some of the parameters."""
        psi, fixed = (None if values is None else values[places] for values in (self.psi, self.fixed))
        return self._replace(psi=psi, fixed=fixed)


class Moving(enum.IntEnum):
    """What a continuous hazard does at a time that moves with the parameters. The last needs the most care."""

    NOTHING = 0
    ONSET = 1  # it rises from 0
    BEND = 2  # its slope jumps


class Refined(NamedTuple):
    """A grid, or None for a model that needs none, and what was seen of the hazard on the way."""

    grid: Grid | None
    jumpy: str | None = None  # why the likelihood is not smooth, if it is not
    moving: Moving = Moving.NOTHING


class Component(NamedTuple):
    """A model of one lifetime within a form, the positions of its parameters, and its rows."""

    form: "Form"
    places: np.ndarray
    rows: Rows


@pytree
class Form(ABC):
    """A model tied to the columns of a data set, which fix its parameters. Each subclass is a pytree.

    A new kind supplies `likelihood`, and `refined` if it integrates anything.
    """

    starts: Array  # The free coordinates to start from, as (starts, parameters). `solve` uses the first.
    parameters: Parameters = static()  # their names, structure and bounds
    effects: int = static()  # how many of them, at the end, are coefficients of a linear predictor

    # What exp(coefficient) is called.
    ratio: ClassVar[str] = "hazard ratio"
    # Whether the hazards within a stratum differ only by the factor exp(η).
    is_proportional: ClassVar[bool] = False

    @abstractmethod
    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Likelihood:
        """The likelihood of these rows; or with a weight, (5.1)."""

    def refined(
        self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight | None = None
    ) -> Refined:
        """A grid on which that is accurate at x, given the grid so far."""
        return Refined(None)

    def information(self, x: Floats, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Information:
        """Each row's information at x, for a case weight of 1, from which its leverage is found.

        By default it is the row's part of the curvature, which is right if log α is linear in the parameters.
        """
        return curvatures_of(self.likelihood(rows, grid, weight), x, rows.units)

    def parts(self, rows: Rows) -> list[Component]:
        """The models of one lifetime that it is made of."""
        return [Component(self, np.arange(len(self.parameters.names)), rows)]

    def simpler(self, rows: Rows) -> Component | None:
        """A quicker model within this one, whose fit is the place to start."""
        return None

    @property
    def conditional(self) -> "Form":
        """The model given any frailty. Its parameters come first."""
        return self

    @property
    def columns(self) -> Any:
        """An index of the covariate that each coefficient reads."""
        return slice(self.effects)

    @property
    def is_effect(self) -> np.ndarray:
        """Which parameters are coefficients of a linear predictor."""
        return np.arange(len(self.parameters.names))[::-1] < self.effects

    def eta(self, x: Array, subjects: Subjects) -> Array:
        """The linear predictor, with the offset."""
        linear = subjects.z[..., : self.effects] @ x[len(x) - self.effects :]
        return linear if subjects.offset is None else linear + subjects.offset


def strides(form: Form, rows: Rows) -> Array:
    """A natural size for a long step in each free coordinate, or infinity where none is known."""
    xp, parts = namespace(rows.time), [part for part in form.parts(rows) if part.form.is_effect.any()]
    spreads = [_ranges(own.subjects.z)[part.columns] / 2 for part, _, own in parts]
    found = [STRIDE / xp.where(spread > 0, spread, 1) for spread in spreads]
    found.append(xp.asarray(np.where(form.parameters.is_bounded, STRIDE, np.inf), rows.time.dtype))
    places = [*(own[part.is_effect] for part, own, _ in parts), np.arange(len(form.parameters.names))]
    return xp.concatenate(found)[np.unique(np.concatenate(places), return_index=True)[1]]


def needs_grid(form: Form) -> bool:
    """Whether anything is integrated."""
    return bool(nodes_of(form, Baselines))


def hazard_size(form: Form) -> int:
    """How many parameters the largest hazard function takes. Strata and coefficients do not count."""
    return max((len(part.places[0]) for part in nodes_of(form, Baselines)), default=0)


def known_breaks(form: Form, weight: Weight | None = None) -> list[float]:
    """The declared jumps and kinks."""
    return [*(t for part in nodes_of(form, Baselines) for t in part.breaks), *(() if weight is None else weight.breaks)]
