"""Predictions for one lifetime: from a question to a request, and the limits of a step function's quantile."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.joint import Term
from jaxsurv.prediction.basis import Basis
from jaxsurv.prediction.forecast import QUANTITIES, Forecast
from jaxsurv.prediction.question import Audience, Question
from jaxsurv.prediction.request import Part, Request, Side
from jaxsurv.prediction.resolve import block_size, smooth_forecast
from jaxsurv.prediction.steps import BaselineAt, StepBasis, StepBlock
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import capacity, pad, power_below
from jaxsurv.support.derived import Derived, critical_value
from jaxsurv.support.errors import ModelError, one_of
from jaxsurv.support.runtime import Floats

# A step function's band is found at this many of its jumps, and interpolated between them.
MOST_BAND_TIMES = 400
# The largest rounding error that a cumulative hazard from Cox's baseline may have.
MOST_ROUNDING = 1e-6


def _check_rounding(block: StepBlock) -> None:
    """A curve is the baseline less its value at the curve's start, which must not swamp it."""
    if not (np.finfo(float).eps * np.exp(block.eta) * block.begin <= MOST_ROUNDING).all():
        raise ModelError(
            "Rows with a later given have such high risks that rounding would swamp their curves. Predict for the rows "
            "of one given at a time, or subtract from the covariates their drift with time."
        )


def _step_basis(fit: Fitted, quantity: str, at: Floats, audience: Audience) -> StepBasis:
    if quantity in ("hazard", "density", "mean"):
        raise ModelError(
            f"Cox's baseline is a step function that ends with the data, so it has no {quantity}. Ask for "
            '"cumulative_hazard" or "rmst", or fit ProportionalHazards(families.spline()).'
        )
    events = fit.rows.event_times
    times = {"quantile": events, "rmst": events[events <= at.max()]}.get(quantity, at)
    given = [side.given for side in audience.sides if quantity != "quantile"]
    strata = np.concatenate([side.subjects.stratum for side in audience.sides])
    since = min(side.given.min() for side in audience.sides)
    part = BaselineAt(fit, Term(fit.likelihood), np.concatenate([times, *given]), strata, since)
    for side in audience.sides if any(side.given.max() > since for side in audience.sides) else ():
        _check_rounding(part.reader.block(part.point, side))
    return StepBasis(fit, [part], part.reader)


def lifetime_request(fit: Fitted, question: Question) -> Request:
    """What `predict` computes for any model but `MultiState`."""
    quantity, form = question.quantity, fit.form
    if quantity == "median":
        raise ValueError('For the median, write predict("quantile", 0.5).')
    one_of("quantity", quantity, QUANTITIES)
    if quantity == "mean" and question.at is not None:
        raise ValueError('"mean" takes no times: pass at=None. For the mean up to a time, ask for "rmst".')
    values = np.array(1.0) if quantity == "mean" else question.values()
    audience, flat = question.audience(fit, values.size), values.ravel()
    at = -np.log1p(-flat) if quantity == "quantile" else flat
    at = at if len(at) == 1 else pad(at, capacity("at", len(at), spare=4), at[-1])
    if isinstance(form.conditional, ParametricForm):
        if not form.conditional.shares_curves:
            audience = audience.without_repeats()
        basis, size = Basis(fit), block_size(form.conditional, quantity, len(at))
    else:
        basis = _step_basis(fit, quantity, flat, audience)
        entries = len(at) * {"quantile": 256, "rmst": 32 * len(basis.point)}.get(quantity, len(basis.point))
        size = 512 if audience.pooled and quantity != "rmst" else power_below(2**22 // entries)

    def side(people: People) -> Side:
        if needs_grid(form):
            followed = float(fit.rows.spans[1].max())
            return functools.partial(smooth_forecast, form, people, quantity, at, audience.pooled, followed)
        return lambda point, margin: Forecast(basis.reader, people.in_blocks(size), at, quantity, audience.pooled)

    parts = []
    for sides, count in audience.parts(size):
        given = sides[0].given.min() if audience.pooled else sides[0].given[:, None]
        ceiling = {"survival": 1.0, "rmst": np.maximum(flat - given, 0)}.get(quantity, np.inf)
        parts.append(
            Part([*map(side, sides)], (count, len(flat)), np.maximum(given, 0) * (quantity == "quantile"), ceiling)
        )
    labels = {name: label.reshape(-1, *[1] * values.ndim) for name, label in audience.labels.items()}
    if quantity != "mean":
        labels["share" if quantity == "quantile" else "time"] = values
    contrast = None if question.versus is None else question.contrast
    return Request(basis, parts, contrast, audience.shape + values.shape, labels, question.shows(fit))


def _first_crossings(curves: Floats, times: Floats, jumps: Floats, targets: Floats) -> Floats:
    """The first of the `jumps` at which each curve, known at some of them, has reached each target."""
    found = np.empty((len(curves), len(targets)))
    for row, curve in zip(found, np.maximum.accumulate(curves, axis=1), strict=True):
        after = np.searchsorted(curve, targets)
        left, right = (after - 1).clip(0), after.clip(max=len(times) - 1)
        share = np.nan_to_num((curve[right] - targets) / (curve[right] - curve[left]), posinf=0).clip(0, 1 - 1e-6)
        crossing = times[right] - share * (times[right] - times[left])
        row[:] = np.where(after < len(times), jumps[np.searchsorted(jumps, crossing)], np.inf)
    return found


def _bands(fit: Fitted, curve: Question, level: float, kind: str) -> Iterator[tuple[Floats, Floats]]:
    """The limits of some of the cumulative hazards at a time, as (curves, times)."""
    audience = curve.audience(fit, 1)
    basis = (
        None
        if audience.pooled or len(fit.escapes) or kind == "corrected"
        else _step_basis(fit, curve.quantity, curve.at, audience)
    )
    if basis is not None and (cov := basis.covariance(kind)) is not None:
        return (basis.bands(people, curve.at, cov, level) for (people,), _ in audience.parts(256))
    band = lifetime_request(fit, curve).by_delta_method(level, kind)
    return iter([(np.atleast_2d(band.lower), np.atleast_2d(band.upper))])


def step_quantiles(fit: Fitted, question: Question, level: float, kind: str) -> Derived:
    """Cox's quantiles, with the times at which the band of the curve crosses them as their limits."""
    request = lifetime_request(fit, question)
    if request.contrast is not None:
        raise ModelError("Cox's quantiles have no derivative, so compare them on a bootstrap: boot.predict(...).")
    value = request.values().reshape(-1, question.values().size)
    jumps = np.unique(fit.rows.event_times)
    times = np.unique(jumps[np.linspace(0, len(jumps) - 1, MOST_BAND_TIMES).round().astype(int)])
    curve, targets = (
        dataclasses.replace(question, quantity="cumulative_hazard", at=times),
        -np.log1p(-question.values().ravel()),
    )
    found = [
        [_first_crossings(b, times, jumps, targets) for b in band[::-1]] for band in _bands(fit, curve, level, kind)
    ]
    lower, upper = np.concatenate(found, axis=1)
    lower, upper = np.minimum(lower, value), np.maximum(upper, value)
    se = np.where(np.isinf(upper), np.inf, (upper - lower) / (2 * critical_value(level)))
    return request.assemble([(value, se, lower, upper)])
