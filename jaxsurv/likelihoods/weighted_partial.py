"""Cox's partial likelihood with a weight on each event time."""

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Units
from jaxsurv.likelihoods.likelihood import Likelihood, forward
from jaxsurv.likelihoods.partial import Partial, Totals
from jaxsurv.likelihoods.weighting import Weighting
from jaxsurv.support.arrays import take
from jaxsurv.support.programs import from_host
from jaxsurv.support.runtime import Array, pytree


@pytree
class WeightedPartial(Likelihood):
    """Σ δ W(t) {η − log Σ Y exp(η)}."""

    weighting: Weighting
    partial: Partial

    @property
    def width(self) -> int:
        return 2 * self.partial.width

    @from_host
    def collapse(self, units: Units) -> tuple[Totals, Array]:
        return self.partial.collapse(units), self.weighting.steps(units.case_weights)

    def value(self, x: Array, totals: tuple[Totals, Array], power: int = 1) -> Array:
        (plain, steps), ordering = totals, self.partial.ordering
        at_event = take(self.partial.scored, ordering.closing)
        smooth = self.weighting.weight.smooth(jnp.where(at_event, ordering.time, ordering.time.max()))
        return (steps * smooth) ** power @ self.partial.terms(x, plain)

    def error(self, x: Array, totals: tuple[Totals, Array]) -> Array:
        return self.partial.error(x, totals[0])

    @from_host
    def variance_at_model(self, x: Array, units: Units) -> Array:
        totals = self.collapse(units)
        return -forward(lambda x: (jax.grad(self.value)(x, totals, 2),), x, self.width)[1]
