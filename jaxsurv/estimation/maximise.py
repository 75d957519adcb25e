"""The host loop of a fit: refine the grid, run the solver, and repeat until both are satisfied."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.estimation import diagnosis, starts
from jaxsurv.estimation.first_order import descend
from jaxsurv.estimation.newton import Result, Settings, newton
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.estimation.root import find_root
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import Effort, Refined
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, to_host

MOST_ROUNDS = 40
MOST_POLISHED = 32
STRETCH = 70
MOST_PILOTS = 10
FEW_ROWS = 20_000
# With a larger error than this in its integrals, a fit does not count as converged.
WORST_ERROR = 1e-5


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Where a fit ended, in free coordinates, with the grid that it ended on.

    Attributes:
        heading: ±1 for each parameter at fault in a fit that failed, by the way that it was moving.
        held: The same for those that are held at their limits, if the others have a maximum then.
        onset: Whether the hazard rises from 0 at a time that moves with the parameters.
        centred_loglik: With far covariates centred, if the baseline cannot absorb that.
    """

    problem: Problem
    grid: Grid | None
    x: Floats
    loglik: float
    curvature: Floats | None
    error: float
    status: Status
    message: str
    steps: int
    heading: Array | None = None
    held: Array | None = None
    onset: bool = False
    centred_loglik: float | None = None

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood on that grid."""
        return self.problem.likelihood(self.grid).with_pilot(self.x)


@compiled
def own_root(likelihood: Likelihood, units: Units, start: Array) -> tuple[Array, ...]:
    """`find_root` from case weights, and the log-likelihood there."""
    totals = likelihood.totals(units)
    x, jacobian, found = find_root(likelihood, totals, start, units.mean_weight)
    return x, jacobian, found, likelihood.with_pilot(x).value(x, totals)


def _newton_in_stretches(
    problem: Problem, evaluate: Callable[[Floats], Local], x: Floats, settings: Settings
) -> Result:
    """`newton`, cut short if it crawls far out along a curved valley for almost no gain."""
    steps, before = 0, -np.inf
    while True:
        result = newton(evaluate, x, settings._replace(max_steps=min(settings.max_steps - steps, STRETCH)))
        steps += int(result.steps) - 1
        result = result._replace(steps=np.int32(steps + 1))
        if result.status != Status.OUT_OF_STEPS or steps >= settings.max_steps:
            return result
        if (heading := diagnosis.crawling(problem.form.parameters, settings, x, result, before)).any():
            return result._replace(status=np.int32(Status.AT_INFINITY), heading=heading)
        x, before = result.x, result.loglik


def _run(problem: Problem, likelihood: Likelihood, start: Floats, settings: Settings) -> Result:
    """The problem's solver, on one grid."""
    units = problem.rows.units
    if problem.optimizer is None:
        return _newton_in_stretches(problem, likelihood.on_host(units), start, settings)
    options = {"choice": problem.optimizer, "parameters": problem.form.parameters}
    result = descend(likelihood, problem.penalty, units, start, settings, **options)
    if result.status != Status.CONVERGED or len(start) > MOST_POLISHED:
        return result
    # Where it is cheap, Newton's method has the last digits and the last word.
    polished = newton(likelihood.on_host(units), result.x, settings._replace(max_steps=np.int32(100)))
    return polished._replace(steps=polished.steps + result.steps)


def _sizes_of_psi(problem: Problem, result: Result) -> Floats | None:
    """At a plain maximum, the curvature is about the sum of ψ² over the events."""
    if result.status != Status.CONVERGED or result.curvature is None or not problem.is_plain:
        return None
    return np.sqrt(result.curvature.diagonal() / (problem.rows.units.case_weights @ problem.rows.event))


def _same(old: Grid | None, new: Grid | None) -> bool:
    return old is None or new is None or all(map(np.array_equal, (old.edges, old.rough), (new.edges, new.rough)))


