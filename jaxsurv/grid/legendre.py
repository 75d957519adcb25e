"""Polynomials on one panel, mapped to [-1, 1]: values at the Gauss-Legendre nodes, and Chebyshev series."""

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxsurv.support.arrays import stretches, take
from jaxsurv.support.runtime import Array, namespace

ORDER = 16
NODES, WEIGHTS = legendre.leggauss(ORDER)

# `values @ SERIES` are the coefficients of the interpolant. They have one more degree than it needs, so that
# `values @ INTEGRAL`, those of its integral from -1, share a basis with them.
SERIES = np.pad(np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1)).T, ((0, 0), (0, 1)))
INTEGRAL = chebyshev.chebint(SERIES[:, :-1], lbnd=-1, axis=1)

# The last two Legendre coefficients, one odd and one even, measure what the interpolant misses.
LAST = np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T[:, -2:].copy()
SUMMARIES = np.column_stack([WEIGHTS, LAST])


def basis(x: Array, axis: int = -1, factor: Array = 1) -> Array:
    """The polynomials of degree 0 to `ORDER` at an array x, along a new axis; times a factor shaped like x."""
    if namespace(x, factor) is not np:
        # Each round doubles the degree. Term by term, XLA would make a kernel for each.
        terms = jnp.stack([jnp.ones_like(x), x])
        while len(terms) <= ORDER:
            terms = jnp.concatenate([terms, 2 * terms[-1] * terms[1:] - terms[-2::-1]])
        return jnp.moveaxis(terms * factor, 0, axis)
    axis %= x.ndim + 1
    result = np.empty((*x.shape[:axis], ORDER + 1, *x.shape[axis:]), x.dtype)
    by_degree = np.moveaxis(result, axis, 0)
    for part in stretches(len(x), max(x[:1].size // 2, 1)) if x.ndim > 1 else [slice(None)]:
        twice, own = 2 * x[part], np.empty((ORDER + 1, *x[part].shape), x.dtype) if axis else result[:, part]
        own[0] = factor[part] if np.ndim(factor) else factor
        earlier, current = own[0], np.multiply(own[0], x[part], out=own[1])
        for following in own[2:]:
            earlier, current = current, np.subtract(np.multiply(twice, current, following), earlier, following)
        if axis:
            by_degree[:, part] = own
    return result


def evaluate(series: Array, chosen: Array, x: Array) -> Array:
    """For each x one of some series, which have their coefficients along the last axis, by Clenshaw's recurrence."""
    # Taken one degree at a time, the coefficients have a gradient that is three times as fast.
    series = series.reshape(-1, ORDER + 1)
    twice, current, previous = 2 * x, take(series[:, ORDER], chosen), 0.0
    for k in range(ORDER - 1, 0, -1):
        current, previous = take(series[:, k], chosen) + twice * current - previous, current
    return take(series[:, 0], chosen) + x * current - previous
