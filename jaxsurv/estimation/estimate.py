"""`Estimate`: where a fit ended, and how."""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.surface import Surface
from jaxsurv.forms.form import Moving
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.equations import with_pilot
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.runtime import Array, Floats


class OtherEnd(NamedTuple):
    """Where another start led.

    Attributes:
        loglik: The log-likelihood there.
        where: The parameters, in words.
        is_maximum: Whether that is a regular maximum.
        levels_off: Whether it is a limit at which the likelihood is bounded, and so no spike.
    """

    loglik: float
    where: str
    is_maximum: bool
    levels_off: bool = False


class Sides(NamedTuple):
    """Points close around a maximum that lies on a kink, and the weights with which their gradients cancel.

    An event on the bend has no one ψ. It counts on each side by these weights, so that the scores add up to 0. Only
    then are J and K the same however the parameters are written, and whichever way the bend's time was rounded.
    """

    points: Floats
    weights: Floats


@dataclasses.dataclass(frozen=True)
class Estimate:
    """In free coordinates, with the grid that the fit ended on."""

    problem: Problem
    grid: Grid | None
    x: Floats
    loglik: float
    curvature: Floats | None
    error: float
    status: Status
    message: str
    steps: int
    heading: Array | None = None  # ±1 for each parameter at fault in a fit that failed, by the way that it was moving
    # The same for those that are held, at a limit or anywhere on a ridge, if the others have a maximum then.
    held: Array | None = None
    moving: Moving = Moving.NOTHING
    centred_loglik: float | None = None  # with far covariates centred, if the baseline cannot absorb that
    others: tuple[OtherEnd, ...] = ()  # from the highest down
    sides: Sides | None = None
    laid_out: Likelihood | None = None  # the likelihood on the grid, if the search has it already

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood on that grid."""
        likelihood = self.laid_out or self.problem.likelihood(self.grid)
        return likelihood if self.problem.weight is None else with_pilot(likelihood, self.x)

    def scores(self) -> Floats:
        """Each row's, as (rows, parameters)."""
        if self.sides is None:
            return self.likelihood.scores(self.x, self.problem.rows.units)
        surface = Surface(self.problem.with_pilot(self.x))
        surface(self.x)
        return np.tensordot(self.sides.weights, [surface.scores(side) for side in self.sides.points], 1)
