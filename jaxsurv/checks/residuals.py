"""Martingale, deviance, Cox-Snell and Schoenfeld residuals."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.forms.cumulative_hazards import Resolver
from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.likelihoods.partial_on_host import risk_sums
from jaxsurv.prediction.request import warn_of_error
from jaxsurv.prediction.smooth import SmoothLives
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import in_chunks, take
from jaxsurv.support.errors import ModelError, one_of
from jaxsurv.support.programs import eagerly_if, is_small, quick_if_small, quickly_if
from jaxsurv.support.runtime import Array, Floats, mapped, namespace

RESIDUALS = ("martingale", "deviance", "cox_snell", "schoenfeld", "scaled_schoenfeld")


@eagerly_if(lambda lives, x, people, times: lives.is_light(times.size), quick_if_small)
def _gains(lives: SmoothLives, x: Array, people: People, times: Array) -> Array:
    return mapped(lambda own: lives.block(x, own[0]).gain(own[1][:, None]), (people, times), namespace(x) is np).ravel()


def expected_events(fit: Fitted) -> Floats:
    """Each padded row's cumulative hazard over its time at risk."""
    estimate = fit.estimate
    form, rows = estimate.problem.form, estimate.problem.rows
    if not isinstance(form, ParametricForm):
        sums = risk_sums(estimate.likelihood, estimate.x, rows.units)
        return sums.by_row(sums.expected[None], len(rows.time))[0] * rows.live
    start = np.where(rows.live, rows.start, rows.start[rows.live.argmax()])
    end = np.where(rows.live, rows.time, rows.time[rows.live.argmax()])
    resolver = Resolver(form, estimate.x, rows.subjects, start, end, rows.lowest, 1 + 1e-6)
    warn_of_error(resolver.error)
    people = People.of(rows.subjects, start, np.ones(len(end))).in_blocks(1024)
    times = in_chunks(end, people.given.shape[1], end[-1])
    return _gains(SmoothLives(form, resolver.profiles), estimate.x, people, times)[: len(end)] * rows.live


@quickly_if(is_small)
def _risk_set_means(form: ParametricForm, x: Array, rows: Rows, times: Array, strata: Array) -> Array:
    def mean(event: tuple[Array, Array]) -> Array:
        time, stratum = event
        at_risk = rows.live & (rows.start < time) & (rows.time >= time) & (rows.subjects.stratum == stratum)
        log_hazard = form.log_hazard(x, time[None], rows.subjects)
        return (
            jax.nn.softmax(jnp.where(at_risk, log_hazard + jnp.log(rows.units.case_weights), -np.inf)) @ rows.subjects.z
        )

    return jax.lax.map(mean, (times, strata))


def _schoenfeld(fit: Fitted) -> Floats:
    estimate = fit.estimate
    form, rows, x = estimate.problem.form, estimate.problem.rows, estimate.x
    if fit.data.covariates is None:
        raise ModelError('Schoenfeld residuals need covariates. Use "martingale", or goodness_of_fit().')
    if form.is_proportional:
        partial = Partial.of(rows, efron=False) if needs_grid(form) else estimate.likelihood
        sums = risk_sums(partial, x[form.is_effect], rows.units)
        return sums.by_row(sums.schoenfeld(), len(rows.time)).T
    assert isinstance(form, ParametricForm)
    events, result = np.flatnonzero(rows.event), rows.subjects.z.copy()
    chunks = in_chunks(events, 256, events[0])
    means = [_risk_set_means(form, x, rows, rows.time[part], take(rows.subjects.stratum, part)) for part in chunks]
    result[events] -= np.concatenate(means)[: len(events)]
    return result


def residuals(fit: Fitted, kind: str) -> Floats:
    """See `Fit.residuals`."""
    one_of("kind", kind, RESIDUALS)
    fit.require_errors("residuals")
    fit.require_plain("A residual")
    require_hazard(fit.form, "A residual")
    form, rows, n = fit.form, fit.rows, len(fit.data)
    event = rows.event[:n]
    if kind == "schoenfeld":
        return np.where(event[:, None], _schoenfeld(fit)[:n], np.nan)
    if kind == "scaled_schoenfeld":
        if not form.is_proportional:
            raise ModelError('Scaled residuals trace a log hazard ratio, which this model lacks. Use "schoenfeld".')
        cov = fit.free_cov("model")[np.ix_(form.is_effect, form.is_effect)]
        return np.where(fit.lost, np.nan, fit.coef)[form.is_effect] + residuals(fit, "schoenfeld") @ cov * (
            rows.units.case_weights @ rows.event
        )
    expected = expected_events(fit)[:n]
    martingale = event - expected
    if kind == "deviance":
        return np.sign(martingale) * np.sqrt(2 * abs(martingale + np.log(np.where(event, expected, 1))))
    return expected if kind == "cox_snell" else martingale
