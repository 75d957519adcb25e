"""Where to start a fit: several starts for some families, and a sample of large data."""

import contextlib
import dataclasses

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.centring import far_origin, from_the_centre
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.maximise import maximise
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Floats

SAMPLE_ROWS = 8192


def _sample(rows: Rows) -> Rows:
    """Evenly spaced rows; or whole clusters, if those are small."""
    size, cluster = len(rows.time), rows.units.cluster
    chosen = np.linspace(0, size - 1, SAMPLE_ROWS).astype(int)
    if cluster is not None and cluster.max() > size // 64:
        chosen = np.resize(np.flatnonzero((cluster % (size // SAMPLE_ROWS) == 0) & rows.live), SAMPLE_ROWS)
    some = rows_of(rows, chosen)
    codes = None if cluster is None else np.unique(cluster[chosen], return_inverse=True)[1].astype(np.int32)
    return dataclasses.replace(some, units=dataclasses.replace(some.units, cluster=codes))


def _from_a_simpler(problem: Problem, start: Floats) -> Floats:
    """The start, with the estimates of the form's simpler model if it has one."""
    if (part := problem.form.simpler(problem.rows)) is not None:
        fixing = problem.fixing and problem.fixing.among(part.places)
        with contextlib.suppress(ModelError):
            found = _near(Problem(part.form, part.rows, fixing=fixing, optimizer=problem.optimizer), start[part.places])
            if found.status == Status.CONVERGED:
                start = start.copy()
                start[part.places] = found.x
    return start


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
    return maximise(problem, _from_a_simpler(problem, start))


def _one(problem: Problem, start: Floats) -> Estimate:
    origin = far_origin(problem)
    return _near(problem, start) if origin is None else from_the_centre(problem, origin, start, _near)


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
