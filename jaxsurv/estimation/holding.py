"""A fit in which some parameters run to a limit or are undetermined: the maximum over the others, with those held."""

import dataclasses

import numpy as np

from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.newton import newton_among
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import WORST_ERROR
from jaxsurv.forms.form import STRIDE
from jaxsurv.likelihoods.equations import has_pilot
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.support.linear_algebra import inverse_among
from jaxsurv.support.runtime import Floats

# A parameter has no curvature left if a natural step in it changes the log-likelihood by less than this.
LEAST_GAIN = 1e-4
# A limit counts as reached if another natural step towards it gains less than this.
GAIN_LEFT = 1e-2


def _natural_steps(estimate: Estimate) -> Floats:
    """One e-fold in each parameter, or in the relative risk that it sets."""
    strides = estimate.problem.strides
    sizes = abs(estimate.x)
    if estimate.status == Status.UNIDENTIFIED and estimate.curvature is not None:
        # A parameter on a ridge may lie anywhere, also at 0. Its error with all the others held has its unit.
        information = abs(estimate.curvature.diagonal()) / estimate.problem.rows.units.mean_weight
        sizes = np.maximum(sizes, np.where(information > 0, information, 1) ** -0.5)
    return np.where(np.isfinite(strides), strides / STRIDE, np.maximum(sizes, 1e-300))


def held_at_limits(estimate: Estimate) -> Estimate:
    """The estimate with as few parameters held as leave the others a maximum; or as it is, if there is none.

    Where several run away together, as the levels of a factor do from a reference without events, or where they cannot
    be told apart, one is held. What the data do say of them is then still estimated, and the other errors allow for it.
    """
    problem, x = estimate.problem, estimate.x
    levels_off = estimate.status in (Status.AT_BOUND, Status.AT_INFINITY, Status.UNIDENTIFIED)
    if not (levels_off and estimate.error <= WORST_ERROR) or estimate.held is not None:
        return estimate
    if estimate.heading is None or estimate.curvature is None or has_pilot(estimate.likelihood):
        return estimate
    settings = problem.settings(x, can_refine=False)._replace(max_steps=np.int32(50))
    evaluate, steps = evaluator(estimate.likelihood, problem.rows.units), _natural_steps(estimate)
    heading, curvature, held = estimate.heading, estimate.curvature, np.zeros(len(x), int)
    while heading.any():
        flat = (heading != 0) & (abs(curvature.diagonal()) * steps**2 < LEAST_GAIN * settings.unit)
        held = np.where(flat if flat.any() else np.arange(len(x)) == np.flatnonzero(heading)[-1], heading, held)
        result = newton_among(evaluate, x, held == 0, settings)
        if result.status not in (Status.CONVERGED, Status.AT_INFINITY, Status.UNIDENTIFIED):
            break
        x, heading = result.x, np.where(estimate.heading != 0, estimate.heading, result.heading) * abs(result.heading)
        value, gradient, curvature, error = evaluate(x)
        if result.status == Status.CONVERGED:
            reached = (abs(gradient * steps)[held != 0] < GAIN_LEFT * settings.unit).all() and error <= WORST_ERROR
            if reached and np.isfinite(curvature).all():
                return dataclasses.replace(
                    estimate, x=problem.pinned(x), loglik=float(value), curvature=curvature, held=held
                )
    return estimate


def escapes(estimate: Estimate) -> Floats:
    """A natural step along each direction in which the estimate runs away, as (held, parameters)."""
    if estimate.held is None or estimate.curvature is None:
        return np.zeros((0, len(estimate.x)))
    steps = np.diag(estimate.held * _natural_steps(estimate))[estimate.held != 0]
    return steps - steps @ estimate.curvature @ inverse_among(estimate.curvature, estimate.held == 0)
