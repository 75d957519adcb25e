"""Where to start a fit: several starts, the fit of a simpler model, and a sample of large data."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation import ranking
from jaxsurv.estimation.centring import far_origin, from_the_centre
from jaxsurv.estimation.estimate import Estimate, OtherEnd
from jaxsurv.estimation.holding import held_at_limits
from jaxsurv.estimation.maximise import maximise
from jaxsurv.estimation.other_maxima import (
    DEFAULT_STARTS,
    Start,
    can_be_thinned,
    candidates,
    may_have_others,
    seeded_starts,
)
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Floats

SAMPLE_ROWS = 8192
# The logarithm of a variance that is as good as 0 for a start.
NEAR_ZERO = -8.0
# Of the places that seeded starts lead to, so many are fitted in full: the highest first.
MOST_REFITS = 3


def _sample(rows: Rows) -> Rows:
    """Evenly spaced rows; or whole clusters, if those are small."""
    size, cluster = len(rows.time), rows.units.cluster
    chosen = np.linspace(0, size - 1, SAMPLE_ROWS).astype(int)
    if cluster is not None and cluster.max() > size // 64:
        chosen = np.resize(np.flatnonzero((cluster % (size // SAMPLE_ROWS) == 0) & rows.live), SAMPLE_ROWS)
    some = rows_of(rows, chosen)
    codes = None if cluster is None else np.unique(cluster[chosen], return_inverse=True)[1].astype(np.int32)
    return dataclasses.replace(some, units=dataclasses.replace(some.units, cluster=codes))


def _from_a_simpler(problem: Problem, start: Floats) -> Estimate:
    """From the estimates of the form's simpler model if it has one, and never below that model."""
    if (part := problem.form.simpler(problem.rows)) is None:
        return maximise(problem, start)
    fixing = problem.fixing and problem.fixing.among(part.places)
    try:
        simpler = _near(Problem(part.form, part.rows, fixing=fixing, optimizer=problem.optimizer), start[part.places])
    except ModelError:
        return maximise(problem, start)
    if simpler.status != Status.CONVERGED:
        return maximise(problem, start)
    start = start.copy()
    start[part.places] = simpler.x
    estimate = held_at_limits(maximise(problem, start))

    # A further bounded parameter is a variance, and the simpler model is the one in which that is 0.
    variances = problem.form.parameters.is_bounded & ~problem.is_fixed
    variances[part.places] = False
    if variances.any() and problem.is_plain and estimate.loglik < simpler.loglik - ranking.margin(estimate):
        estimate = ranking.better(estimate, held_at_limits(maximise(problem, np.where(variances, NEAR_ZERO, start))))
    return estimate


def _from_a_sample(problem: Problem, start: Floats) -> Estimate | None:
    """Take the first steps on a few of many rows."""
    if len(problem.rows.time) < 8 * SAMPLE_ROWS or problem.penalty is not None or problem.optimizer is not None:
        return None
    if (rows := _sample(problem.rows)).event.sum() < 20 * len(start):
        return None
    rough = _near(problem.replace(rows=rows), start)
    if rough.status != Status.CONVERGED:
        return None
    guide = rough.curvature * problem.rows.units.case_weights.sum() / rows.units.case_weights.sum()
    estimate = maximise(problem.replace(guide=guide), rough.x)
    return estimate if estimate.status == Status.CONVERGED else None


def _near(problem: Problem, start: Floats) -> Estimate:
    with contextlib.suppress(ModelError):
        if (estimate := _from_a_sample(problem, start)) is not None:
            return estimate
    return _from_a_simpler(problem, start)


def _challenged(
    best: Estimate, solver: Callable[[Problem, Floats], Estimate], problem: Problem, start: Floats
) -> Estimate:
    """The better of a fit and the one from another start, which may be unusable."""
    try:
        return ranking.better(best, held_at_limits(solver(problem, start)))
    except ModelError:
        return best


def from_thinned(best: Estimate, starts: list[Start], most_refits: int = MOST_REFITS) -> Estimate:
    """The best of a fit and those to which these starts lead on a thinned problem."""
    problem = best.problem
    for candidate in candidates(best, starts):
        is_answer = best.status == Status.CONVERGED or best.held is not None
        is_higher = candidate.loglik > best.loglik + ranking.margin(best)
        if candidate.is_maximum and is_answer and not is_higher:
            where = problem.form.parameters.describe(candidate.x)
            best = ranking.with_others(best, [OtherEnd(candidate.loglik, where, True)])
        elif most_refits and (is_higher or candidate.is_maximum or np.isnan(candidate.loglik)):
            best = _challenged(best, maximise, problem, candidate.x)
            most_refits -= 1
    return best


def _with_seeded_starts(best: Estimate, first: Floats, count: int | None) -> Estimate:
    """With so many further starts. None leaves it open whether any are worth trying."""
    if count is None:
        count = DEFAULT_STARTS - 1 if may_have_others(best) else 0
    if not (count and best.problem.hazards()):
        return best
    starts = seeded_starts(best, first, count)
    if can_be_thinned(best.problem):
        return from_thinned(best, starts, max(MOST_REFITS, count // 2))
    problem = best.problem
    for start in starts:
        best = _challenged(best, maximise, problem, start.x)
    return best


def search(problem: Problem, starts: Floats, seeded: int | None = 0) -> Estimate:
    """The best of the fits from the model's own starts, and from so many seeded ones."""

    def solver(problem: Problem) -> Estimate:
        best = held_at_limits(_near(problem, starts[0]))
        for start in starts[1:]:
            best = _challenged(best, _near, problem, start)
        return _with_seeded_starts(best, starts[0], seeded)

    origin = far_origin(problem)
    return solver(problem) if origin is None else from_the_centre(problem, origin, solver)


def best_fit(problem: Problem, start: Floats | None, starts: int | list[Floats] | None) -> Estimate:
    """What `fit` does with its `start` and its `starts`, in free coordinates."""
    listed = starts if isinstance(starts, list) else []
    seeded = starts - 1 if isinstance(starts, int) else None if starts is None and start is None else 0
    if start is None:
        best = search(problem, np.asarray(problem.form.starts), seeded)
    else:
        best = _with_seeded_starts(held_at_limits(maximise(problem, start)), start, seeded)
    for other in listed:
        best = _challenged(best, maximise, problem, other)
    return ranking.told(best)
