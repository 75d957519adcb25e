"""The classical parametric families. Each has a function for its log hazard and cumulative hazard together."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsurv.families.family import Family, FromLaw, Pair, Sketch
from jaxsurv.models.hazard import Hazard
from jaxsurv.support.elementary import exp_remainder, normal_tail, softplus
from jaxsurv.support.runtime import Array
from jaxsurv.support.tails import log_gamma_tail, logit_beta_tail


@functools.cache
def _family(
    title: str, law: Callable[..., Pair], rule: Callable[[Sketch], list[Any]], names: str, free: str = ""
) -> Family:
    init = {key: float(key not in free.split()) for key in names.split()}
    recipe = {"make": law.__name__.removeprefix("_")}
    return FromLaw(title, recipe, law, init, rule, positive=[key for key in init if init[key]])


def _in_log_time(standard: Pair, s: Array, sigma: Array) -> Pair:
    """From the law of (log s − μ) / σ to that of s."""
    return standard[0] - jnp.log(sigma) - jnp.log(s), standard[1]


def _exponential(s: Array, rate: Array) -> Pair:
    return jnp.log(rate), rate * s


def _exponential_start(data: Sketch) -> list[Any]:
    return [(data.rate,)]


def exponential() -> Hazard:
    """α = rate."""
    return _family("Exponential", _exponential, _exponential_start, "rate")


def _weibull(s: Array, shape: Array, scale: Array) -> Pair:
    w = shape * (jnp.log(s) - jnp.log(scale))
    return jnp.log(shape) - jnp.log(s) + w, jnp.exp(w)


def _weibull_start(data: Sketch) -> list[Any]:
    shape, location = data.weibull
    return [(shape, data.xp.exp(location))]


def weibull() -> Hazard:
    """α = shape / scale × (s / scale)^(shape − 1)."""
    return _family("Weibull", _weibull, _weibull_start, "shape scale")


def _gompertz(s: Array, shape: Array, rate: Array) -> Pair:
    y = shape * s
    small = abs(y) < 0.25
    growth = jnp.where(small, 1 + y * exp_remainder(jnp.where(small, y, 0)), jnp.expm1(y) / jnp.where(small, 1, y))
    return jnp.log(rate) + y, rate * s * growth


def _gompertz_start(data: Sketch) -> list[Any]:
    return [(0 * data.rate, data.rate)]


def gompertz() -> Hazard:
    """α = rate × exp(shape × s). With a negative shape, some never have the event."""
    return _family("Gompertz", _gompertz, _gompertz_start, "shape rate", free="shape")


def _gompertz_makeham(s: Array, shape: Array, rate: Array, constant: Array) -> Pair:
    log_hazard, cumulative = _gompertz(s, shape, rate)
    return jnp.log(constant) + softplus(log_hazard - jnp.log(constant)), cumulative + constant * s


def _makeham_start(data: Sketch) -> list[Any]:
    # At a shape of 0 the two terms are one, so a search cannot cross it. It starts from each side.
    xp, last = data.xp, data.time.max()
    size = 1 / xp.maximum(data.moments(data.time)[1], last / 30)
    shapes = [sign * xp.where(data.weibull[0] > 1, size, -size) for sign in (1, -1)]
    return [(k, data.level(lambda t, k=k: xp.expm1(k * t) / k) / 2, data.rate / 2) for k in shapes]  # type: ignore[misc]


def gompertz_makeham() -> Hazard:
    """α = rate × exp(shape × s) + constant."""
    return _family("Gompertz-Makeham", _gompertz_makeham, _makeham_start, "shape rate constant", free="shape")


def _lognormal(s: Array, meanlog: Array, sdlog: Array) -> Pair:
    return _in_log_time(normal_tail((jnp.log(s) - meanlog) / sdlog), s, sdlog)


def _lognormal_start(data: Sketch) -> list[Any]:
    shape, location = data.weibull
    return [(location - 0.4 / shape, 1.3 / shape)]


def lognormal() -> Hazard:
    """The log lifetime is normal, with mean meanlog and standard deviation sdlog."""
    return _family("Log-normal", _lognormal, _lognormal_start, "meanlog sdlog", free="meanlog")


def _loglogistic(s: Array, shape: Array, scale: Array) -> Pair:
    w = shape * (jnp.log(s) - jnp.log(scale))
    return jnp.log(shape) - jnp.log(s) - softplus(-w), softplus(w)


def loglogistic() -> Hazard:
    """Survival is 1 / (1 + (s / scale)^shape)."""
    return _family("Log-logistic", _loglogistic, _weibull_start, "shape scale")


def _gamma(s: Array, shape: Array, rate: Array) -> Pair:
    Q = 1 / jnp.sqrt(shape)
    return _in_log_time(log_gamma_tail((jnp.log(s) + jnp.log(rate) - jnp.log(shape)) / Q, Q), s, Q)


def _gamma_start(data: Sketch) -> list[Any]:
    k, location = data.weibull
    shape = k * data.xp.maximum(k, 1) ** 0.7
    return [(shape, data.xp.minimum(shape * data.xp.exp(-location), shape * data.rate))]


def gamma() -> Hazard:
    """The lifetime is gamma, with a shape and a rate."""
    return _family("Gamma", _gamma, _gamma_start, "shape rate")


def _gengamma(s: Array, mu: Array, sigma: Array, Q: Array) -> Pair:
    return _in_log_time(log_gamma_tail((jnp.log(s) - mu) / sigma, Q), s, sigma)


def _gengamma_start(data: Sketch) -> list[Any]:
    shape, location = data.weibull
    return [(location - 0.2 / shape, 1.2 / shape, 0.5)]


def gengamma() -> Hazard:
    """Prentice's (1974) generalised gamma: Weibull at Q = 1, log-normal at Q = 0, and gamma at Q = sigma."""
    return _family("Generalised gamma", _gengamma, _gengamma_start, "mu sigma Q", free="mu Q")


def _genf(s: Array, mu: Array, sigma: Array, Q: Array, P: Array) -> Pair:
    delta = jnp.sqrt(Q * Q + 2 * P)
    # δ + Q and δ − Q, of which the smaller would cancel. Their product is 2P.
    larger = delta + jnp.where(Q > 0, Q, -Q)
    plus, minus = (jnp.where(positive, larger, 2 * P / larger) for positive in (Q > 0, Q <= 0))
    standard = logit_beta_tail(delta * (jnp.log(s) - mu) / sigma, 2 / (delta * plus), 2 / (delta * minus))
    return _in_log_time(standard, s, sigma / delta)


def _genf_start(data: Sketch) -> list[Any]:
    return [(*start, 1.0) for start in _gengamma_start(data)]


def genf() -> Hazard:
    """Prentice's (1975) generalised F: generalised gamma as P falls to 0, and log-logistic at Q = 0, P = 1."""
    return _family("Generalised F", _genf, _genf_start, "mu sigma Q P", free="mu Q")
