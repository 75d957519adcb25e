"""Polynomials on one panel, mapped to [-1, 1]: nodes, and the matrices between values and coefficients."""

import numpy as np
from numpy.polynomial import legendre

from jaxsurv.runtime import Array, namespace

ORDER = 16
NODES, WEIGHTS = legendre.leggauss(ORDER)

# `values @ SERIES` are the Legendre coefficients of the interpolant. They have one more degree than it
# needs, so that `values @ INTEGRAL`, those of its integral from -1, share a basis with them.
SERIES = np.pad(np.linalg.inv(legendre.legvander(NODES, ORDER - 1)).T, ((0, 0), (0, 1)))
INTEGRAL = legendre.legint(SERIES[:, :-1], lbnd=-1, axis=1)

# The last two coefficients, one odd and one even, measure what the interpolant misses.
LAST = SERIES[:, ORDER - 2 : ORDER]


def basis(x: Array, axis: int = -1) -> Array:
    """The Legendre polynomials of degree 0 to `ORDER` at x, along a new axis."""
    xp = namespace(x)
    terms = [xp.ones_like(x), x]
    for k in range(1, ORDER):
        terms.append((2 * k + 1) / (k + 1) * x * terms[-1] - k / (k + 1) * terms[-2])
    return xp.stack(terms, axis=axis)


def evaluate(coefficients: Array, x: Array) -> Array:
    """A Legendre series with its coefficients along the last axis, by Clenshaw's recurrence."""
    current, previous = coefficients[..., ORDER], 0.0
    for k in range(ORDER - 1, -1, -1):
        step = (2 * k + 1) / (k + 1) * x * current - (k + 1) / (k + 2) * previous
        current, previous = coefficients[..., k] + step, current
    return current
