"""Cox's partial likelihood with a weight on each event time."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Units
from jaxsurv.likelihoods.partial import Partial, Totals
from jaxsurv.likelihoods.weighting import Weighted
from jaxsurv.support.arrays import take
from jaxsurv.support.runtime import Array, pytree


@pytree
class WeightedPartial(Weighted):
    """Σ δ W(t) {η − log Σ Y exp(η)}."""

    partial: Partial

    @property
    def width(self) -> int:
        return 2 * self.partial.width

    @property
    def core(self) -> Partial:
        return self.partial

    def for_resampling(self) -> Self:
        return dataclasses.replace(self, partial=self.partial.for_resampling())

    def collapse(self, weights: Array, counts: Array) -> tuple[Totals, Array]:
        return self.partial.collapse(weights, counts), self.weighting.steps(weights)

    def value(self, x: Array, totals: tuple[Totals, Array], power: int = 1) -> Array:
        (plain, steps), ordering = totals, self.partial.ordering
        at_event = take(self.partial.scored, ordering.closing)
        smooth = self.weighting.weight.smooth(jnp.where(at_event, ordering.time, ordering.time.max()))
        return (steps * smooth) ** power @ self.partial.terms(x, plain)

    def error(self, x: Array, totals: tuple[Totals, Array]) -> Array:
        return self.partial.error(x, totals[0])

    def variance_at_model(self, x: Array, units: Units) -> Array:
        totals = self.totals(units)
        return -self._forward(lambda x: (jax.grad(self.value)(x, totals, 2),), x)[1]
