"""Families with breaks or knots, which may be left to the data."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import plain_times
from jaxsurv.data.data import Data
from jaxsurv.families.family import Family, Sketch, Unplaced
from jaxsurv.models.hazard import Hazard
from jaxsurv.support.errors import ModelError, whole_number
from jaxsurv.support.runtime import Array, Floats, PyTree


def _times(name: str, values: Iterable[float], least: int) -> tuple[float, ...]:
    times = plain_times(name, values)
    if times.ndim != 1 or len(times) < least or not (np.isfinite(times) & (np.diff(times, prepend=0) > 0)).all():
        raise ModelError(f"{name} must be at least {least} positive times in increasing order, not {times}.")
    return tuple(times.tolist())


def _apart(places: np.ndarray, count: int) -> np.ndarray:
    """Rising positions among `count`, each moved as little as makes them all differ."""
    ranks = np.arange(len(places))
    return np.minimum(np.maximum.accumulate(places - ranks), count - len(places)) + ranks


def _at_quantiles(shares: Callable[[int], Floats], counts: range, open_ended: bool, data: Data) -> Floats:
    """Distinct times of events, near some quantiles.

    Args:
        shares: From a number of knots to the shares of the events before each.
        counts: The numbers of knots that will do. The largest is used that the distinct times allow.
        open_ended: Whether some events must come after the last knot.
    """
    weights = data.case_weights * data.event
    times, weights = data.typical_times[weights > 0], weights[weights > 0]
    distinct = np.unique(times)[: -1 if open_ended else None]
    count = min(counts[-1], len(distinct))
    if count not in counts:
        raise ModelError(f"The events have too few distinct times for {counts[0]} breaks or knots. Ask for fewer.")
    quantiles = np.quantile(times, shares(count), weights=weights, method="inverted_cdf")
    return distinct[_apart(np.searchsorted(distinct, quantiles), len(distinct))]


def _inner_shares(count: int) -> Floats:
    return np.arange(1, count + 1) / (count + 1)


def _even_shares(count: int) -> Floats:
    return np.linspace(0, 1, count)


def _piecewise(breaks: tuple[float, ...], s: Array, theta: PyTree) -> Array:
    return jnp.log(theta["rate"])[(s > jnp.array(breaks)).sum()]


def _piecewise_cumulative(breaks: tuple[float, ...], t: Array, theta: PyTree) -> Array:
    left, right = jnp.array((0.0, *breaks)), jnp.array((*breaks, np.inf))
    return (theta["rate"] * jnp.where(t > left, jnp.where(t > right, right, t) - left, 0)).sum()


def _piecewise_starts(pieces: int, data: Data) -> list[Any]:
    return [[Sketch(data).rate] * pieces]


def piecewise(breaks: Iterable[float] | None = None, *, pieces: int | None = None) -> Hazard:
    """A constant rate between breaks. A time on a break belongs to the piece that ends there.

    Args:
        breaks: The times between the pieces.
        pieces: Without `breaks`, the number of pieces, with about as many events in each. By default 4,
            or as many as there are distinct times of events.
    """
    if breaks is None:
        counts = range(1, 4) if pieces is None else range(whole_number("pieces", pieces, 2) - 1, int(pieces))
        return Unplaced(piecewise, functools.partial(_at_quantiles, _inner_shares, counts, True), counts[-1])
    if not isinstance(breaks, Iterable):
        raise ModelError(f"breaks must be a list of times. For a number of pieces, write pieces={breaks!r}.")
    times = _times("breaks", breaks, 1)
    return Family(
        "Piecewise constant",
        {"make": "piecewise", "arguments": {"breaks": times}},
        functools.partial(_piecewise, times),
        {"rate": np.ones(len(times) + 1)},
        functools.partial(_piecewise_starts, len(times) + 1),
        positive=True,
        cumulative=functools.partial(_piecewise_cumulative, times),
        breaks=times,
    )


def natural_spline(log_knots: Array, u: Array, theta: PyTree) -> Array:
    """Royston and Parmar's (2002) basis at a log time, times the parameters gamma0, gamma1 and so on."""
    # As one array they are an input of the program, so other knots compile nothing.
    places = jnp.asarray(np.asarray(log_knots, u.dtype))
    first, inner, last = places[0], places[1:-1], places[-1]
    # Beyond the last knot the cubic terms cancel, so the tangent there is used instead.
    within = jnp.where(u > last, last, u)
    share = (last - inner) / (last - first)
    basis = jnp.maximum(within - inner, 0) ** 3 - share * jnp.maximum(within - first, 0) ** 3
    basis += 3 * (last - inner) * (first - inner) * (u - within)
    gamma = jnp.stack([theta[f"gamma{j}"] for j in range(len(places))])
    return gamma[0] + gamma[1] * u + (gamma[2:] * basis).sum()


def _spline(knots: tuple[float, ...], s: Array, theta: PyTree) -> Array:
    return natural_spline(np.log(knots), jnp.log(s), theta)


def _spline_starts(knots: int, data: Data) -> list[Any]:
    """A constant hazard."""
    sketch = Sketch(data)
    return [[sketch.xp.log(sketch.rate), np.zeros(knots - 1)]]


def spline(knots: Iterable[float] | None = None, *, k: int | None = None) -> Hazard:
    """log α is a natural cubic spline in log s, in Royston and Parmar's (2002) basis.

    Outside the knots the hazard is a power of s.

    Args:
        knots: The times of all the knots, the two at the boundaries included.
        k: Without `knots`, the number of inner knots. They lie at even quantiles of the event times, and
            the boundary knots at the first and the last event. By default 2, or as many as ties allow.
    """
    if knots is None:
        counts = range(2, 5) if k is None else range(whole_number("k", k, 0) + 2, int(k) + 3)
        return Unplaced(spline, functools.partial(_at_quantiles, _even_shares, counts, False), counts[-1])
    if not isinstance(knots, Iterable):
        raise ModelError(f"knots must be a list of times. For a number of inner knots, write k={knots!r}.")
    times = _times("knots", knots, 2)
    return Family(
        "Spline",
        {"make": "spline", "arguments": {"knots": times}},
        functools.partial(_spline, times),
        {f"gamma{j}": 0.0 for j in range(len(times))},
        functools.partial(_spline_starts, len(times)),
        level="gamma0",
        breaks=times,
    )
