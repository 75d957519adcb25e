"""`Baselines`: a user's hazard, with a set of parameters for each stratum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.arrays import in_chunks, take
from jaxsurv.support.programs import Tuning, bind
from jaxsurv.support.runtime import Array, Floats, pytree, static
from jaxsurv.tracing.traced import Traced

NODES_AT_ONCE = 128


@pytree
class Baselines:
    """A user's hazard, with a set of parameters for each stratum.

    Attributes:
        log_hazard: log α(s, x, z), in one stratum's free coordinates.
        cumulative: A(t, x, z), if there is a closed form.
        index: Where each stratum's parameters lie among all, as (strata, parameters).
        trusted: Whether the closed form is the library's own, and needs no check.
    """

    log_hazard: Traced
    cumulative: Traced | None
    index: Array
    trusted: bool = static(default=False)

    def own(self, x: Array, stratum: Array) -> Array:
        """One stratum's parameters."""
        return x[: self.index.shape[1]] if len(self.index) == 1 else take(x, take(self.index, stratum))

    def at(self, x: Array, s: Array, stratum: Array) -> Array:
        """log α at one time in one stratum, for a hazard that reads no covariates."""
        return self.log_hazard(s, self.own(x, stratum), jnp.zeros(0, x.dtype))

    def closed_form(self, x: Array, t: Array, stratum: Array, z: Array | None = None) -> Array:
        """A at one positive time in one stratum."""
        assert self.cumulative is not None
        return self.cumulative(t, self.own(x, stratum), jnp.zeros(0, x.dtype) if z is None else z)

    def expander(self, times: Floats, needed: Array) -> Callable[[Floats], Floats]:
        """From x to log α, ψ and Dψ on the host, at those rows of (strata, rows, times) that are needed."""
        p, program = self.index.shape[1], bind(_expansion, self.log_hazard, free=2, tuning=Tuning.BRISK)
        plan = []
        for k in np.flatnonzero(needed.any(axis=1)):
            flat = times[k, needed[k]].ravel()
            plan.append(
                (k, self.index[k], np.flatnonzero(needed[k]), len(flat), list(in_chunks(flat, NODES_AT_ONCE, flat[0])))
            )

        def expand(x: Floats) -> Floats:
            found = np.zeros((*times.shape, 1 + p + p * p))
            for k, own, rows, count, chunks in plan:
                parts = [program(x[own], chunk) for chunk in chunks]
                whole = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
                found[k, rows] = whole[:count].reshape(-1, *found.shape[2:])
            return found

        return expand

    def on(self, x: Array, times: Array) -> Array:
        """log α at times whose first axis runs over the strata."""
        at = jax.vmap(jax.vmap(self.at, (None, 0, None)), (None, 0, 0))
        return at(x, times.reshape(len(times), -1), jnp.arange(len(times))).reshape(times.shape)


def _expansion_at(log_hazard: Traced, x: Array, s: Array) -> Array:
    def at(x: Array) -> Array:
        return log_hazard(s, x, jnp.zeros(0))

    def pair(first: Array, second: Array) -> tuple[Array, Array, Array]:
        (value, psi), (_, dpsi) = jax.jvp(lambda x: jax.jvp(at, (x,), (first,)), (x,), (second,))
        return value, psi, dpsi

    axes = np.eye(len(x))
    value, psi, dpsi = jax.vmap(jax.vmap(pair, (0, None), (None, 0, 0)), (None, 0), (None, None, 0))(axes, axes)
    return jnp.concatenate([value[None], psi, dpsi.ravel()])


def _expansion(log_hazard: Traced, x: Array, times: Array) -> Array:
    return jax.vmap(_expansion_at, (None, None, 0))(log_hazard, x, times)
