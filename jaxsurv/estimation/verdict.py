"""The one place that says how a fit ended, and in a statistician's words why it did not converge."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.newton import Result, Settings, newton
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import STRIDE, Refined, needs_grid
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.proportional import GeneralForm
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Likelihood, evaluator
from jaxsurv.support.errors import listed
from jaxsurv.support.linear_algebra import least_eigenvalue
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats, namespace, nodes_of
from jaxsurv.tracing.parameters import Parameters

# With a larger error than this in its integrals, a fit does not count as converged.
WORST_ERROR = 1e-5
# A row's score below this, for an e-fold in a parameter, is an error of integration.
NO_EFFECT = 1e-6
# A search of so many steps is on its way to a limit if its scaled curvature is so flat, and more steps gain so little.
LONG_SEARCH = 60
VALLEY_FLATNESS = 1e-3
VALLEY_STEPS = 20
VALLEY_GAIN = 0.01
_STOPPED = (Status.OUT_OF_STEPS, Status.STALLED, Status.GRID_TOO_COARSE, Status.NOT_FINITE, Status.NOT_SMOOTH)


class Search(NamedTuple):
    """How far a search has come: all that its verdict rests on."""

    path: list[Floats]  # the start, and each point at which the solver paused
    refined: Refined  # the grid for the last of them, and what was seen of the hazard there
    likelihood: Likelihood | None  # what the solver last worked on, if that is a likelihood of the rows
    result: Result  # what it then said
    steps: int = 0  # how many it has taken in all
    # What ended the search whatever the solver said, as a status and its cause.
    obstacle: tuple[Status, str] | None = None
    is_current: bool = True  # whether the likelihood is on the grid of `refined`


def _limits(parameters: Parameters, heading: Array) -> Array:
    # Copies: JAX remembers an array by its identity, in the precision in which it first saw it.
    return namespace(heading).where(heading < 0, parameters.lower.copy(), parameters.upper.copy())


def bound_or_infinity(parameters: Parameters, status: Array, heading: Array) -> Array:
    """The solver's `AT_INFINITY` is `AT_BOUND` if each parameter at fault is heading for a finite limit."""
    xp = namespace(heading)
    bounded = (xp.isfinite(_limits(parameters, heading)) | (heading == 0)).all()
    return xp.where((status == Status.AT_INFINITY) & bounded, int(Status.AT_BOUND), status)


def _destinations(parameters: Parameters, heading: Array) -> str:
    limits = _limits(parameters, heading)
    words = {np.inf: "infinity", -np.inf: "minus infinity"}
    return listed(
        f"{parameters.names[j]} runs to {words.get(limits[j], f'its bound {limits[j]:g}')}"
        for j in np.flatnonzero(heading).tolist()
    )


