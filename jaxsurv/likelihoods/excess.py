"""The events' terms under relative survival, where the model is the excess over a known background hazard."""

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.weighted import Hazards
from jaxsurv.runtime import Array, pytree


@pytree
class ExcessEvents(Likelihood):
    """Σ weight × log(background + α). The background's own integral is a constant, and is left out."""

    hazards: Hazards
    rows: Rows

    @property
    def width(self) -> int:
        return 4 * len(self.rows.time)

    def collapse(self, weights: Array, counts: Array) -> Array:
        return weights

    def terms(self, x: Array) -> Array:
        """Each row's log-likelihood."""
        rows, background = self.rows, jnp.asarray(self.rows.background)
        excess = jax.vmap(self.hazards.log_hazard, (None, 0, 0))(x, rows.time, rows.subjects)
        both = jnp.logaddexp(jnp.log(jnp.where(background > 0, background, 1)), excess)
        return jnp.where(rows.live, jnp.where(background > 0, both, excess), 0)

    def value(self, x: Array, totals: Array) -> Array:
        return totals @ self.terms(x)

    def scores(self, x: Array, units: Units) -> Array:
        return self._forward(lambda x: (self.terms(x),), x)[1]

    def error(self, x: Array, totals: Array) -> Array:
        return jnp.zeros((), x.dtype)
