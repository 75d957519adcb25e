"""Royston and Parmar's (2002) models: a spline in log time for a transform of survival."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import plain_times
from jaxsurv.data.data import Data
from jaxsurv.families.family import FromLaw, Pair, Sketch, Unplaced
from jaxsurv.families.flexible import natural_spline
from jaxsurv.models.hazard import Hazard
from jaxsurv.support.elementary import normal_tail, softplus
from jaxsurv.support.errors import ModelError, listed, one_of, whole_number
from jaxsurv.support.runtime import Array, Floats

SCALES = ("hazard", "odds", "normal")


def _law(knots: tuple[float, ...], scale: str, s: Array, **theta: Array) -> Pair:
    u = jnp.log(s)
    eta, slope = jax.jvp(lambda u: natural_spline(knots, u, theta), (u,), (jnp.ones_like(u),))
    if scale == "normal":
        standard = normal_tail(eta)
    else:
        standard = (eta, jnp.exp(eta)) if scale == "hazard" else (-softplus(-eta), softplus(eta))
    # Where the spline falls this is NaN, and so a solver rejects its step.
    return standard[0] + jnp.log(slope) - u, standard[1]


def _starts(count: int, scale: str, data: Sketch) -> list[Any]:
    """A straight line: the Weibull, the log-logistic or the log-normal."""
    shape, location = data.weibull
    slope, centre = (shape / 1.3, location - 0.4 / shape) if scale == "normal" else (shape, location)
    return [(-slope * centre, slope, np.zeros(count - 2))]


def _placed(scale: str, knots: Floats) -> Hazard:
    places = tuple(knots.tolist())
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise ModelError(
            f"The knots must be log times that rise from one boundary knot to the other, but with those they are "
            f"{listed(f'{u:.4g}' for u in places)}. Take logarithms, or if events are tied ask for fewer."
        )
    arguments = {"knots": places[1:-1], "bknots": (places[0], places[-1]), "scale": scale}
    return FromLaw(
        f"Royston-Parmar ({scale})",
        {"make": "royston_parmar", "arguments": arguments},
        functools.partial(_law, places, scale),
        {f"gamma{j}": float(j == 1) for j in range(len(places))},
        functools.partial(_starts, len(places), scale),
        level="gamma0" if scale == "hazard" else None,
        breaks=np.exp(knots),
    )


def _from_events(inner: Floats | None, k: int, ends: Floats | None, data: Data) -> Floats:
    """At R's default quantiles of the log times, with counts as repeated rows."""
    own = np.flatnonzero(data.case_weights * data.event)
    own = own[np.argsort(data.typical_times[own])]
    logs, reached = (
        np.log(data.typical_times[own]),
        np.cumsum(np.ones(len(own)) if data.counts is None else data.counts[own]),
    )
    ranks = np.linspace(0, reached[-1] - 1, k + 2)
    below, above = (logs[np.searchsorted(reached, end(ranks), side="right")] for end in (np.floor, np.ceil))
    found = below + (above - below) * (ranks % 1)
    first, last = found[[0, -1]] if ends is None else ends
    return np.concatenate([[first], found[1:-1] if inner is None else inner, [last]])


def royston_parmar(
    knots: Iterable[float] | None = None, *, k: int = 2, scale: str = "hazard", bknots: Iterable[float] | None = None
) -> Hazard:
    """A natural cubic spline in log s for the log cumulative hazard, the log odds or the probit, as in flexsurvspline.

    Args:
        knots: The logarithms of the times of the inner knots.
        k: Without `knots`, their number. They lie at even quantiles of the log times of the events.
        scale: `"hazard"`, `"odds"` or `"normal"`.
        bknots: The logarithms of the two boundary knots. By default those of the first and the last event.
    """
    one_of("scale", scale, SCALES, ModelError)
    inner, ends = (None if given is None else plain_times("knots", given) for given in (knots, bknots))
    if (inner is not None and inner.ndim != 1) or (ends is not None and ends.shape != (2,)):
        raise ModelError("knots must be a list of log times, and bknots two. For a number of inner knots, write k=.")
    if inner is not None and ends is not None:
        return _placed(scale, np.concatenate([ends[:1], inner, ends[1:]]))
    k = whole_number("k", k, 0) if inner is None else len(inner)
    return Unplaced(functools.partial(_placed, scale), functools.partial(_from_events, inner, k, ends), k + 2)
