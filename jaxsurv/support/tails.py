"""Tails of the log-gamma and logit-beta laws, differentiable to any order in every argument.

JAX's incomplete gamma and beta functions lack these derivatives. Both densities are log-concave with their
mode at 0, so the tail away from the mode is one Gauss rule over the range in which the density falls by a
fixed factor. The rule's nodes carry no derivative, which leaves the derivatives under the integral.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.elementary import LOG_ROOT_TWO_PI, exp_remainder, stirling_error
from jaxsurv.support.runtime import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(56)
# How far the log density falls over the range of the rule.
_FALL = 42.0


def _tail(
    fall: Callable[..., Array], w: Array, shape: tuple[Array, ...], log_density: Array, feature: Array
) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard at w.

    `fall(v, w, *shape)` is how far the log density falls from w to w + v. `feature` is the length over which
    it bends; beyond that the nodes spread out.
    """
    side = jnp.where(w < 0, -1, 1)
    fixed, feature = jax.lax.stop_gradient(((w, *shape), feature))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        short = fall(side * jnp.exp(middle), *fixed) < _FALL
        return jnp.where(short, middle, low), jnp.where(short, high, middle)

    zero = jnp.zeros_like(fixed[0])
    reach = jnp.exp(jax.lax.fori_loop(0, 14, halve, (zero + 0.95 * np.log(jnp.finfo(zero.dtype).tiny), zero + 40))[1])
    bend = jnp.minimum(feature, 100 * reach)
    span = jnp.log1p(reach / bend)
    grown = jnp.expm1(span * ((_NODES + 1) / 2).astype(zero.dtype))
    density = jnp.exp(-fall(side * bend * grown, w, *shape))
    # As a product with the weights, the sum is six times as fast under XLA.
    log_ratio = jnp.log(jnp.dot(density * (1 + grown), _WEIGHTS.astype(zero.dtype), precision="highest")) + jnp.log(
        bend * span / 2
    )
    below = -jnp.log1p(-jnp.exp(jnp.where(w < 0, log_density + log_ratio, -1)))
    return jnp.where(w < 0, log_density + below, -log_ratio), jnp.where(w < 0, below, -log_density - log_ratio)


def _gamma_fall(v: Array, w: Array, Q: Array) -> Array:
    remainder = exp_remainder(Q * v)
    return v * w * (1 + Q * w * exp_remainder(Q * w)) * (1 + Q * v * remainder) + v * v * remainder


def log_gamma_tail(w: Array, Q: Array) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard of log(Q² G) / Q, where G is gamma with shape 1/Q².

    It is the standard normal at Q = 0, and smooth there.
    """
    # Beyond this the density's exponent would overflow, and the density itself is long since 0.
    limit = 0.45 * np.log(jnp.finfo(jnp.result_type(w)).max)
    w = jnp.where((Q * w > limit) & (w < 0), limit / jnp.where(Q == 0, 1, Q), w)
    log_density = -w * w * exp_remainder(Q * w) - LOG_ROOT_TWO_PI - stirling_error(Q * Q)
    return _tail(_gamma_fall, w, (Q,), log_density, 4 / abs(Q))


def _bernoulli_cumulant(y: Array, p: Array, q: Array) -> Array:
    """log E exp(y (B − p)) for B Bernoulli. q is 1 − p, given apart so that neither loses digits."""
    small = abs(y) < 30
    near = jnp.where(small, y, 0)
    excess = p * q * near * near * (p * exp_remainder(-p * near) + q * exp_remainder(q * near))
    log_p, log_q = (jnp.where(a < 0.5, jnp.log(a), jnp.log1p(-jnp.where(a < 0.5, 0, b))) for a, b in ((p, q), (q, p)))
    return jnp.where(small, jnp.log1p(excess), jnp.logaddexp(log_q - p * y, log_p + q * y))


def _beta_fall(v: Array, y: Array, total: Array, p: Array, q: Array) -> Array:
    return total * (_bernoulli_cumulant(y + v, p, q) - _bernoulli_cumulant(y, p, q))


def logit_beta_tail(y: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard of logit(B) − log(a / b), where B is beta(a, b)."""
    total, p, q = a + b, a / (a + b), b / (a + b)
    errors = stirling_error(1 / jnp.stack([total, a, b]))
    level = jnp.log(a * q) / 2 - LOG_ROOT_TWO_PI + errors[0] - errors[1] - errors[2]
    return _tail(_beta_fall, y, (total, p, q), level - total * _bernoulli_cumulant(y, p, q), jnp.full_like(y, 4))
