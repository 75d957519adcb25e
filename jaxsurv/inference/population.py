"""A population with known hazards: the limit of log L / n in it, and the influence function of its maximum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Subjects, Units
from jaxsurv.forms.form import Form, needs_grid
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Integrand, Unusable
from jaxsurv.grid.refine import refine
from jaxsurv.likelihoods.equations import with_pilot
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.models.time_weight import takes_two
from jaxsurv.support.arrays import sums_before
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, pytree, to_host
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
        return (within + sums_before(masses)[..., None]).reshape(values.shape)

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
            steep = ((falls > STEEPEST) & (sums_before(falls) < NOBODY_LEFT)).any(axis=0)
            if not steep.any():
                break
            middles = np.sqrt(grid.edges[:-1] * grid.edges[1:])[steep]
            grid = Grid.of(np.union1d(grid.edges, middles), grid.breaks, True, error=grid.error)
        return grid


@pytree
class Limit(Likelihood):
    """E ∫ w y (α log α_θ − α_θ) ds. For Cox, α_θ has the baseline that is best for each β, which gives (6.7)."""

    form: Form  # the model
    subjects: Subjects  # the covariate sample
    edges: Array  # the edges of the grid
    at_risk: Array  # y at the nodes, as (subjects, nodes)
    hazard: Array  # the true hazard there
    steps: Array  # the limit of the estimated part of the time weight
    weight: Weight | None  # the time weight

    @property
    def width(self) -> int:
        return 4 * self.hazard.size

    def collapse(self, units: Units) -> PyTree:
        return None

    def time_weight(self) -> Array:
        """w at the nodes."""
        return self.steps * (1 if self.weight is None else self.weight.smooth(quadrature.nodes(self.edges).ravel()))

    def log_hazard(self, x: Array, subjects: Subjects) -> Array:
        """The model's, as (subjects, nodes)."""
        times, count = quadrature.nodes(self.edges), len(subjects.z)
        if needs_grid(self.form):
            return self.form.log_hazard(x, jnp.broadcast_to(times, (count, *times.shape)), subjects).reshape(count, -1)  # type: ignore[attr-defined]
        eta = self.form.eta(x, self.subjects)
        events, risks = (self.at_risk * self.hazard).sum(axis=0), jnp.exp(eta - eta.mean()) @ self.at_risk
        return (
            (self.form.eta(x, subjects) - eta.mean())[:, None] + jnp.log(jnp.maximum(events, 1e-300)) - jnp.log(risks)
        )

    def value(self, x: Array, totals: PyTree) -> Array:
        log_hazard, edges = self.log_hazard(x, self.subjects), self.edges
        terms = self.at_risk * (self.hazard * jnp.where(self.hazard > 0, log_hazard, 0) - jnp.exp(log_hazard))
        spans = quadrature.nodes(edges) * quadrature.half_widths(edges)[:, None] * legendre.WEIGHTS
        return terms.mean(axis=0) @ (self.time_weight() * spans.ravel())

    def error(self, x: Array, totals: PyTree) -> Array:
        mass = (self.at_risk * jnp.exp(self.log_hazard(x, self.subjects))).mean(axis=0) * self.time_weight()
        return quadrature.largest_error(self.edges, jnp.log(mass).reshape(len(self.edges) - 1, -1), False)


@compiled
def _model_at_nodes(limit: Limit, x: Array, subjects: Subjects) -> tuple[Array, Array, Array]:
    psi = jax.jacfwd(limit.log_hazard)(x, subjects)
    return limit.log_hazard(x, subjects), jnp.moveaxis(psi, -1, 0), limit.time_weight()


class Parts(NamedTuple):
    """The score of one observation is what an event or a censoring at its time adds, less the integral of a rate.

    Each is (parameters, subjects, nodes).
    """

    event: Floats
    censoring: Floats
    rate: Floats


class Population:
    """A truth and a model on one grid."""

    def __init__(self, form: Form, subjects: Subjects, truth: Truth, calculus: Calculus, weight: Weight | None) -> None:
        self.calculus, self.estimated = calculus, () if weight is None else weight.estimated
        hazard, self.censoring = truth.hazards(calculus.times)
        at_risk = np.exp(-np.minimum(calculus.integral(hazard + self.censoring), 600))
        self.survivors, self.mean_at_risk = np.exp(-(hazard + self.censoring) @ calculus.weights), at_risk.mean(axis=0)
        self.mean_censoring = (at_risk * self.censoring).mean(axis=0) / self.mean_at_risk
        factors = {"censoring": np.exp(calculus.integral(self.mean_censoring)), "at_risk": 1 / self.mean_at_risk}
        steps = np.prod([np.ones(len(calculus.times)), *(factors[name] for name in self.estimated)], axis=0)
        self.limit = Limit(form, subjects, calculus.edges, at_risk, hazard, steps, weight)

    def settle(self, x: Floats) -> None:
        """Work out what follows from the least false parameter x."""
        self.x, self.limit = x, with_pilot(self.limit, x)
        limit, calculus = self.limit, self.calculus
        log_hazard, psi, w = to_host(_model_at_nodes(limit, x, limit.subjects))
        fitted, mass = np.exp(log_hazard), limit.at_risk * calculus.weights / len(log_hazard)
        gap = np.where(limit.hazard > 0, limit.hazard * (np.log(limit.hazard) - log_hazard), 0) - (
            limit.hazard - fitted
        )
        self.distance = float((w * mass * gap).sum())
        self.variance_at_model = np.tensordot(psi * (w**2 * mass * fitted), psi, ((1, 2), (1, 2)))

        # An observation also moves an estimated weight, and that matters wherever the model's score is not 0.
        pull = w * (psi * limit.at_risk * (limit.hazard - fitted)).mean(axis=1)
        later = ((pull @ calculus.weights)[:, None] - calculus.integral(pull)) / self.mean_at_risk
        self._censored = self.estimated.count("censoring") * later
        self._rate = self.estimated.count("at_risk") * pull / self.mean_at_risk + self._censored * self.mean_censoring

        parts = self.parts(limit.subjects)
        so_far, whole = calculus.integral(parts.rate), parts.rate @ calculus.weights
        self.K = (whole * self.survivors) @ whole.T / len(self.survivors)
        for added, rate in ((parts.event, limit.hazard), (parts.censoring, self.censoring)):
            self.K += np.tensordot((added - so_far) * mass * rate, added - so_far, ((1, 2), (1, 2)))

    def parts(self, subjects: Subjects) -> Parts:
        """For any subjects."""
        log_hazard, psi, w = to_host(_model_at_nodes(self.limit, self.x, subjects))
        return Parts(w * psi, self._censored[:, None], w * psi * np.exp(log_hazard) + self._rate[:, None])
