"""What every resampling scheme provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Units
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.problem import Problem
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.runtime import Array, PyTree


class Scheme(ABC):
    """A way to make replicates. Each subclass is a pytree."""

    # Whether every replicate has the original rows, and so the original likelihood.
    keeps_rows: ClassVar[bool]

    def width(self, likelihood: Likelihood) -> int:
        """About how many numbers a replicate needs at a time, given the original likelihood."""
        return likelihood.width

    def envelope(self, problem: Problem) -> Problem:
        """A problem whose rows span the times that the replicates can have."""
        return problem

    def is_covered(self, draw: PyTree, shared: PyTree) -> Array:
        """Whether a replicate's times lie on the grid."""
        return True

    @abstractmethod
    def draw(self, seed: Array, b: Array) -> PyTree:
        """The random part of replicate b, in traced code."""

    @abstractmethod
    def units(self, draw: PyTree) -> Units:
        """The weights of a replicate's rows."""

    @abstractmethod
    def likelihood(self, draw: PyTree, shared: PyTree) -> Likelihood:
        """A replicate's likelihood, given the result of `share`."""

    @abstractmethod
    def data(self, draw: PyTree, data: Data) -> Data:
        """A replicate's data, on the host, given the original data."""

    @abstractmethod
    def share(self, estimate: Estimate, grid: Grid | None) -> PyTree:
        """What all replicates on this grid have in common, made on the host."""
