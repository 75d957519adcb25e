"""The host loop of a fit: refine the grid, run the solver, and repeat until both are satisfied."""

import contextlib
import dataclasses
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.errors import ModelError
from jaxsurv.estimation import diagnosis, starts
from jaxsurv.estimation.newton import Result, Settings, newton
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.estimation.status import Status
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.models.model import Effort, Refined
from jaxsurv.runtime import Array, Floats, PyTree, bind, compiled

MOST_ROUNDS = 40
# With a larger error than this in its integrals, a fit does not count as converged.
WORST_ERROR = 1e-5


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Where a fit ended, in free coordinates, with the grid that it ended on."""

    problem: Problem
    grid: Grid | None
    x: Floats
    loglik: float
    curvature: Floats | None
    error: float
    status: Status
    message: str
    steps: int

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood on that grid."""
        return self.problem.likelihood(self.grid)


@compiled
def _totals(likelihood: Likelihood, units: Units) -> PyTree:
    return likelihood.totals(units)


def _packed(likelihood: Likelihood, totals: PyTree, x: Array) -> Array:
    # One array comes back to the host faster than four.
    return jnp.concatenate([jnp.ravel(part) for part in likelihood.local(x, totals)])


def run_newton(likelihood: Likelihood, units: Units, start: Floats, settings: Settings) -> Result:
    """`newton` on the host, from case weights."""
    totals = likelihood.totals(units) if likelihood.collapses_on_host else _totals(likelihood, units)
    packed, p = bind(_packed, likelihood, totals), len(start)

    def evaluate(x: Floats) -> Local:
        values = np.asarray(packed(x))
        return Local(values[0], values[1 : p + 1], values[p + 1 : -1].reshape(p, p), values[-1])

    return newton(evaluate, start, settings)


def _same(old: Grid | None, new: Grid | None) -> bool:
    return (
        old is None or new is None or all(map(np.array_equal, (old.edges, old.rough), (new.edges, new.rough)))
    )


def _climb(problem: Problem, x: Floats, first: Refined) -> Estimate:
    """From x, on a first grid."""
    form, rows, settings = problem.form, problem.rows, problem.settings(can_refine=True)
    effort, path, steps = Effort(problem.tolerance), [x], 0
    grid, jumpy = first
    likelihood, detail, stuck, unchanged = problem.likelihood(grid), "", False, True
    for _ in range(MOST_ROUNDS):
        budget = settings._replace(
            max_steps=np.int32(0 if jumpy else problem.max_steps - steps), can_refine=np.bool_(not stuck)
        )
        result = run_newton(likelihood, rows.units, path[-1], budget)
        status, steps = Status(int(result.status)), steps + int(result.steps) - 1
        path.append(result.x)
        if jumpy or status == Status.NOT_FINITE:
            break
        on_the_way = status == Status.GRID_TOO_COARSE and not stuck
        try:
            # What a poor start needed is no use later, so a long grid is made anew.
            afresh = on_the_way and grid is not None and len(grid.edges) > 24
            finer, jumpy = problem.refined(result.x, grid, effort._replace(afresh=afresh))
        except Unusable as error:
            status, detail = (
                (Status.NOT_FINITE, error.problem)
                if status == Status.CONVERGED or on_the_way
                else (status, "")
            )
            break
        unchanged, grid = _same(grid, finer), finer
        if (unchanged and not on_the_way) or jumpy:
            break
        stuck = unchanged and result.steps <= 3
        likelihood = likelihood if unchanged else problem.likelihood(grid)
        if steps >= problem.max_steps:
            status = Status.OUT_OF_STEPS
            break
    else:
        status = Status.OUT_OF_STEPS if status != Status.CONVERGED else Status.GRID_TOO_COARSE
    error = float(result.error if grid is None or form.is_exact else max(grid.error, result.error))
    if grid is not None:
        grid = dataclasses.replace(grid, error=np.float64(error))
    if status == Status.CONVERGED and error > max(WORST_ERROR, problem.tolerance):
        status = Status.GRID_TOO_COARSE
    if jumpy:
        status, detail = Status.NOT_SMOOTH, jumpy
    status, message = diagnosis.explain(form, rows, grid, status, result.heading, path, detail)
    estimate = Estimate(
        problem, grid, result.x, float(result.loglik), result.curvature, error, status, message, steps
    )
    if unchanged:
        estimate.__dict__["likelihood"] = likelihood
    return estimate


def _attempt(problem: Problem, x: Floats) -> Estimate:
    """One attempt, from x. Raises `Unusable` if the likelihood cannot be evaluated there."""
    # A rough look at the start is usually enough, unless a closed form must be checked before it is trusted.
    rough = problem.refined(x, None, Effort(problem.tolerance, thorough=problem.form.is_exact))
    estimate = _climb(problem, x, rough)
    if estimate.status != Status.CONVERGED:
        careful = problem.refined(x, None, Effort(problem.tolerance))
        if careful.jumpy or not _same(rough.grid, careful.grid):
            estimate = _climb(problem, x, careful)
    if estimate.status == Status.NOT_FINITE and estimate.steps == 0:
        raise diagnosis.why_not_finite(problem.form, problem.rows, x)
    return estimate


def _from_users_start(problem: Problem, x: Floats) -> Estimate:
    """The first attempt. A start that only overflows is tamed; any other unusable one is refused."""
    try:
        return _attempt(problem, x)
    except Unusable as error:
        if error.too_large:
            with contextlib.suppress(Unusable):
                return _attempt(problem, starts.tamed(problem.form, problem.rows, x))
        values = problem.form.parameters.describe(x)
        raise ModelError(f"At the starting values {values}, {error.problem}. {error.remedy}") from None


def maximise(problem: Problem, start: Floats) -> Estimate:
    """The maximum near a start, or the best account of why there is none."""
    estimate = _from_users_start(problem, start)
    cut_short = estimate.status == Status.OUT_OF_STEPS and problem.max_steps < MAX_STEPS
    if estimate.status not in (Status.CONVERGED, Status.NOT_SMOOTH) and not cut_short:
        calmer = starts.tamed(problem.form, problem.rows, start)
        if calmer is not start:
            with contextlib.suppress(Unusable):
                second = _attempt(problem, calmer)
                if second.loglik > estimate.loglik - 1e-6 * problem.rows.units.mean_weight:
                    estimate = second
    closed = problem.form.in_closed_form()
    if closed is not None and estimate.error > problem.tolerance:
        return _from_users_start(problem.replace(form=closed), estimate.x)
    return estimate
