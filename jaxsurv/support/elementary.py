"""Small functions that stay accurate, with all their derivatives, where the obvious formula does not."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from jaxsurv.support.runtime import Array

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)


def polynomial(coefficients: list[float] | tuple[float, ...], x: Array) -> Array:
    """With the constant term first."""
    result: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def exp_remainder(y: Array) -> Array:
    """(exp(y) − 1 − y) / y², which is 1/2 at 0."""
    small = abs(y) < 0.25
    near, far = jnp.where(small, y, 0), jnp.where(small, 1, y)
    series = polynomial([1 / math.factorial(k) for k in range(2, 14)], near)
    return jnp.where(small, series, (jnp.exp(far) - 1 - far) / far / far)


def stirling_series(r: Array) -> Array:
    """`stirling_error`, for r up to 1/8."""
    return r * polynomial(_STIRLING, r * r)


def stirling_error(r: Array) -> Array:
    """log Γ(a) less Stirling's approximation, as a function of r = 1/a that is smooth at 0."""
    small = r < 1 / 8
    far = jnp.where(small, 1, r)
    # Γ(a + 8) is within reach of the series, and the recurrence leads back from there.
    product = math.prod((1 + k * far) / (1 + 8 * far) for k in range(1, 8))
    shift = (1 / far + 0.5) * jnp.log1p(8 * far) - 8 - jnp.log(product)
    return stirling_series(jnp.where(small, r, far / (1 + 8 * far))) + jnp.where(small, 0, shift)


def softplus(y: Array) -> Array:
    """log(1 + exp(y))."""
    size = jnp.where(y > 0, y, -y)
    return jnp.where(y > 0, y, 0) + jnp.log1p(jnp.exp(-size))


@jax.custom_jvp
def normal_tail(z: Array) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard of the standard normal. It takes one logarithm, as those are slow."""
    is_far, exponent = z > (12 if jnp.result_type(z) == np.float64 else 6), z * z / 2 + LOG_ROOT_TWO_PI
    mills = polynomial([(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(15)], 1 / (z * z)) / z
    lesser = erfc(abs(z) / math.sqrt(2)) / 2
    argument = jnp.where(is_far, mills, jnp.where(z > 0, lesser, 1 - lesser))
    # What rounding took from 1 − lesser is put back.
    found = -jnp.log(argument) + jnp.where(z > 0, 0, (argument - 1 + lesser) / argument)
    return jnp.where(is_far, found, found - exponent), jnp.where(is_far, found + exponent, found)


@normal_tail.defjvp
def _normal_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (z,), (log_hazard, cumulative) = primals, normal_tail(*primals)
    is_far, hazard = z > (200 if jnp.result_type(z) == np.float64 else 10), jnp.exp(log_hazard)
    r = 1 / jnp.where(is_far, z, 1)
    excess = jnp.where(is_far, r * polynomial((1, -2, 10, -74), r * r), hazard - z)
    return (log_hazard, cumulative), (excess * tangents[0], hazard * tangents[0])
