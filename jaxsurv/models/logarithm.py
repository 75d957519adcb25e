"""The logarithm of a hazard, taken factor by factor.

`log(k / b * (s / b) ** (k - 1))` is evaluated as `log k − log b + (k − 1)(log s − log b)`. That neither
overflows nor underflows far from the maximum, and it is over ten times faster: `pow` is slow, and `log s`
is the same for every replicate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsurv.models.tracing import open_jaxpr, run
from jaxsurv.runtime import Array

_PRODUCTS = {"mul", "div"}
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2.0, "integer_pow": None, "pow": None}


def _log_and_sign(value: Array) -> tuple[Array, Array]:
    """log |value|, which is left finite at 0, and the sign."""
    size = jnp.where(value == 0, 1, jnp.abs(value))
    fixed = jax.lax.stop_gradient(size)
    # The series is 0 and carries the derivatives. Those of `log` itself would square a tiny value.
    r = jnp.where(jnp.isinf(fixed), 0, (size - fixed) / fixed)
    return jnp.log(fixed) + r * (1 - r * (1 / 2 - r * (1 / 3 - r / 4))), jnp.sign(jax.lax.stop_gradient(value))


def _power_sign(sign: Array, exponent: Array) -> Array:
    exponent = jax.lax.stop_gradient(exponent)
    negative = jnp.where(exponent == jnp.floor(exponent), 1 - 2 * (exponent % 2), np.nan)
    zero = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, np.inf))
    return jnp.where(sign < 0, negative, jnp.where(sign == 0, zero, sign))


def logarithm_of(function: Callable[..., Array], *arguments: Array) -> Array:
    """log(function(*arguments)) for a scalar function: minus infinity at 0, and NaN below."""
    jaxpr, constants = open_jaxpr(function, *arguments)
    dtype = arguments[0].dtype
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
    scalars = [v for v in (*jaxpr.invars, *makers) if not isinstance(v, core.DropVar) and v.aval.shape == ()]
    # The values that the rules below do not ask for are dead code, which JAX drops.
    values = dict(zip(scalars, run(jaxpr.replace(outvars=scalars), *constants, *arguments), strict=True))
    known: dict[Any, tuple[Array, Array]] = {}

    def value(atom: Any) -> Array:
        return jnp.asarray(atom.val if isinstance(atom, core.Literal) else values[atom], dtype)

    def factor(atom: Any) -> tuple[Array, Array]:
        if isinstance(atom, core.Literal) or atom not in makers or atom.aval.dtype != dtype:
            return _log_and_sign(value(atom))
        if atom not in known:
            known[atom] = by_rule(atom, makers[atom])
        return known[atom]

    def by_rule(atom: Any, equation: Any) -> tuple[Array, Array]:
        name, inputs = equation.primitive.name, equation.invars
        if name == "convert_element_type":
            return factor(inputs[0])
        if name == "exp":
            return value(inputs[0]), jnp.ones((), dtype)
        if name in _PRODUCTS:
            (a, a_sign), (b, b_sign) = map(factor, inputs)
            return (a + b, a_sign * b_sign) if name == "mul" else (a - b, a_sign / b_sign)
        if name in _POWERS:
            exponent = (
                value(inputs[1]) if name == "pow" else jnp.asarray(equation.params.get("y", _POWERS[name]), dtype)
            )
            size, sign = factor(inputs[0])
            return exponent * size, _power_sign(sign, exponent)
        return _log_and_sign(value(atom))

    size, sign = factor(jaxpr.outvars[0])
    return jnp.where(sign == 1, size, jnp.where(sign == 0, -np.inf, jnp.where(sign > 0, np.inf, np.nan)))
