"""The events' terms under relative survival, where the model is the excess over a known background hazard."""

import jax
import jax.numpy as jnp

from jaxsurv.likelihoods.termwise import Termwise
from jaxsurv.support.runtime import Array, pytree


@pytree
class ExcessEvents(Termwise):
    """Σ weight × log(background + α). The background's own integral is a constant, and is left out."""

    @property
    def width(self) -> int:
        return 4 * len(self.rows.time)

    def terms(self, x: Array) -> Array:
        rows, background = self.rows, jnp.asarray(self.rows.background)
        excess = jax.vmap(self.hazards.log_hazard, (None, 0, 0))(x, rows.time, rows.subjects)
        both = jnp.logaddexp(jnp.log(jnp.where(background > 0, background, 1)), excess)
        return jnp.where(rows.live, jnp.where(background > 0, both, excess), 0)

    def error(self, x: Array, totals: Array) -> Array:
        return jnp.zeros((), x.dtype)
