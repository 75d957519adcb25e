"""The logarithm of a hazard, taken factor by factor.

`log(k / b * (s / b) ** (k - 1))` is evaluated as `log k − log b + (k − 1)(log s − log b)`. That neither
overflows nor underflows far from the maximum, and it is over ten times faster: `pow` is slow, and `log s`
is the same for every replicate.

Positive parameters are exponentials, and so is the time of an accelerated model. Their products, ratios and powers
are taken in the exponent everywhere, since each alone may overflow where `s / scale` does not.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.jaxprs import alone, is_literal
from jaxsurv.support.runtime import Array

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


class Reading:
    """A jaxpr, run on some arguments. What is not asked for is dead code, which JAX drops."""

    def __init__(self, jaxpr: Any, arguments: Sequence[Array]) -> None:
        self.output, self.outputs = jaxpr.outvars[0], jaxpr.outvars
        self.makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
        self.values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
        self.exponents: dict[Any, Array] = {}
        self.factors: dict[Any, tuple[Array, Array]] = {}
        for equation in jaxpr.eqns:
            inputs, output = equation.invars, equation.outvars[:1]
            if equation.primitive.name == "log" and self._is_exponential(inputs[0]):
                results = [self.exponents[inputs[0]]]
            elif (exponent := self._exponent(equation)) is not None:
                self.exponents[output[0]], results = exponent, [jnp.exp(exponent)]
            else:
                results = alone(jaxpr, equation)(*map(self._value, inputs))
            self.values.update(zip(equation.outvars, results, strict=True))

    def _value(self, atom: Any) -> Array:
        return atom.val if is_literal(atom) else self.values[atom]

    def _is_exponential(self, atom: Any) -> bool:
        return not is_literal(atom) and atom in self.exponents

    def _power(self, equation: Any) -> Array:
        name = equation.primitive.name
        power = self._value(equation.invars[1]) if name == "pow" else equation.params.get("y", _POWERS[name])
        return jnp.asarray(power, equation.outvars[0].aval.dtype)

    def _exponent(self, equation: Any) -> Array | None:
        """The logarithm of an equation's result, if that is made of real exponentials alone."""
        name, inputs = equation.primitive.name, equation.invars
        if name == "exp" and jnp.issubdtype(inputs[0].aval.dtype, np.floating):
            return self._value(inputs[0])
        if name in _PRODUCTS and all(map(self._is_exponential, inputs)):
            first, second = (self.exponents[atom] for atom in inputs)
            return first + second if name == "mul" else first - second
        if name in _POWERS and self._is_exponential(inputs[0]):
            return self._power(equation) * self.exponents[inputs[0]]
        return None

    def _factor(self, atom: Any) -> tuple[Array, Array]:
        """`_log_and_sign` of a scalar."""
        dtype = self.output.aval.dtype
        if self._is_exponential(atom):
            return jnp.asarray(self.exponents[atom], dtype), jnp.ones((), dtype)
        if is_literal(atom) or atom not in self.makers or atom.aval.dtype != dtype:
            return _log_and_sign(jnp.asarray(self._value(atom), dtype))
        if atom not in self.factors:
            self.factors[atom] = self._by_rule(atom, self.makers[atom])
        return self.factors[atom]

    def _by_rule(self, atom: Any, equation: Any) -> tuple[Array, Array]:
        name, inputs = equation.primitive.name, equation.invars
        if name == "convert_element_type":
            return self._factor(inputs[0])
        if name in _PRODUCTS:
            (a, a_sign), (b, b_sign) = map(self._factor, inputs)
            return (a + b, a_sign * b_sign) if name == "mul" else (a - b, a_sign / b_sign)
        if name in _POWERS:
            (size, sign), power = self._factor(inputs[0]), self._power(equation)
            return power * size, _power_sign(sign, power)
        return _log_and_sign(self._value(atom))

    def results(self) -> list[Array]:
        """The function's values."""
        return [*map(self._value, self.outputs)]

    def logarithm(self) -> Array:
        """That of the first, which is a scalar: minus infinity at 0, and NaN below."""
        size, sign = self._factor(self.output)
        return jnp.where(sign == 1, size, jnp.where(sign == 0, -np.inf, jnp.where(sign > 0, np.inf, np.nan)))
