"""`maximise`: one climb, and what else is tried when that is not the end of it."""

import contextlib
import dataclasses

import numpy as np

from jaxsurv.estimation import starts, verdict
from jaxsurv.estimation.barrier import along_the_barrier
from jaxsurv.estimation.bends import around_bends
from jaxsurv.estimation.climb import climb, needs_care_at_bends, same_grid
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.newton import newton
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.estimation.root import own_root
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.surface import Surface
from jaxsurv.estimation.verdict import Search
from jaxsurv.forms.form import Effort, Moving, Refined
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Floats

MOST_PILOTS = 10
FEW_ROWS = 20_000


def _ended_at_bends(estimate: Estimate) -> bool:
    is_usable = estimate.status not in (Status.NOT_SMOOTH, Status.NOT_FINITE)
    return is_usable and needs_care_at_bends(estimate.problem, estimate.moving)


def _attempt(problem: Problem, x: Floats) -> Estimate:
    """One attempt, from x. Raises `Unusable` if the likelihood cannot be evaluated there."""
    if problem.has_bends:
        return around_bends(problem, [x])
    # A rough look at the start is usually enough, unless a closed form must be checked before it is trusted.
    # On few rows, a user's start is not worth even that: the solver stops at once if the first panels will not do.
    plain = problem.is_plain and problem.optimizer is None and problem.form.is_proportional
    blind = plain and not (problem.is_exact or problem.is_trusted) and len(problem.rows.time) < FEW_ROWS
    rough = problem.refined(x, None, Effort(np.inf if blind else problem.tolerance, thorough=problem.is_exact))
    if needs_care_at_bends(problem, rough.moving) and not rough.jumpy:
        return around_bends(problem, [x])
    estimate = climb(problem, x, rough)
    if _ended_at_bends(estimate):
        return around_bends(problem, [x, estimate.x])
    if estimate.status != Status.CONVERGED and problem.optimizer is None and not problem.is_trusted:
        careful = problem.refined(x, None, Effort(problem.tolerance))
        if careful.jumpy or not same_grid(rough.grid, careful.grid):
            estimate = climb(problem, x, careful)
        if _ended_at_bends(estimate):
            return around_bends(problem, [x, estimate.x])
    if estimate.status == Status.NOT_FINITE and estimate.steps == 0:
        raise verdict.why_not_finite(problem, x)
    return estimate


def _from_users_start(problem: Problem, x: Floats) -> Estimate:
    """The first attempt. A start that only overflows is tamed; any other unusable one is refused."""
    try:
        return _attempt(problem, x)
    except Unusable as error:
        if error.too_large:
            with contextlib.suppress(Unusable):
                return _attempt(problem, starts.tamed(problem, x))
        values = problem.form.parameters.describe(x)
        raise ModelError(f"At the starting values {values}, {error.problem}. {error.remedy}") from None


def _following_onset(estimate: Estimate) -> Estimate:
    """The last steps for a hazard that rises from 0 at a moving time, with a grid for each point.

    The second derivative of such a hazard need not be integrable, so the curvature comes from differences.
    """
    problem, x = estimate.problem, estimate.x
    units, effort = problem.rows.units, Effort(problem.tolerance)
    spread = np.sqrt(units.case_weights @ estimate.likelihood.scores(x, units) ** 2 / units.mean_weight)
    spread[problem.is_fixed] = 1
    if not (np.isfinite(spread) & (spread > 0)).all():
        return estimate

    on_own_grid = Surface(problem)

    def local(x: Floats) -> Local:
        here = on_own_grid(x)
        if not np.isfinite(here.value):
            return here
        sides = [[on_own_grid(x + sign * step).gradient for step in np.diag(1e-3 / spread)] for sign in (-1, 1)]
        changes = (here.gradient - np.array(sides)) * np.array([-1, 1])[:, None, None] * spread[:, None] / 1e-3
        # The gradient jumps where an event crosses the kink. The other side is then used alone.
        sizes = abs(changes / spread).max(axis=2, keepdims=True)
        kept = sizes <= 1.1 * sizes.min(axis=0)
        curvature = (changes * kept).sum(axis=0) / kept.sum(axis=0)
        return here._replace(curvature=(curvature + curvature.T) / 2)

    result = newton(local, x, problem.settings(x, can_refine=False)._replace(max_steps=np.int32(20)))
    grid = problem.refined(result.x, None, effort).grid if np.isfinite(result.loglik) else None
    if grid is not None:
        found = Search(
            [x, result.x], Refined(grid, moving=Moving.ONSET), None, result._replace(error=0.0), estimate.steps
        )
        if (followed := verdict.conclude(problem, found)).status == Status.CONVERGED:
            return followed
    if estimate.status != Status.CONVERGED:
        return estimate
    cause = f"the hazard bends too sharply at a time that moves. {Status.GRID_TOO_COARSE.message}"
    return verdict.overruled(estimate, Status.GRID_TOO_COARSE, cause)


