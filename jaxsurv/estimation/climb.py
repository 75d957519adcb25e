"""The host loop of a fit: run the solver, refine the grid where it stopped, and repeat until both are satisfied."""

from collections.abc import Callable

import numpy as np

from jaxsurv.estimation import verdict
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.first_order import descend, undetermined
from jaxsurv.estimation.newton import Result, Settings, newton
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.quasi_newton import updated
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import Search
from jaxsurv.forms.form import Effort, Moving, Refined, hazard_size
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.lifetime_terms import Exposure
from jaxsurv.likelihoods.likelihood import Likelihood, Local, evaluator
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Floats, nodes_of

MOST_ROUNDS = 40
# So many rounds may pass without a step. Each resolves only a few of the rows, if each row has a jump of its own.
MOST_IDLE = 10
# A round is idle too if it gains less than this, and the grid is as fine as is of any use.
CREEPING = 1e-3
MOST_POLISHED = 32
STRETCH = 70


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
        if (heading := verdict.crawling(problem.form.parameters, settings, x, result, before)).any():
            return result._replace(status=np.int32(Status.AT_INFINITY), heading=heading)
        x, before = result.x, result.loglik


def _guided(problem: Problem, likelihood: Likelihood, x: Floats) -> tuple[Callable[[Floats], Local], Floats]:
    """Where a Hessian costs many gradients: BFGS from the guide, and an evaluator that needs one Hessian there."""
    totals, unit, bread = (
        likelihood.collapse(problem.rows.units),
        problem.rows.units.mean_weight,
        inverse(problem.guide),
    )
    gradient, known = likelihood.slope(x, totals)[1], list[tuple[Floats, Local]]()
    for _ in range(12):
        step = bread @ gradient
        if (decrement := step @ gradient) < 1e-11 * unit:
            x = x + step
            break
        following = likelihood.slope(x + step, totals)[1]
        if not following @ bread @ following < decrement / 2:
            break
        x, bread, gradient = x + step, updated(bread, step, gradient - following), following

    def evaluate(x: Floats) -> Local:
        for point, (value, gradient, curvature, error) in known:
            step = x - point
            # So near, in standard errors and in its own size, the quadratic is exact to rounding.
            if abs(step @ curvature @ step) < 1e-12 * unit and (abs(step) <= 1e-6 * abs(x)).all():
                return Local(value + gradient @ step / 2, gradient - curvature @ step, curvature, error)
        known[:] = [(x, likelihood.local(x, totals))]
        return known[0][1]

    return evaluate, x


def _run(problem: Problem, likelihood: Likelihood, start: Floats, settings: Settings) -> Result:
    """The problem's solver, on one grid."""
    units = problem.rows.units
    if problem.guide is not None and nodes_of(likelihood, Exposure):
        return _newton_in_stretches(problem, *_guided(problem, likelihood, start), settings)
    if problem.optimizer is None:
        return _newton_in_stretches(problem, evaluator(likelihood, units), start, settings)
    options = {"choice": problem.optimizer, "parameters": problem.form.parameters}
    result = descend(likelihood, problem.penalty, units, start, settings, **options)
    if result.status != Status.CONVERGED:
        return result
    if len(start) > MOST_POLISHED:
        # A network's weights are never all determined, and nobody asks for them. A penalty may determine any.
        if hazard_size(problem.form) > MOST_POLISHED or problem.penalty is not None:
            return result
        heading = undetermined(likelihood, units, result.x, ~problem.is_fixed) * 1
        return result._replace(status=np.int32(Status.UNIDENTIFIED), heading=heading) if heading.any() else result
    # Where it is cheap, Newton's method has the last digits and the last word.
    polished = newton(evaluator(likelihood, units), result.x, settings._replace(max_steps=np.int32(100)))
    return polished._replace(steps=polished.steps + result.steps)