def _climb(problem: Problem, x: Floats, first: Refined) -> Estimate:
    """From x, on a first grid."""
    form, rows, settings = problem.form, problem.rows, problem.settings(x, can_refine=True)
    effort, path, steps = Effort(problem.tolerance), [x], 0
    grid, jumpy, onset = first
    likelihood, detail, stuck, unchanged = problem.likelihood(grid), "", False, True
    for _ in range(MOST_ROUNDS):
        budget = settings._replace(
            max_steps=np.int32(0 if jumpy else problem.max_steps - steps), can_refine=np.bool_(not stuck)
        )
        result = _run(problem, likelihood, path[-1], budget)
        status, steps = Status(int(result.status)), steps + int(result.steps) - 1
        path.append(result.x)
        if jumpy or status == Status.NOT_FINITE:
            break
        on_the_way = status == Status.GRID_TOO_COARSE and not stuck
        try:
            # What a poor start needed is no use later, so a long grid is made anew.
            afresh = on_the_way and grid is not None and len(grid.edges) > 24
            finer, jumpy, onset = problem.refined(
                result.x, grid, effort._replace(afresh=afresh, psi=_sizes_of_psi(problem, result))
            )
        except Unusable as unusable:
            status, detail = (
                (Status.NOT_FINITE, unusable.problem) if status == Status.CONVERGED or on_the_way else (status, "")
            )
            break
        unchanged, grid = _same(grid, finer), finer
        # No finer grid brings a family back from a limit that it has run to.
        ran_away = status == Status.AT_INFINITY and form.is_trusted
        if (unchanged and not on_the_way) or jumpy or ran_away:
            break
        stuck = unchanged and result.steps <= 3
        likelihood = likelihood if unchanged else problem.likelihood(grid)
        if steps >= problem.max_steps:
            status = Status.OUT_OF_STEPS
            break
    else:
        status = Status.OUT_OF_STEPS if status != Status.CONVERGED else Status.GRID_TOO_COARSE
    error = float(result.error if grid is None or problem.is_exact else max(grid.error, result.error))
    if grid is not None:
        grid = dataclasses.replace(grid, error=np.float64(error))
    if status == Status.CONVERGED and error > max(WORST_ERROR, problem.tolerance):
        status = Status.GRID_TOO_COARSE
    if jumpy:
        status, detail = Status.NOT_SMOOTH, jumpy
    heading = result.heading
    if problem.optimizer is None and problem.penalty is None:
        status, heading = diagnosis.ridge_or_runaway(form, rows, likelihood, status, x, result)
    status, heading, message = diagnosis.explain(form, rows, grid, status, heading * 1, path, detail)
    figures = result.x, float(result.loglik), result.curvature, error
    estimate = Estimate(problem, grid, *figures, status, message, steps, heading, onset=onset)
    if unchanged:
        estimate.__dict__["likelihood"] = likelihood
    return estimate


def _attempt(problem: Problem, x: Floats) -> Estimate:
    """One attempt, from x. Raises `Unusable` if the likelihood cannot be evaluated there."""
    # A rough look at the start is usually enough, unless a closed form must be checked before it is trusted.
    # On few rows, a user's start is not worth even that: the solver stops at once if the first panels will not do.
    plain = problem.is_plain and problem.optimizer is None and problem.form.is_proportional
    blind = plain and not (problem.is_exact or problem.form.is_trusted) and len(problem.rows.time) < FEW_ROWS
    rough = problem.refined(x, None, Effort(np.inf if blind else problem.tolerance, thorough=problem.is_exact))
    estimate = _climb(problem, x, rough)
    if estimate.status != Status.CONVERGED and problem.optimizer is None and not problem.form.is_trusted:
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


