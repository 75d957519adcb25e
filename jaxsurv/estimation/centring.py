"""Covariates far from 0, such as calendar year, which form a long and curved valley with the baseline.

The fit starts with them centred, and moves them back in growing steps. If the baseline absorbs the move, the
coefficients and their errors must stay what they were. Where floating point does not allow that, the centred fit
is kept.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.maximise import maximise
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.starts import wildness
from jaxsurv.estimation.status import Status
from jaxsurv.support.errors import ModelError
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Floats, nodes_of
from jaxsurv.tracing.table import Baselines

# In standard deviations from 0.
FAR = 25.0
# Two fits have the same errors if they differ by less than this, relatively. Kinks leave fewer digits.
SAME_ERRORS = 5e-7
SAME_ERRORS_AMONG_KINKS = 1e-3


def _moments(problem: Problem) -> tuple[Floats, Floats]:
    """The covariates' means, and how many standard deviations those are from 0."""
    rows = problem.rows
    mean = rows.mean_z
    squares = np.einsum("i,ij,ij->j", rows.live / rows.live.sum(), rows.subjects.z, rows.subjects.z)
    distance = np.zeros(len(mean))
    # The sum of squares rules most columns out, but has too few digits for the others.
    for j in np.flatnonzero(squares < mean**2 * (1 + 2 / FAR**2)):
        spread = rows.subjects.z[rows.live, j].std()
        distance[j] = abs(mean[j]) / spread if spread > 1e-14 * abs(mean[j]) else 0
    return mean, distance


def far_origin(problem: Problem) -> Floats | None:
    """Round numbers near the means of the far covariates, and 0 for the others; or None if none is far."""
    effects = problem.form.is_effect
    if effects.all() or not effects.any():
        return None
    mean, distance = _moments(problem)
    if not distance.max() > FAR:
        return None
    digits = -np.floor(np.log10(abs(mean) / distance))
    return np.array([round(m, int(d)) if far else 0.0 for m, d, far in zip(mean, digits, distance > FAR, strict=True)])


def _extrapolated(problem: Problem, earlier: Floats, later: Floats, ahead: float) -> Floats:
    """Along a straight line; but by a factor for an unbounded baseline parameter that changes as a scale does."""
    form = problem.form
    line = later + ahead * (later - earlier)
    scales = ~form.parameters.is_bounded & ~form.is_effect & (earlier * later > 0)
    curve = np.where(scales, later * (later / earlier) ** ahead, line)
    return min((line, curve), key=lambda x: wildness(problem, x))


def _agree(centred: Estimate, other: Estimate) -> bool:
    """Whether two fits have the same likelihood, coefficients and errors."""
    unit, effects = centred.problem.rows.units.mean_weight, centred.problem.form.is_effect
    if other.status != Status.CONVERGED or abs(other.loglik - centred.loglik) > 1e-5 * unit + 1e-9 * abs(other.loglik):
        return False
    parameters = other.problem.form.parameters
    if not np.isfinite(parameters.coef(other.x) + np.log(parameters.slope(other.x))).all():
        return False
    if centred.curvature is None or other.curvature is None:
        return True
    errors, own = (np.sqrt(inverse(curvature / unit).diagonal()) for curvature in (centred.curvature, other.curvature))
    allowed = SAME_ERRORS_AMONG_KINKS if centred.problem.has_bends else SAME_ERRORS
    return bool((np.maximum(abs(own - errors), abs(other.x - centred.x) / 10) < allowed * errors)[effects].all())


def _way_back(problem: Problem, centred: Estimate) -> list[Estimate]:
    """The fits from the centred one towards the problem itself, up to the first that fails."""
    origin, distance, path = centred.problem.origin, _moments(problem)[1].max(), [centred]
    assert origin is not None
    shares = [0.0, *np.geomspace(1 / distance, 1, 2 + int(np.log10(distance)))]
    with contextlib.suppress(ModelError):
        for k, share in enumerate(shares[1:], 1):
            step, start = problem.measured_from(None if k == len(shares) - 1 else (1 - share) * origin), path[-1].x
            if k >= 2:
                start = _extrapolated(
                    step, path[-2].x, start, (share - shares[k - 1]) / (shares[k - 1] - shares[k - 2])
                )
            if (estimate := maximise(step, start)).status != Status.CONVERGED:
                break
            path.append(estimate)
    return path


def from_the_centre(problem: Problem, origin: Floats, solver: Callable[[Problem], Estimate]) -> Estimate:
    """The fit of a problem whose covariates lie near `origin`."""
    try:
        centred = solver(problem.measured_from(origin))
    except ModelError:
        return solver(problem)
    if centred.status in (Status.AT_BOUND, Status.AT_INFINITY, Status.UNIDENTIFIED):
        # There is no maximum to follow, and far covariates would take the blame for that. But a baseline that cannot
        # absorb the move makes another model at 0, which may do better.
        with contextlib.suppress(ModelError):
            other, margin = solver(problem), 1e-3 * problem.rows.units.mean_weight
            if other.loglik > centred.loglik + margin or (
                other.status == Status.CONVERGED and other.loglik < centred.loglik - margin
            ):
                return dataclasses.replace(other, centred_loglik=centred.loglik)
        return centred
    if any(part.in_log_time and part.breaks for part in nodes_of(problem.form, Baselines)):
        # Knots are times on the data's scale, from which accelerated time at a far 0 would carry every row away.
        return dataclasses.replace(centred, centred_loglik=centred.loglik)
    path = _way_back(problem, centred) if centred.status == Status.CONVERGED else [centred]
    arrived = path[-1].problem.origin is None
    if len(path) > 1 and _agree(centred, path[1]):
        if not (arrived and _agree(centred, path[-1])):
            return centred
        # The other maxima are as high as they were, but their baselines were those at the centre.
        return dataclasses.replace(path[-1], others=tuple(end._replace(where="") for end in centred.others))
    estimate = path[-1] if arrived else solver(problem)
    if centred.status == Status.CONVERGED and estimate.status != Status.CONVERGED:
        return dataclasses.replace(centred, centred_loglik=centred.loglik)
    differs = centred.status == Status.CONVERGED and problem.penalty is None
    return dataclasses.replace(estimate, centred_loglik=centred.loglik) if differs else estimate