def _past_negative_hazards(estimate: Estimate, start: Floats) -> Estimate:
    """A fit that has stalled, or a higher one from the end of the barrier's path."""
    # The last points may lie so near the edge that the hazard is negative between the times that were guarded.
    for x in reversed(along_the_barrier(estimate, start)):
        with contextlib.suppress(Unusable):
            return max(estimate, _attempt(estimate.problem, x), key=lambda fit: fit.loglik)
    return estimate


def _maximum(problem: Problem, start: Floats) -> Estimate:
    estimate = _from_users_start(problem, start)
    cut_short = estimate.status == Status.OUT_OF_STEPS and (problem.max_steps < MAX_STEPS or problem.optimizer)
    if estimate.status not in (Status.CONVERGED, Status.NOT_SMOOTH) and not cut_short and not problem.is_trusted:
        for other in starts.second_chances(problem, start):
            with contextlib.suppress(Unusable):
                second = _attempt(problem, other)
                if second.loglik > estimate.loglik - 1e-6 * problem.rows.units.mean_weight:
                    estimate = second
            if estimate.status == Status.CONVERGED:
                break
    if (
        estimate.status == Status.STALLED
        and problem.optimizer is None
        and problem.hazards()
        and not estimate.problem.has_bends
    ):
        estimate = _past_negative_hazards(estimate, start)
    if estimate.status in (Status.AT_BOUND, Status.AT_INFINITY) or estimate.problem.has_bends:
        return estimate
    closed = problem.in_closed_form()
    rises = estimate.moving == Moving.ONSET and not problem.is_exact
    if closed is not None and problem.weight is None and (rises or estimate.error > problem.tolerance):
        with contextlib.suppress(Unusable):
            return _attempt(closed, estimate.x)
    return _following_onset(estimate) if rises and problem.optimizer is None and not cut_short else estimate


def _own_pilot(estimate: Estimate) -> Estimate:
    """From a fit without the weight that reads θ̂, to the one that is its own pilot."""
    for _ in range(MOST_PILOTS):
        if estimate.status != Status.CONVERGED:
            return estimate
        estimate = _maximum(estimate.problem.with_pilot(estimate.x), estimate.x)
        x, jacobian, found, loglik = own_root(estimate.likelihood, estimate.problem.rows.units, estimate.x)
        problem = estimate.problem.with_pilot(x)
        if found and estimate.status == Status.CONVERGED:
            if same_grid(estimate.grid, problem.refined(x, estimate.grid, Effort(problem.tolerance)).grid):
                return dataclasses.replace(estimate, problem=problem, x=x, curvature=jacobian, loglik=float(loglik))
            estimate = dataclasses.replace(estimate, x=x)
    cause = "no estimate agrees with its own time weight. Use a weight that depends less on θ."
    return verdict.overruled(estimate, Status.STALLED, cause)


def maximise(problem: Problem, start: Floats) -> Estimate:
    """The maximum near a start, or the best account of why there is none."""
    estimate = _maximum(problem, problem.pinned(start))
    return _own_pilot(estimate) if problem.weight is not None and problem.weight.moving is not None else estimate
