"""Bayes estimates (5A)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.options import Options, check_arguments
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.search import search
from jaxsurv.estimation.status import Status
from jaxsurv.forms.indirect import check_indirect
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.solve import traced_log_likelihood
from jaxsurv.models.model import Model
from jaxsurv.resampling.importance import Draws, Proposal, adapted, draw, within_prior
from jaxsurv.resampling.shared_grid import grid_around
from jaxsurv.support.derived import tail_probability
from jaxsurv.support.errors import AccuracyWarning, ModelError, warn, whole_number
from jaxsurv.support.limits import check_memory
from jaxsurv.support.linear_algebra import inverse_root
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Array, Floats, PyTree, float_type
from jaxsurv.support.tables import Summarised, Table
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.traced import Traced


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Summarised):
    """Weighted draws from a posterior.

    Attributes:
        draws: As (draws, parameters), on the scale that the user wrote.
        weights: Their importance weights, which sum to 1.
    """

    draws: Floats
    weights: Floats
    _parameters: Parameters
    _mode: Floats
    # For each precision, the log density as it was traced when the draws were made.
    _densities: dict[np.dtype, Callable[[Array], Array]]

    @property
    def names(self) -> list[str]:
        """The parameters."""
        return list(self._parameters.names)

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
        return self._mode.copy()

    def log_density(self, position: Array) -> Array:
        """The log posterior of a flat, unbounded vector, up to a constant: a pure function for BlackJAX or NumPyro."""
        return self._densities[float_type()](jnp.asarray(position, float))

    def to_theta(self, position: Array) -> PyTree:
        """θ from such a vector."""
        return self._parameters.theta(position)

    def summary(self, level: float = 0.95) -> Table:
        """The means, standard deviations and credible intervals."""
        lower, upper = self.interval(level).T
        columns = {"parameter": self.names, "mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        return Table(columns, [f"Posterior: {len(self.draws):,} draws, worth {self.effective_sample_size:,.0f}"])


def _log_density(problem: Problem, data: Data, grid: Grid | None, horizon: float | None, x: Array) -> Array:
    assert problem.penalty is not None
    plain = traced_log_likelihood(problem.replace(penalty=None), data, grid, horizon, problem.form.parameters.coef(x))
    return plain - problem.penalty(x)


def _sample(estimate: Estimate, count: int, rng: np.random.Generator) -> tuple[Draws, Proposal, Floats]:
    """Draws, where they came from, and the mode."""
    problem, laplace = estimate.problem, None

    def around(centre: Floats, root: Floats, grid: Grid | None) -> tuple[Draws, Proposal]:
        grid = grid_around(dataclasses.replace(estimate, x=centre, grid=grid), problem, root @ root.T, 1e-8)
        return draw(problem, Proposal(centre, root, grid), count, rng), Proposal(centre, root, grid)

    if estimate.status == Status.CONVERGED and estimate.curvature is not None:
        laplace = around(estimate.x, inverse_root(estimate.curvature), estimate.grid)
        if laplace[0].worth() >= count / 50:
            return *laplace, estimate.x
    better = None if estimate.status == Status.NOT_SMOOTH else adapted(problem, estimate.x, estimate.grid, rng)
    if better is not None:
        draws, proposal = around(*better)
        return draws, proposal, estimate.x if laplace else draws.x[draws.values.argmax()]
    if laplace is None:
        raise ModelError(f"posterior found no mode and no spread, so the prior may be too flat. {estimate.message}")
    return *laplace, estimate.x


@on_host
def posterior(
    model: Model,
    data: Data,
    log_prior: Callable[[PyTree], Any],
    *,
    draws: int = 20_000,
    seed: int = 0,
    horizon: float | None = None,
    start: PyTree = None,
) -> Posterior:
    """The posterior for a prior. Unlike a robust interval, a credible one takes the model to be right.

    Args:
        model: As for `fit`, as are `data`, `horizon` and `start`. The data need no events.
        log_prior: The log density of `theta` on the scale that the user wrote, up to a constant.
        draws: How many to draw.
        seed: The seed.
    """
    check_arguments(model, data)
    user_functions.check_signature("log_prior", log_prior, ("theta",))
    data, horizon = data.on_host(), Options(horizon=horizon).horizon
    model, count = model.adapt(data), whole_number("draws", draws, 100)
    # Without events, the start is that of data in which every row has one.
    like = data if (data.case_weights * data.event).any() else data.unchecked(event=data.time > 0)

    def traced() -> Problem:
        form = model.bind(like)
        check_indirect(form, data, None)

        def penalty(x: Array) -> Array:
            prior = user_functions.scalar("log_prior", log_prior, form.parameters.theta(x))
            return -prior - jnp.log(form.parameters.slope(x)).sum()

        return Problem(form, None, None, Traced.of(penalty, jnp.asarray(form.starts[0], float)))  # type: ignore[arg-type]

    problems = {float_type(): traced()}
    with jax.enable_x64(False):
        problems[float_type()] = traced()
    problem = problems[float_type()].with_data(data, horizon)
    parameters = problem.form.parameters
    check_memory(f"Keeping {count:,} draws", 40 * count * (len(parameters.names) + 1), "Ask for fewer.")
    starts = problem.form.starts if start is None else [parameters.checked_start(start)]
    estimate = search(problem, np.array([within_prior(problem, x) for x in starts]))
    if estimate.problem.origin is not None:
        raise ModelError("The prior is on the baseline at covariates of 0, which is too far from them. Centre them.")

    found, proposal, mode = _sample(estimate, count, np.random.default_rng(whole_number("seed", seed, 0)))
    densities = {k: functools.partial(_log_density, v, data, proposal.grid, horizon) for k, v in problems.items()}
    kept = parameters.coef(np.where(found.weights()[:, None] > 0, found.x, mode))
    result = Posterior(kept, found.weights(), parameters, mode, densities)  # type: ignore[arg-type]
    if result.weights @ ~(found.errors < 1e-5) > 1e-3:
        warn("The grid is not accurate over all of the posterior. Give the hazard its cumulative.", AccuracyWarning)
    if not result.effective_sample_size >= max(50, count / 50):
        warn(
            f"The {count:,} draws are worth only {result.effective_sample_size:.0f}: the posterior is far from normal. "
            "Pass log_density to a sampler such as BlackJAX.",
            AccuracyWarning,
        )
    return result
