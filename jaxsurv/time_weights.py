"""Weights on time, for `fit(..., time_weight=)`: the W_n(s) of (5.1).

A weight chooses which least false parameter a wrong model estimates. Weights multiply with `*`. Those that
are estimated from the data are estimated within each stratum, and again in each bootstrap replicate.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsurv.data.columns import plain_times
from jaxsurv.models.time_weight import TimeWeight, as_time_weight
from jaxsurv.support.errors import ModelError
from jaxsurv.support.kernels import Kernel, kernel_named
from jaxsurv.support.runtime import Array, Floats

__all__ = ["TimeWeight", "function", "inverse_at_risk", "inverse_censoring", "kernel", "window"]


def inverse_censoring() -> TimeWeight:
    """1 / Ĝ[s, ∞), from the Kaplan-Meier estimate for censoring. The target no longer depends on the censoring."""
    return TimeWeight("inverse censoring", estimated=("censoring",), recipe=(("inverse_censoring",),))


def inverse_at_risk() -> TimeWeight:
    """n / Y(s). Every moment up to the horizon counts alike, however few are at risk."""
    return TimeWeight("inverse at risk", estimated=("at_risk",), recipe=(("inverse_at_risk",),))


def _window(limits: Floats, s: Array) -> Array:
    return ((s > limits) == np.array([True, False])).all()


def window(a: float, b: float) -> TimeWeight:
    """1 on (a, b] and 0 elsewhere. `b` may be infinite."""
    a, b = float(plain_times("a", a)), float(plain_times("b", b))
    if not 0 <= a < b:
        raise ModelError(f"A window needs 0 <= a < b, not a = {a} and b = {b}.")
    # Numbers held in an array are inputs of the compiled program, so a new window compiles nothing.
    limits = np.array([a, b], float)
    recipe = (("window", *limits.tolist()),)
    return TimeWeight(f"window ({a:g}, {b:g}]", (functools.partial(_window, limits),), (), (a, b), recipe)


def _kernel(shape: Kernel, numbers: Floats, s: Array) -> Array:
    return shape(s, *(numbers + 0 * s)) / shape.inside(0.0)


def kernel(centre: float, bandwidth: float, kernel: str = "epanechnikov") -> TimeWeight:
    """A kernel with a peak of 1 at `centre`.

    Args:
        centre: Its middle.
        bandwidth: Half its width, or for `"gaussian"` its standard deviation.
        kernel: `"epanechnikov"`, `"biweight"`, `"triangular"`, `"uniform"` or `"gaussian"`.
    """
    centre, bandwidth = float(plain_times("centre", centre)), float(plain_times("bandwidth", bandwidth))
    if not (0 <= centre < np.inf and 0 < bandwidth < np.inf):
        raise ModelError(f"A kernel needs a time as its centre and a positive bandwidth, not {centre} and {bandwidth}.")
    shape, numbers = kernel_named(kernel), np.array([centre, bandwidth], float)
    recipe = (("kernel", *numbers.tolist(), kernel),)
    title, breaks = (
        f"{kernel} kernel at {centre:g}, bandwidth {bandwidth:g}",
        [centre + k * bandwidth for k in shape.kinks],
    )
    return TimeWeight(title, (functools.partial(_kernel, shape, numbers),), (), tuple(breaks), recipe)


def function(fn: Callable[..., Any], *, breaks: Iterable[float] = ()) -> TimeWeight:
    """Any function that is not negative. Without breaks, `fn` itself can be passed as the weight.

    Args:
        fn: `fn(s)`; or `fn(s, theta)` for a weight that depends on the estimate, which then solves the
            estimating equation with its own weight.
        breaks: Times at which it jumps or has a kink. `fit` finds jumps without this.
    """
    return TimeWeight("a function", as_time_weight(fn).functions, (), tuple(plain_times("breaks", breaks).tolist()))
