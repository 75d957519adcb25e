"""Special functions for hazards, with the derivatives that JAX's own lack. They follow the caller's precision."""

from typing import Any

import jax.numpy as jnp

from jaxsurv.support.runtime import Array
from jaxsurv.support.tails import log_gamma_tail, logit_beta_tail

__all__ = ["log_betainc", "log_gammaincc"]


def log_gammaincc(a: Any, x: Any) -> Array:
    """The logarithm of the upper regularised incomplete gamma function, for a > 0 and x ≥ 0."""

    def one(a: Array, x: Array) -> Array:
        w = jnp.log(jnp.where(x == 0, a, x) / a) * jnp.sqrt(a)
        return jnp.where(x == 0, 0, -log_gamma_tail(w, 1 / jnp.sqrt(a))[1])

    return jnp.vectorize(one)(jnp.asarray(a, float), jnp.asarray(x, float))


def log_betainc(a: Any, b: Any, x: Any) -> Array:
    """The logarithm of the regularised incomplete beta function, for a > 0, b > 0 and 0 ≤ x ≤ 1."""

    def one(a: Array, b: Array, x: Array) -> Array:
        at_end = (x == 0) | (x == 1)
        inner = jnp.where(at_end, 0.5, x)
        y = jnp.log1p(-inner) - jnp.log(inner) + jnp.log(a / b)
        return jnp.where(at_end, jnp.where(x == 0, -jnp.inf, 0), -logit_beta_tail(y, b, a)[1])

    return jnp.vectorize(one)(*(jnp.asarray(value, float) for value in (a, b, x)))