def _following_onset(estimate: Estimate) -> Estimate:
    """The last steps for a hazard that rises from 0 at a moving time, with a grid for each point.

    The second derivative of such a hazard need not be integrable, so the curvature comes from differences.
    """
    problem, x = estimate.problem, estimate.x
    units, effort = problem.rows.units, Effort(problem.tolerance)
    spread = np.sqrt(
        units.case_weights @ estimate.likelihood.filling_on_host(x, problem.rows)[0] ** 2 / units.mean_weight
    )
    if not (np.isfinite(spread) & (spread > 0)).all():
        return estimate

    def on_own_grid(x: Floats) -> Local:
        try:
            return problem.likelihood(problem.refined(x, None, effort).grid).on_host(units)(x)
        except Unusable:
            return Local(np.float64(-np.inf), 0 * x, np.eye(len(x)), np.float64(0))

    def local(x: Floats) -> Local:
        here = on_own_grid(x)
        if not np.isfinite(here.value):
            return here
        changes = [on_own_grid(x - step).gradient - on_own_grid(x + step).gradient for step in np.diag(1e-3 / spread)]
        curvature = np.array(changes) * spread[:, None] / 2e-3
        return here._replace(curvature=(curvature + curvature.T) / 2)

    result = newton(local, x, problem.settings(x, can_refine=False)._replace(max_steps=np.int32(20)))
    grid = problem.refined(result.x, None, effort).grid if np.isfinite(result.loglik) else None
    if grid is None or result.status != Status.CONVERGED or grid.error > max(WORST_ERROR, problem.tolerance):
        status = Status.GRID_TOO_COARSE if estimate.status == Status.CONVERGED else estimate.status
        message = f"Not converged: the hazard rises too steeply from 0. {status.message}"
        return estimate if status == estimate.status else dataclasses.replace(estimate, status=status, message=message)
    figures = result.x, float(result.loglik), result.curvature, float(grid.error)
    return Estimate(problem, grid, *figures, Status.CONVERGED, Status.CONVERGED.message, estimate.steps, onset=True)


def _maximum(problem: Problem, start: Floats) -> Estimate:
    estimate = _from_users_start(problem, start)
    cut_short = estimate.status == Status.OUT_OF_STEPS and (problem.max_steps < MAX_STEPS or problem.optimizer)
    if estimate.status not in (Status.CONVERGED, Status.NOT_SMOOTH) and not cut_short and not problem.form.is_trusted:
        for other in starts.second_chances(problem.form, problem.rows, start):
            with contextlib.suppress(Unusable):
                second = _attempt(problem, other)
                if second.loglik > estimate.loglik - 1e-6 * problem.rows.units.mean_weight:
                    estimate = second
            if estimate.status == Status.CONVERGED:
                break
    closed = problem.form.in_closed_form()
    if (
        closed is not None
        and problem.weight is None
        and estimate.status not in (Status.AT_BOUND, Status.AT_INFINITY)
        and (estimate.error > problem.tolerance or (estimate.onset and not problem.is_exact))
    ):
        return _from_users_start(problem.replace(form=closed), estimate.x)
    follows = estimate.onset and not problem.is_exact and problem.optimizer is None and not cut_short
    return _following_onset(estimate) if follows else estimate


def _own_pilot(estimate: Estimate) -> Estimate:
    """From a fit without the weight that reads θ̂, to the one that is its own pilot."""
    for _ in range(MOST_PILOTS):
        if estimate.status != Status.CONVERGED:
            return estimate
        estimate = _maximum(estimate.problem.with_pilot(estimate.x), estimate.x)
        x, jacobian, found, loglik = to_host(own_root(estimate.likelihood, estimate.problem.rows.units, estimate.x))
        problem = estimate.problem.with_pilot(x)
        if found and estimate.status == Status.CONVERGED:
            if _same(estimate.grid, problem.refined(x, estimate.grid, Effort(problem.tolerance)).grid):
                return dataclasses.replace(estimate, problem=problem, x=x, curvature=jacobian, loglik=float(loglik))
            estimate = dataclasses.replace(estimate, x=x)
    message = "Not converged: no estimate agrees with its own time weight. Use a weight that depends less on θ."
    return dataclasses.replace(estimate, status=Status.STALLED, message=message)


def maximise(problem: Problem, start: Floats) -> Estimate:
    """The maximum near a start, or the best account of why there is none."""
    estimate = _maximum(problem, start)
    return _own_pilot(estimate) if problem.weight is not None and problem.weight.moving is not None else estimate
