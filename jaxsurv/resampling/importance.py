"""Importance sampling of a posterior from Student's t: around the mode, or adapted where that will not do."""

import contextlib
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.form import STRIDE, Effort
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.arrays import in_chunks, power_below
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, to_host
from jaxsurv.tracing.traced import Traced

# So few degrees of freedom that the proposal's tails are heavier than the posterior's.
DEGREES = 5
DRAWS_AT_ONCE = 2048
MOST_ROUNDS = 60


class Proposal(NamedTuple):
    """Student's t around a centre, with a root of its scale matrix; and a grid that serves it."""

    centre: Floats
    root: Floats
    grid: Grid | None


class Draws(NamedTuple):
    """Free coordinates, with their log posteriors, log weights and integration errors."""

    x: Floats
    values: Floats
    logs: Floats
    errors: Floats

    def weights(self, power: float = 1.0) -> Floats:
        """Summing to 1. A power below 1 evens them out."""
        weights = np.exp(power * (self.logs - self.logs.max()))
        return weights / weights.sum()

    def worth(self, power: float = 1.0) -> float:
        """The effective sample size."""
        return float(np.nan_to_num(1 / (self.weights(power) ** 2).sum()))


@compiled
def _evaluate(likelihood: Likelihood, units: Units, xs: Array) -> tuple[Array, Array]:
    totals, batch = likelihood.collapse(units), power_below(min(2**20 // likelihood.width, 256))
    return jax.lax.map(lambda x: (likelihood.value(x, totals), likelihood.error(x, totals)), xs, batch_size=batch)


def draw(problem: Problem, proposal: Proposal, count: int, rng: np.random.Generator) -> Draws:
    """From a proposal, for a problem whose penalty is minus the log prior."""
    p, likelihood = len(proposal.centre), problem.likelihood(proposal.grid)
    standard = rng.normal(size=(count, p)) / np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
    xs = proposal.centre + standard @ proposal.root.T
    parts = [to_host(_evaluate(likelihood, problem.rows.units, x)) for x in in_chunks(xs, DRAWS_AT_ONCE, xs[0])]
    values, errors = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    # Where the grid fails outright, far in the proposal's tails, a value may be of any size.
    highest = values.max(where=np.isfinite(values) & (errors < 1e-2), initial=-np.inf)
    values = np.where(values <= highest, values, -np.inf)
    return Draws(xs, values, values + (DEGREES + p) / 2 * np.log1p((standard**2).sum(axis=1) / DEGREES), errors)


def _natural_scale(problem: Problem, x: Floats) -> Floats:
    strides = problem.strides
    return np.where(np.isfinite(strides), strides / STRIDE, np.where(x == 0, 1, abs(x)))


@compiled
def _penalties(penalty: Traced, xs: Array) -> Array:
    return jax.vmap(penalty)(xs)


def within_prior(problem: Problem, x: Floats) -> Floats:
    """x, or the nearest of many points around it that the prior allows."""
    assert problem.penalty is not None
    rng, scale = np.random.default_rng(0), _natural_scale(problem, x)
    for width in (0, *np.geomspace(0.1, 1000, 17).repeat(8)):
        moves = width * rng.normal(size=(DRAWS_AT_ONCE, len(x)))
        if (allowed := np.isfinite(_penalties(problem.penalty, x + moves * scale))).any():
            # The middle of the allowed points is clear of the prior's edges, if it is allowed itself.
            tried = np.resize([np.median(moves[allowed], axis=0), moves[allowed][0]], moves.shape)
            return x + scale * tried[np.isfinite(_penalties(problem.penalty, x + tried * scale)).argmax()]
    raise ModelError("No parameters were found at which log_prior is finite. Pass some as start=.")


def adapted(problem: Problem, x: Floats, grid: Grid | None, rng: np.random.Generator) -> Proposal | None:
    """A proposal with the posterior's mean and spread, found from x in tempered steps; or None if it has none."""
    proposal, calm = Proposal(x, np.diag(_natural_scale(problem, x)) / 10, grid), 0
    for _ in range(MOST_ROUNDS):
        draws = draw(problem, proposal, 2 * DRAWS_AT_ONCE, rng)
        wanted = max(np.isfinite(draws.logs).sum() / 20, 5 * len(x) + 20)
        power = next((power for power in 0.5 ** np.arange(60) if draws.worth(power) >= wanted), None)
        if power is None:
            proposal = proposal._replace(root=proposal.root / 4)
            continue
        centre = draws.weights(power) @ draws.x
        root = np.transpose(np.linalg.qr(np.sqrt(draws.weights(power))[:, None] * (draws.x - centre), mode="r"))
        if not (abs(centre) + abs(root).sum(axis=1) < np.where(problem.form.parameters.is_bounded, 100, 1e30)).all():
            return None
        change = np.linalg.lstsq(root, np.column_stack([proposal.root, centre - proposal.centre]))[0]
        sizes = np.linalg.svd(change[:, :-1], compute_uv=False)
        calm = (calm + 1) * (power == 1 and abs(change[:, -1]).max() < 0.3 and abs(np.log(sizes)).max() < 0.3)
        with contextlib.suppress(Unusable):
            proposal = proposal._replace(grid=problem.refined(centre, None, Effort(problem.tolerance)).grid)
        proposal = proposal._replace(centre=centre, root=root)
        if calm == 3:
            return proposal
    return None
