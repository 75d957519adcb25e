"""Bayes estimates (5A), by importance sampling from the Laplace approximation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.arrays import in_chunks
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Units
from jaxsurv.errors import AccuracyWarning, warn, whole_number
from jaxsurv.estimation.options import check_arguments
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.derived import tail_probability
from jaxsurv.inference.fit import Fit, fit
from jaxsurv.inference.solve import log_likelihood
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.limits import check_memory
from jaxsurv.models import vetting
from jaxsurv.models.model import Model
from jaxsurv.numerics.linear import inverse_root
from jaxsurv.programs import compiled
from jaxsurv.resampling.plan import grid_around
from jaxsurv.runtime import Array, Floats, PyTree, on_host, to_host
from jaxsurv.tables import Summarised, Table

# The proposal is Student's t with so few degrees of freedom that its tails are heavier than the posterior's.
DEGREES = 5
DRAWS_AT_ONCE = 2048


@compiled
def _evaluate(likelihood: Likelihood, units: Units, xs: Array) -> tuple[Array, Array]:
    totals = likelihood.totals(units)
    batch = int(np.clip(2**20 // likelihood.width, 1, 256))
    return jax.lax.map(
        lambda x: (likelihood.value(x, totals), likelihood.error(x, totals)), xs, batch_size=1 << batch.bit_length() - 1
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Summarised):
    """Weighted draws from a posterior.

    Attributes:
        draws: As (draws, parameters), on the scale that the user wrote.
        weights: Their importance weights, which sum to 1.
    """

    draws: Floats
    weights: Floats
    _mode: Fit
    _grid: Grid | None

    @property
    def names(self) -> list[str]:
        """The parameters."""
        return self._mode.names

    @property
    def mean(self) -> Floats:
        """The posterior mean: the Bayes estimate."""
        return self.weights @ self.draws

    @property
    def sd(self) -> Floats:
        """The posterior standard deviations."""
        return np.sqrt(self.weights @ (self.draws - self.mean) ** 2)

    @property
    def effective_sample_size(self) -> float:
        """How many independent draws the weighted ones are worth."""
        return float(1 / (self.weights @ self.weights))

    def interval(self, level: float = 0.95) -> Floats:
        """Credible intervals with equal tails, as (parameters, 2)."""
        shares = [tail_probability(level), 1 - tail_probability(level)]
        return np.quantile(self.draws, shares, axis=0, weights=self.weights, method="inverted_cdf").T

    @property
    def position(self) -> Floats:
        """The mode in the unbounded coordinates of `log_density`: a place for a sampler to start."""
        return self._mode._estimate.x.copy()

    def log_density(self, position: Array) -> Array:
        """The log posterior of a flat, unbounded vector, up to a constant: a pure function for BlackJAX or NumPyro."""
        mode, theta = self._mode, self.to_theta(jnp.asarray(position))
        assert mode._options.penalty is not None
        value = log_likelihood(mode.model, theta, mode.data, self._grid, horizon=mode._options.horizon)
        return value - mode._options.penalty(theta)

    def to_theta(self, position: Array) -> PyTree:
        """θ from such a vector."""
        return self._mode._parameters.theta(position)

    def summary(self, level: float = 0.95) -> Table:
        """The means, standard deviations and credible intervals."""
        lower, upper = self.interval(level).T
        columns = {"parameter": self.names, "mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        return Table(columns, [f"Posterior: {len(self.draws):,} draws, worth {self.effective_sample_size:,.0f}"])


@on_host
def posterior(
    model: Model,
    data: Data,
    log_prior: Callable[[PyTree], Any],
    *,
    draws: int = 20_000,
    seed: int = 0,
    horizon: float | None = None,
) -> Posterior:
    """The posterior for a prior. Unlike a robust interval, a credible one takes the model to be right.

    Args:
        model: As for `fit`, as are `data` and `horizon`.
        log_prior: The log density of `theta` on the scale that the user wrote, up to a constant.
        draws: How many to draw.
        seed: The seed.
    """
    check_arguments(model, data)
    vetting.check_signature("log_prior", log_prior, ("theta",))
    parameters, count = model._adapt(data)._bind(data).parameters, whole_number("draws", draws, 100)
    p = len(parameters.names)
    check_memory(f"Keeping {count:,} draws", 40 * count * (p + 1), "Ask for fewer.")

    def penalty(theta: PyTree) -> Array:
        slopes = parameters.slope(parameters.free(parameters.flatten(theta)))
        return -vetting.scalar("log_prior", log_prior, theta) - jnp.log(slopes).sum()

    mode = fit(model, data, horizon=horizon, penalty=penalty)
    mode._require_errors("posterior")
    estimate, root, rng = (
        mode._estimate,
        inverse_root(mode._curvature),
        np.random.default_rng(whole_number("seed", seed, 0)),
    )
    problem = estimate.problem
    grid = grid_around(estimate, problem, root @ root.T, 1e-8)
    likelihood = problem.likelihood(grid)
    standard = rng.normal(size=(count, p)) / np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
    xs = estimate.x + standard @ root.T
    blocks = in_chunks(xs, DRAWS_AT_ONCE, estimate.x)
    parts = [to_host(_evaluate(likelihood, problem.rows.units, block)) for block in blocks]
    values, errors = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    # Where the grid fails outright, far in the proposal's tails, a value may be of any size.
    usable = np.isfinite(values) & ((errors < 1e-2) | (values < estimate.loglik))
    logs = np.where(usable, values, -np.inf) + (DEGREES + p) / 2 * np.log1p((standard**2).sum(axis=1) / DEGREES)
    weights = np.exp(logs - logs.max())
    kept = np.where(weights[:, None] > 0, parameters.coef(xs), mode.coef)
    result = Posterior(kept, weights / weights.sum(), mode, grid)
    if result.weights @ ~(errors < 1e-5) > 1e-3:
        warn("The grid is not accurate over all of the posterior. Give the hazard its cumulative.", AccuracyWarning)
    if result.effective_sample_size < max(50, count / 50):
        warn(
            f"The {count:,} draws are worth only {result.effective_sample_size:.0f}: the posterior is far from normal. "
            "Pass log_density to a sampler such as BlackJAX.",
            AccuracyWarning,
        )
    return result
