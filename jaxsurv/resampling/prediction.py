"""Predictions in every replicate, and their pointwise or simultaneous limits."""

from typing import Any

import jax
import numpy as np

from jaxsurv.inference.delta_method import delta_se
from jaxsurv.prediction.basis import inspect
from jaxsurv.prediction.request import TOLERATED, Part, Request, Side, warn_of_error
from jaxsurv.resampling.confidence_limits import METHODS, Sample, acceleration
from jaxsurv.resampling.options import STEPPED
from jaxsurv.resampling.plan import Plan
from jaxsurv.resampling.refits import MOST_POOLED, Refits
from jaxsurv.support.arrays import in_chunks
from jaxsurv.support.derived import Derived
from jaxsurv.support.errors import ModelError, one_of
from jaxsurv.support.limits import check_memory
from jaxsurv.support.programs import quickly_if
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host

# How much further than the estimate's curves need are they followed, so that they serve most replicates.
MARGIN = 1.5
POINTS_AT_ONCE = 64


def _read(plan: Plan, reader: PyTree, draw: PyTree, x: Array) -> Array:
    likelihood, units = plan.realise(draw)
    return reader.read(likelihood, units, x)


@quickly_if(lambda forecast, points: forecast.work < 2**10)
def _at_points(forecast: PyTree, points: Array, *, slopes: bool) -> PyTree:
    return jax.lax.map(lambda point: inspect(forecast, point, slopes=slopes), points)


def _in_replicates(part: Part, side: Side, forecast: PyTree, points: Floats, slopes: bool) -> tuple[Floats, Any]:
    """The logarithms at each point. Where the forecast is not accurate, the worst point gets one of its own."""
    logs = np.empty((len(points), *part.shape))
    jacobians = np.empty((*logs.shape, points.shape[1])) if slopes else None
    pending, anchor, left = np.arange(len(points)), -1, 0.0
    while len(pending):
        badness = np.empty(len(pending))
        for k, block in enumerate(in_chunks(points[pending], POINTS_AT_ONCE, points[pending[0]])):
            place = slice(k * POINTS_AT_ONCE, (k + 1) * POINTS_AT_ONCE)
            found, rows = to_host(_at_points(forecast, block, slopes=slopes)), pending[place]
            logs[rows], badness[place] = part.trim(found[0], 1)[: len(rows)], found[2][: len(rows)]
            if jacobians is not None:
                jacobians[rows] = part.trim(found[1], 1)[: len(rows)]
        badness = np.nan_to_num(badness, nan=np.inf)
        # What a forecast made for the point itself leaves is as good as can be had.
        left = max(left, badness[pending == anchor].max(initial=0))
        failed = (badness > max(TOLERATED, 2 * min(left, 1e-3))) & (pending != anchor)
        pending = pending[failed]
        if len(pending):
            anchor = pending[badness[failed].argmax()]
            forecast = side(points[anchor], MARGIN)
    warn_of_error(left)
    return logs, jacobians


def _points(boot: Refits, request: Request) -> Floats:
    """The basis in each replicate that converged."""
    kept, basis = np.flatnonzero(boot.converged), request.basis
    if basis.reader is None:
        return boot.moved
    check_memory("Keeping each replicate's baseline", 16 * len(kept) * len(basis.point), "Use fewer replicates.")

    def read(indices: Array, xs: Floats) -> Floats:
        return boot.replicates.gather(_read, basis.reader, indices, xs, np.empty((len(indices), len(basis.point))))

    points, p = read(kept, boot.x[kept]), len(boot.names)
    if boot.scheme in STEPPED and len(kept):
        # The baselines move to the fit's by a factor, as β does by a shift.
        centre = read(kept[:MOST_POOLED], np.tile(boot.centre, (len(kept[:MOST_POOLED]), 1))).mean(axis=0)
        moved = points[:, p:] * np.where(centre > 0, basis.point / centre, 1)[p:]
        rising = np.maximum.accumulate(moved.reshape(len(kept), basis.reader.baselines, -1), axis=2)
        points = np.hstack([boot.moved, rising.reshape(moved.shape)])
    return points


def predict(boot: Refits, request: Request, level: float, method: str, simultaneous: bool) -> Derived:
    """See `Bootstrap.predict`."""
    one_of("method", method, METHODS)
    if simultaneous and method != "percentile":
        raise ValueError('A simultaneous band is made of percentiles. Leave method out, or pass "percentile".')
    basis, studentized, figures = request.basis, method == "studentized", []
    if studentized and basis.reader is not None:
        raise ModelError('Cox\'s curves have no studentized intervals. Use "percentile" or "bca".')
    points = _points(boot, request)
    for part in request.parts:
        size = len(points) * int(np.prod(part.shape)) * (1 + studentized * points.shape[1])
        check_memory(f"Keeping {size:,} predictions of the replicates", 40 * size, "Ask for fewer times at once.")
        forecasts = [side(basis.point, MARGIN) for side in part.sides]
        at_estimate = request.at_estimate(part, forecasts, slopes=method in ("bca", "studentized"))
        found = [_in_replicates(part, *pair, points, studentized) for pair in zip(part.sides, forecasts, strict=True)]
        (value, slope), (draws, slopes) = (
            _flat(request, *result, part.shape) for result in (at_estimate, request.combine(*zip(*found, strict=True)))
        )
        sample = Sample(value, draws, curves=part.shape[0])
        if studentized:
            sample = Sample(value, draws, basis.se(slope, "robust"), delta_se(slopes, boot.own_covs))
        elif method == "bca":
            sample = Sample(value, draws, acceleration=acceleration(basis.shifts(slope), boot.fit.multiplicity))
        result, valid = sample.derived(level, "band" if simultaneous else method, part.shape), request.valid_range(part)
        limits = (np.clip(figure, *valid) for figure in (result.value, result.lower, result.upper))
        figures.append((next(limits), result.se, *limits, result.monte_carlo_error))
    return request.assemble(figures)


def _flat(request: Request, value: Floats, log: Floats, slope: Any, shape: tuple[int, ...]) -> tuple[Floats, Any]:
    """The values with one axis for all entries, and their Jacobian on their own scale."""
    flat = value.reshape(*value.shape[: value.ndim - len(shape)], int(np.prod(shape)))
    if slope is None:
        return flat, None
    factor = 1 if request.contrast == "difference" else np.nan_to_num(flat, posinf=0)[..., None]
    return flat, slope.reshape(*flat.shape, slope.shape[-1]) * factor