def _ascended(problem: Problem, search: Search, can_refine: bool) -> Search:
    """The search after the solver's turn. With `can_refine` that ends as soon as the grid is in its way."""
    likelihood = (search.is_current and search.likelihood) or problem.likelihood(search.refined.grid)
    budget = np.int32(0 if search.refined.jumpy else problem.max_steps - search.steps)
    settings = problem.settings(search.path[0], can_refine)._replace(max_steps=budget)
    result = _run(problem, likelihood, search.path[-1], settings)
    return Search([*search.path, result.x], search.refined, likelihood, result, search.steps + int(result.steps) - 1)


def same_grid(old: Grid | None, new: Grid | None) -> bool:
    """Whether refinement has changed nothing."""
    return old is None or new is None or all(map(np.array_equal, (old.edges, old.rough), (new.edges, new.rough)))


def _regridded(problem: Problem, search: Search, on_the_way: bool) -> Search:
    """The search with a grid for the point that it has reached."""
    result, grid, rows = search.result, search.refined.grid, problem.rows
    # What a poor start needed is no use later, so a long grid is made anew.
    effort = Effort(
        problem.tolerance, afresh=on_the_way and result.steps > 1 and grid is not None and len(grid.edges) > 24
    )
    effort = effort._replace(is_met=bool(result.status == Status.CONVERGED and result.error <= problem.tolerance))
    if result.status == Status.CONVERGED and result.curvature is not None and problem.is_plain:
        # At a plain maximum, the curvature is about the sum of ψ² over the events.
        effort = effort._replace(psi=np.sqrt(result.curvature.diagonal() / (rows.units.case_weights @ rows.event)))
    try:
        refined = problem.refined(result.x, grid, effort)
    except Unusable as unusable:
        matters = on_the_way or result.status == Status.CONVERGED
        return search._replace(obstacle=(Status.NOT_FINITE, unusable.problem) if matters else None)
    return search._replace(refined=refined, is_current=same_grid(grid, refined.grid))


def needs_care_at_bends(problem: Problem, moving: Moving) -> bool:
    """Whether the search must go on in `bends`. That needs the p × p matrices that other optimisers avoid."""
    is_small = len(problem.form.parameters.names) <= MOST_POLISHED
    return moving == Moving.BEND and (problem.optimizer is None or is_small)


def climb(problem: Problem, x: Floats, first: Refined) -> Estimate:
    """From x, on a first grid."""
    search, can_refine, idle = Search([x], first, None, None), True, 0  # type: ignore[arg-type]
    for _ in range(MOST_ROUNDS):
        earlier = search
        search = _ascended(problem, search, can_refine)
        status = search.result.status
        if status == Status.NOT_FINITE and earlier.result is not None:
            # On its way to a limit a search may come to the end of floating point, and the new grid tip it over.
            before_that = verdict.conclude(problem, earlier._replace(obstacle=(Status.STALLED, "")))
            if before_that.status in (Status.AT_INFINITY, Status.AT_BOUND):
                return before_that
        if search.refined.jumpy or status == Status.NOT_FINITE:
            return verdict.conclude(problem, search)
        on_the_way = status == Status.GRID_TOO_COARSE and can_refine
        search = _regridded(problem, search, on_the_way)
        # No finer grid brings a family back from a limit that it has run to.
        is_over = (search.is_current and not on_the_way) or (status == Status.AT_INFINITY and problem.is_trusted)
        if is_over or search.obstacle or search.refined.jumpy or needs_care_at_bends(problem, search.refined.moving):
            return verdict.conclude(problem, search)
        gain = np.inf if earlier.result is None else search.result.loglik - earlier.result.loglik
        creeps = search.is_current and gain < CREEPING * problem.rows.units.mean_weight
        idle = (idle + 1) * (on_the_way and (search.result.steps <= 1 or creeps))
        if search.steps >= problem.max_steps or idle == MOST_IDLE:
            break
        can_refine = not (search.is_current and search.result.steps <= 3)
    unsettled = status in (Status.CONVERGED, Status.GRID_TOO_COARSE) and search.steps < problem.max_steps
    return verdict.conclude(
        problem, search._replace(obstacle=(Status.GRID_TOO_COARSE if unsettled else Status.OUT_OF_STEPS, ""))
    )