def _travel(parameters: Parameters, path: list[Floats]) -> Floats:
    """How many e-folds each parameter moved in the later part of the path, with the sign of the move."""
    earlier, later = path[max(len(path) - 2, 0) // 2], path[-1]
    growth = np.log(np.maximum(abs(later), 1e-300) / np.where(earlier == 0, 1, abs(earlier)))
    return np.where(parameters.is_bounded, later - earlier, np.maximum(growth, 0) * np.sign(later))


def crawling(parameters: Parameters, settings: Settings, start: Floats, result: Result, before: float) -> Array:
    """The heading of a search that goes far out along a curved valley for almost no gain; otherwise 0."""
    travel = _travel(parameters, [start, result.x])
    far_out = (abs(result.x - settings.origin) > 1.5 * settings.strides).any()
    crawls = far_out and abs(travel).max() > 0.3 and result.loglik - before < 0.01 * settings.unit
    return np.sign(travel) * (abs(travel) > abs(travel).max() / 4) * crawls


def _without_effect(problem: Problem, likelihood: Likelihood, x: Floats, scores: Floats) -> np.ndarray:
    """Which bounded parameters cancel from every row's term, so that their scores are only errors of integration."""
    idle = problem.form.parameters.is_bounded & ~problem.is_fixed & (abs(scores).max(axis=0) < NO_EFFECT)
    if not idle.any():
        return idle
    # Next to its bound any parameter has little effect.
    inside = x - idle * np.clip(x, -2 * STRIDE, 2 * STRIDE)
    return idle & (abs(likelihood.scores(inside, problem.rows.units)[problem.rows.live]).max(axis=0) < NO_EFFECT)


def _redundant(problem: Problem, search: Search) -> Array:
    """Which parameters have linearly dependent scores a little way from the start, and so everywhere."""
    rows, start, end = problem.rows, search.path[0], search.path[-1]
    if search.likelihood is None or len(np.unique(rows.event_times)) < len(start) + 3:
        return np.zeros(len(start), bool)
    share = 0.3 / max((abs(end - start) * STRIDE / problem.strides).max(), 1)
    x = start + share * (end - start)
    scores = search.likelihood.scores(x, rows.units)[rows.live]
    if (idle := _without_effect(problem, search.likelihood, x, scores)).any():
        return idle
    scores = scores[:, ~problem.is_fixed]
    sizes = np.sqrt((scores**2).sum(axis=0))
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return np.zeros(len(start), bool)
    values, vectors = np.linalg.eigh((scores / sizes).T @ (scores / sizes))
    return (np.eye(len(start))[:, ~problem.is_fixed] @ vectors[:, values < 1e-14] ** 2).sum(axis=1) > 1e-6


def _ridge_or_runaway(problem: Problem, search: Search, status: Status, heading: Array) -> tuple[Status, Array]:
    """A search that slides along a flat ridge looks like one that runs away. This tells the two apart."""
    flat, moved = status == Status.UNIDENTIFIED, search.path[-1] - search.path[0]
    if status not in (Status.UNIDENTIFIED, Status.AT_INFINITY, Status.OUT_OF_STEPS, Status.STALLED):
        return status, heading
    if flat and not ((abs(moved) > 2 * problem.strides) & (heading != 0)).any():
        return status, heading
    if (redundant := _redundant(problem, search)).any():
        return Status.UNIDENTIFIED, redundant * 1
    return (Status.AT_INFINITY, np.sign(moved) * (heading != 0)) if flat else (status, heading)


def _at_one_time(rows: Rows) -> bool:
    return len(rows.event_times) > 0 and rows.event_times[0] == rows.event_times[-1]


def _without_limit(problem: Problem, path: list[Floats], status: Status, heading: Array) -> tuple[Status, Array]:
    """A likelihood without an upper limit never flattens: the solver only stops when its numbers do."""
    form = problem.form
    moved = np.where(
        form.is_effect, STRIDE / 2 * (path[-1] - path[0]) / problem.strides, _travel(form.parameters, path)
    )
    if status in _STOPPED and abs(moved).max() > (STRIDE if _at_one_time(problem.rows) else 3 * STRIDE):
        return Status.AT_INFINITY, np.sign(moved) * (abs(moved) > abs(moved).max() / 3)
    return status, heading


def _down_a_valley(problem: Problem, search: Search) -> Array:
    """The heading of a long search that still creeps along an all but level valley; otherwise 0.

    Such a valley leads to a simpler model that no parameters give, as a log-normal's tail leads to a power law.
    """
    x = search.result.x
    was_cut_short = search.result.status == Status.OUT_OF_STEPS and problem.max_steps < MAX_STEPS
    if search.likelihood is None or problem.optimizer is not None or search.steps < LONG_SEARCH or was_cut_short:
        return np.zeros(len(x), int)
    settings = problem.settings(x, can_refine=False)._replace(max_steps=np.int32(VALLEY_STEPS))
    evaluate = evaluator(search.likelihood, problem.rows.units)
    further = newton(evaluate, x, settings)
    is_level = abs(further.loglik - search.result.loglik) < VALLEY_GAIN * settings.unit
    if further.status == Status.CONVERGED or not (is_level and least_eigenvalue(further.curvature) < VALLEY_FLATNESS):
        return np.zeros(len(x), int)
    # At the edge of the parameters that are allowed the search creeps too, but the likelihood still slopes.
    scale = np.sqrt(abs(further.curvature.diagonal())).clip(1e-300)
    slope = evaluate(further.x).gradient / scale
    if not slope @ slope < VALLEY_GAIN * settings.unit:
        return np.zeros(len(x), int)
    move = further.x - x if (further.x != x).any() else x - search.path[0]
    lengths = abs(move) * scale
    # Others may shrink towards 0 to make up for those that grow.
    grows = problem.form.parameters.is_bounded | (move * x > 0)
    return np.sign(move).astype(int) * (grows & (lengths > lengths.max() / 100))


def _is_blocked(problem: Problem, search: Search) -> bool:
    """Whether the likelihood is NaN a little way uphill, as it is where the hazard turns negative."""
    if search.likelihood is None or search.result.curvature is None:
        return False
    evaluate = evaluator(search.likelihood, problem.rows.units)
    _, gradient, curvature, _ = evaluate(search.result.x)
    scale = np.sqrt(abs(curvature.diagonal())).clip(1e-300)
    if not np.isfinite(scaled := curvature / scale / scale[:, None]).all():
        return False
    sizes, axes = np.linalg.eigh(scaled)
    return bool(np.isnan(evaluate(search.result.x + 0.1 * axes @ (gradient / scale @ axes / abs(sizes)) / scale).value))


def _message(problem: Problem, status: Status, heading: Array, x: Floats, error: float, cause: str) -> str:
    form, rows, parameters = problem.form, problem.rows, problem.form.parameters
    names = [parameters.names[j] for j in np.flatnonzero(heading).tolist()]
    if status in (Status.AT_BOUND, Status.AT_INFINITY):
        detail = _destinations(parameters, heading)
    elif status == Status.UNIDENTIFIED:
        detail = listed(names, 12) + (" cannot be told apart" if len(names) > 1 else " has no effect on the likelihood")
        if problem.has_bends:
            detail += ", as when a bend has left the range of the times"
        elif form.is_effect[heading != 0].any():
            detail += ", as with constant or collinear covariates"
        elif rows.subjects.z.size and not form.is_effect.any():
            detail += ", as with covariates that are collinear, or that vary little for their size and need centring"
    elif status == Status.GRID_TOO_COARSE and needs_grid(form) and not cause:
        detail = f"the integration error left is {error:.1e}, at {parameters.describe(x)}"
    else:
        detail = f"{cause or 'it stopped'} at {parameters.describe(x)}"
    if _at_one_time(rows) and rows.upper is None:
        detail += f"; all events are at one time, {rows.event_times[0]:g}"
    remedy = status.message
    if status == Status.GRID_TOO_COARSE and nodes_of(form, GeneralForm):
        remedy += " If it jumps at a time of each row's own, give its cumulative, or cut the rows in two there."
    elif status in (*_STOPPED, Status.AT_INFINITY) and not needs_grid(form) and rows.entry is not None:
        # Relative risks that overflow look the same as a coefficient without a maximum.
        remedy += " If a covariate drifts far with time in start-stop rows, subtract that drift."
    return f"Not converged: {detail}. {remedy}"


def conclude(problem: Problem, search: Search) -> Estimate:
    """The estimate at the end of a search, with its verdict."""
    result, (grid, jumpy, moving) = search.result, search.refined
    status, cause = (Status.NOT_SMOOTH, jumpy) if jumpy else search.obstacle or (Status(int(result.status)), "")
    error = float(result.error if grid is None or problem.is_exact else max(grid.error, result.error))
    if status == Status.CONVERGED and error > max(WORST_ERROR, problem.tolerance):
        status = Status.GRID_TOO_COARSE
    heading, message = 0 * result.heading, status.message
    if status != Status.CONVERGED:
        heading = result.heading * 1
        if problem.optimizer is None and problem.penalty is None:
            status, heading = _ridge_or_runaway(problem, search, status, heading)
        is_held_up = status in (Status.OUT_OF_STEPS, Status.STALLED, Status.GRID_TOO_COARSE) and error <= WORST_ERROR
        if is_held_up and (valley := _down_a_valley(problem, search)).any():
            status, heading = Status.AT_INFINITY, valley
        elif status == Status.OUT_OF_STEPS and search.steps >= MAX_STEPS and _is_blocked(problem, search):
            status, cause = (
                Status.STALLED,
                "the hazard would have to turn negative, as a spline with too many knots may,",
            )
        status, heading = _without_limit(problem, search.path, status, heading)
        status = Status(int(bound_or_infinity(problem.form.parameters, status, heading)))
        message = _message(problem, status, heading, result.x, error, cause)
    grid = grid and dataclasses.replace(grid, error=np.float64(error))
    figures = (
        problem.pinned(result.x),
        float(result.loglik),
        result.curvature,
        error,
        status,
        message,
        search.steps,
        heading,
    )
    return Estimate(problem, grid, *figures, moving=moving, laid_out=search.likelihood if search.is_current else None)


def overruled(estimate: Estimate, status: Status, cause: str) -> Estimate:
    """An estimate that a later check has found wanting."""
    return dataclasses.replace(estimate, status=status, message=f"Not converged: {cause}")


@eagerly_if(lambda form, *others: form.baselines.is_light(0), quick_if_small)
def _at_own_times(form: ParametricForm, x: Array, rows: Rows) -> Array:
    return form.log_hazard(x, rows.time, rows.subjects)


def why_not_finite(problem: Problem, x: Floats) -> Unusable:
    """The likeliest cause of a log-likelihood or derivative that is not finite at x."""
    for form, index, rows in problem.hazards():
        if (impossible := rows.event & ~(_at_own_times(form, x[index], rows) > -np.inf)).any():
            return Unusable(
                f"the hazard is 0, negative or NaN at s = {rows.time[impossible].min():.6g}, where there is an event",
                "Choose parameters at which every event is possible.",
                too_large=True,
            )
    return Unusable(
        "the log-likelihood or one of its first two derivatives is not finite",
        "A parameter may start where the hazard has no derivative, as sqrt has none at 0; or the branch of a "
        "jnp.where that is not taken may be NaN, which spoils the gradient: give that branch a safe argument.",
        too_large=True,
    )
