"""Where to start a fit: several starts for some families, a sample of large data, a path for far covariates."""

import contextlib
import dataclasses

import jax
import numpy as np

from jaxsurv.errors import ModelError
from jaxsurv.estimation.maximise import Estimate, maximise
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.runtime import Floats

# Beyond this many standard deviations from 0, a covariate and the baseline form a long and curved valley.
FAR = 25.0
SAMPLE_ROWS = 8192


def _shifted(problem: Problem, shift: Floats) -> Problem:
    rows = problem.rows
    subjects = dataclasses.replace(rows.subjects, z=rows.subjects.z - shift)
    return problem.replace(rows=dataclasses.replace(rows, subjects=subjects))


def _extrapolated(problem: Problem, earlier: Floats, later: Floats, ahead: float) -> Floats:
    """Along a straight line; but by a factor for an unbounded baseline parameter that changes as a scale does."""
    form = problem.form
    line = later + ahead * (later - earlier)
    scales = ~form.parameters.is_bounded & ~form.is_effect & (earlier * later > 0)
    curve = np.where(scales, later * (later / earlier) ** ahead, line)
    return min((line, curve), key=lambda x: form.wildness(x, problem.rows))


def _from_the_centre(problem: Problem, start: Floats) -> Estimate | None:
    """Fit with the far covariates centred, then move them back in growing steps. The model is not changed."""
    form, z = problem.form, problem.rows.subjects.z[:: len(problem.rows.time) // 5000 + 1]
    if form.is_effect.all() or not form.is_effect.any():
        return None
    mean, spread = z.mean(axis=0), z.std(axis=0)
    distance = np.where(spread > 1e-12 * abs(mean), abs(mean) / spread, 0)
    if not distance.max() > FAR:
        return None
    centre = np.where(distance > FAR, mean, 0)
    shares = [0.0, *np.geomspace(1 / distance.max(), 1, 2 + int(np.log10(distance.max())))]
    path: list[Floats] = []
    for k, share in enumerate(shares):
        step = problem if k == len(shares) - 1 else _shifted(problem, (1 - share) * centre)
        if k >= 2:
            start = _extrapolated(step, path[-2], path[-1], (share - shares[k - 1]) / (shares[k - 1] - shares[k - 2]))
        estimate = maximise(step, start)
        if estimate.status != Status.CONVERGED:
            return None
        path.append(start := estimate.x)
    return estimate


def _from_a_sample(problem: Problem, start: Floats) -> Estimate | None:
    """Take the first steps on a few of many rows."""
    size = len(problem.rows.time)
    if size < 8 * SAMPLE_ROWS or problem.penalty is not None or problem.optimizer is not None:
        return None
    chosen = np.linspace(0, size - 1, SAMPLE_ROWS).astype(int)
    rows = jax.tree.map(lambda column: column[chosen], problem.rows)
    if rows.event.sum() < 20 * len(start):
        return None
    rows = dataclasses.replace(rows, units=dataclasses.replace(rows.units, cluster=None))
    rough = _one(problem.replace(rows=rows), start)
    estimate = maximise(problem, rough.x) if rough.status == Status.CONVERGED else None
    return estimate if estimate is not None and estimate.status == Status.CONVERGED else None


def _one(problem: Problem, start: Floats) -> Estimate:
    with contextlib.suppress(ModelError):
        if (estimate := _from_a_sample(problem, start)) is not None:
            return estimate
    with contextlib.suppress(ModelError):
        if (estimate := _from_the_centre(problem, start)) is not None:
            return estimate
    return maximise(problem, start)


def search(problem: Problem, starts: Floats) -> Estimate:
    """The best of the fits from these starts. A later start must do clearly better than an earlier one."""
    best = _one(problem, starts[0])
    margin = 1e-6 * problem.rows.units.mean_weight
    for start in starts[1:]:
        with contextlib.suppress(ModelError):
            estimate = _one(problem, start)
            # A sum of hazards can often raise the likelihood without limit by a spike at the last event.
            finite = [e.status in (Status.CONVERGED, Status.AT_BOUND) for e in (estimate, best)]
            if (finite[0], estimate.loglik - margin) > (finite[1], best.loglik):
                best = estimate
    return best
