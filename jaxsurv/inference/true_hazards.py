"""The true hazard and the censoring of a population, on the nodes of a grid."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Integrand, Unusable
from jaxsurv.grid.refine import refine
from jaxsurv.models.time_weight import takes_two
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.traced import Traced

# The grid starts this many e-folds below the horizon. Whatever happens before that is left out.
DEPTH = 120.0
# A panel in which some survival falls by more than this many e-folds is split, while any are left.
STEEPEST, NOBODY_LEFT = 2.0, 60.0


class Calculus:
    """Integrals and interpolants of arrays whose last axis runs over a grid's nodes."""

    def __init__(self, grid: Grid) -> None:
        self.edges, self.times = grid.edges, grid.nodes
        self._spans = quadrature.nodes(self.edges) * quadrature.half_widths(self.edges)[:, None]
        self.weights = (self._spans * legendre.WEIGHTS).ravel()

    def _panels(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], -1, legendre.ORDER)

    def by_panel(self, values: Floats) -> Floats:
        """The integral over each panel."""
        return self._panels(values * self.weights).sum(axis=-1)

    def integral(self, values: Floats) -> Floats:
        """The integral from the lowest edge to each node."""
        within = (self._panels(values) * self._spans) @ (legendre.INTEGRAL @ legendre.basis(legendre.NODES).T)
        masses = self.by_panel(values)
        return (within + (np.cumsum(masses, axis=-1) - masses)[..., None]).reshape(values.shape)

    def at(self, values: Floats, times: Floats) -> Floats:
        """The interpolant at some times."""
        panel, position = quadrature.locate(self.edges, times)
        return ((self._panels(values) @ legendre.SERIES)[..., panel, :] * legendre.basis(position)).sum(axis=-1)


@compiled
def _on_times(function: Traced, times: Array, z: Array) -> Array:
    return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(times, z)


class Truth:
    """Two hazards, of the event and of censoring, for each of a sample of subjects."""

    def __init__(
        self,
        truth: Callable[..., Any],
        censoring: Callable[..., Any] | None,
        subjects: Subjects,
        names: tuple[str, ...] | None,
    ) -> None:
        def traced(what: str, function: Callable[..., Any]) -> Traced:
            reads_z = takes_two(what, function, "z")

            def hazard(s: Array, z: Array) -> Array:
                row = z if names is None else dict(zip(names, z, strict=True))
                return user_functions.scalar(what, function, s, *[row] * reads_z)

            return Traced.of(hazard, np.float64(1), subjects.z[0])

        self.z = subjects.z
        self.functions = traced("truth", truth), traced("censoring", censoring or (lambda s: 0.0))

    def hazards(self, times: Floats, chosen: Array | slice = slice(None)) -> Floats:
        """As (2, subjects, times)."""
        return np.stack([_on_times(function, times, self.z[chosen]) for function in self.functions])

    def grid(self, horizon: float, sample: Array) -> Grid:
        """A grid that resolves both hazards of the sampled subjects, and everyone's survival."""

        def evaluate(times: Floats) -> Floats:
            logs = np.log(self.hazards(times, sample)).reshape(-1, len(times))
            return np.stack([logs, np.zeros_like(logs)])

        ones = np.ones(2 * len(sample))
        try:
            grid = refine(Integrand(evaluate, 0 * ones, horizon * ones, horizon * np.exp(-DEPTH), np.zeros(0)))
        except Unusable as error:
            raise ModelError(f"For truth or censoring, {error.problem}. Give hazards that can be integrated.") from None
        for _ in range(30):
            falls = Calculus(grid).by_panel(self.hazards(grid.nodes).sum(axis=0))
            steep = ((falls > STEEPEST) & (np.cumsum(falls, axis=1) - falls < NOBODY_LEFT)).any(axis=0)
            if not steep.any():
                break
            middles = np.sqrt(grid.edges[:-1] * grid.edges[1:])[steep]
            grid = Grid.of(np.union1d(grid.edges, middles), grid.breaks, True, error=grid.error)
        return grid
