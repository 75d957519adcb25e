"""A likelihood less a penalty."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.runtime import Array, PyTree, pytree, static


@pytree
class Penalised(Likelihood):
    """The penalty adds to J, but not to the variance of the score: it is not random."""

    inner: Likelihood
    penalty: Callable[[Array], Array]
    # d coef / dx
    slope: Callable[[Array], Array] = static()

    def collapse(self, weights: Array, counts: Array) -> PyTree:
        return self.inner.collapse(weights, counts)

    def value(self, x: Array, totals: PyTree) -> Array:
        return self.inner.value(x, totals) - self.penalty(x)

    def error(self, x: Array, totals: PyTree) -> Array:
        return self.inner.error(x, totals)

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        return self.inner.audit(x, totals, rows)

    @property
    def width(self) -> int:
        return self.inner.width

    @property
    def is_collapsed(self) -> bool:
        return self.inner.is_collapsed

    @property
    def core(self) -> Likelihood:
        return self.inner.core

    def for_resampling(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.for_resampling())

    @property
    def has_pilot(self) -> bool:
        return self.inner.has_pilot

    def with_pilot(self, x: Array) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_pilot(x))

    def variance_at_model(self, x: Array, units: Units) -> Array:
        variance = self.inner.variance_at_model(x, units)
        if variance is not None:
            return variance
        # Minus the Hessian on the user's scale. The data's own score is not 0 here, so the scale matters.
        totals, (slope, bend) = self.totals(units), jax.jvp(self.slope, (x,), (jnp.ones_like(x),))
        return self.inner.jacobian(x, totals) + jnp.diag(self.inner.score(x, totals) * bend / slope)

    def scores(self, x: Array, units: Units) -> Array:
        return self.inner.scores(x, units)
