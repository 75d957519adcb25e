"""The baseline of a solution of Cox's model, as arrays of fixed shapes."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.data.times import TIE
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.support.arrays import running_sum, sum_by
from jaxsurv.support.runtime import Array, nodes_of, pytree, static


@pytree
class Steps:
    """Each stratum's cumulative hazard at covariates of 0, with an entry for each exit and entry of the rows.

    Attributes:
        time: Those times, rising within each stratum.
        increment: The jump at each, which is 0 where there is no event.
        cumulative_hazard: The sum of the stratum's jumps so far.
        strata: The code of each time's stratum, or None.
    """

    time: Array
    increment: Array
    cumulative_hazard: Array
    strata: Array | None
    count: int = static()

    @classmethod
    def of(cls, likelihood: Likelihood, x: Array, rows: Rows) -> Self:
        """From a partial likelihood at its maximum."""
        (partial,) = nodes_of(likelihood, Partial)
        stratum = partial.ordering.stratum
        factor = jnp.exp(-partial.centre @ jnp.append(x, 1))[0 if stratum is None else stratum]
        jumps = (partial.jumps(x, partial.collapse(rows.units)) * factor)[::-1]
        codes = None if stratum is None else stratum[::-1].astype(np.int32)
        return cls(partial.ordering.time[::-1], jumps, running_sum(jumps, codes), codes, rows.strata)

    def at(self, times: Array) -> Array:
        """The cumulative hazard at any times, with a first axis for any strata."""
        times = jnp.asarray(times, self.time.dtype)
        reached = jnp.moveaxis(jnp.where(self.time <= times[..., None] * (1 + TIE), self.increment, 0), -1, 0)
        return reached.sum(axis=0) if self.strata is None else sum_by(reached, self.strata, self.count)
