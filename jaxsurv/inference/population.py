"""The limit of log L / n in a population, and the influence function of its maximum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Subjects, Units
from jaxsurv.forms.form import Form, needs_grid
from jaxsurv.grid import legendre, quadrature
from jaxsurv.inference.true_hazards import Calculus, Truth
from jaxsurv.likelihoods.equations import with_pilot
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, pytree, to_host


@pytree
class Limit(Likelihood):
    """E ∫ w y (α log α_θ − α_θ) ds. For Cox, α_θ has the baseline that is best for each β, which gives (6.7).

    Attributes:
        form: The model.
        subjects: The covariate sample.
        edges: The edges of the grid.
        at_risk: y at the nodes, as (subjects, nodes).
        hazard: The true hazard there.
        steps: The limit of the estimated part of the time weight.
        weight: The time weight.
    """

    form: Form
    subjects: Subjects
    edges: Array
    at_risk: Array
    hazard: Array
    steps: Array
    weight: Weight | None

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
