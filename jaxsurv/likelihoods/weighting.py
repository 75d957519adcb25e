"""A time weight on a set of rows: a step function of the case weights, times a function of time.

The steps are computed in `collapse`, so the derivative in a case weight passes through them. The influence
function thus includes the effect of estimating the weight, which (5.4) leaves out.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.risk_sets import Ordering, RiskSets, censoring_shares
from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood, forward
from jaxsurv.likelihoods.partial import Partial, Totals
from jaxsurv.likelihoods.partial_on_host import risk_sums
from jaxsurv.support.arrays import take
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import from_host
from jaxsurv.support.runtime import Array, pytree, static


@pytree
class Weight:
    """A time weight, traced."""

    known: Callable[[Array], Array] | None  # the factor that is a function of s
    moving: Callable[[Array, Array], Array] | None  # the factor that is a function of s and of the estimate
    pilot: Array | None  # the estimate at which that is evaluated
    piloted: Array  # Whether there is such an estimate yet. Until then the factor is 1.
    breaks: Array  # known jumps and kinks
    estimated: tuple[str, ...] = static()  # the names of the factors that are step functions of the data

    @classmethod
    def constant(cls) -> Self:
        """The weight that is 1 at all times."""
        return cls(None, None, None, np.False_, np.zeros(0), ())

    def with_pilot(self, x: Array) -> Self:
        """With x as the estimate."""
        return self if self.moving is None else dataclasses.replace(self, pilot=x, piloted=np.True_)

    def smooth(self, times: Array) -> Array:
        """The two functions' product at any array of times."""

        def at(s: Array) -> Array:
            value = jnp.ones_like(s) if self.known is None else self.known(s)
            return value if self.moving is None else value * jnp.where(self.piloted, self.moving(s, self.pilot), 1)

        return jax.vmap(at)(times.ravel()).reshape(times.shape)


@pytree
class Weighting:
    """A weight, and the sorted rows from which its steps are estimated."""

    weight: Weight  # the weight
    sets: RiskSets  # the risk sets
    scale: Array  # The n of n / Y(s). It is a constant, since a factor on the weight changes no estimate.

    @classmethod
    def of(cls, weight: Weight, rows: Rows, ordering: Ordering | None = None) -> Self:
        """On these rows."""
        units = rows.units
        people = units.counts * rows.one_for_each_person
        count = (people if units.cluster is None else units.multiplicity).sum()
        return cls(weight, RiskSets.of(rows, ordering), count * (units.weights * people).sum() / people.sum())

    def steps(self, weights: Array) -> Array:
        """The estimated factors at each end's time, which hold back to the time before it."""
        result = jnp.ones(len(self.sets.ordering.closing), weights.dtype)
        counts = self.sets.counts(weights)
        for name in self.weight.estimated:
            if name == "censoring":
                result *= jnp.exp(-self.sets.before(jnp.log1p(-censoring_shares(counts)[0])))
            else:
                anyone = counts.at_risk > counts.floor
                inverse = jnp.where(anyone, jax.lax.stop_gradient(self.scale) / jnp.where(anyone, counts.at_risk, 1), 0)
                result *= take(inverse, self.sets.ordering.closing)
        return result


def unusable_weight(time: float) -> ModelError:
    """The error for a weight that has no usable value at this time."""
    return ModelError(f"The time weight is negative, infinite or NaN at s = {time:.6g}. Keep it at 0 or above.")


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

    def _at_ends(self, steps: Array) -> Array:
        """W at each end's time. Where there is no event it is not needed, and may not be defined."""
        ordering = self.partial.ordering
        at_event = take(self.partial.scored, ordering.closing)
        return steps * self.weighting.weight.smooth(jnp.where(at_event, ordering.time, ordering.time.max()))

    def value(self, x: Array, totals: tuple[Totals, Array], power: int = 1) -> Array:
        plain, steps = totals
        return self._at_ends(steps) ** power @ self.partial.terms(x, plain)

    @from_host
    def _time_weights(self, units: Units) -> Array:
        return self._at_ends(self.weighting.steps(units.case_weights))

    def curvatures(self, x: Array, units: Units, direction: Array) -> Array:
        """∫ W (z − z̄)(z − z̄)ᵗ dA. The change in a row's score will not do: with W = n / Y those add up to 0."""
        return risk_sums(self.partial, x, units).curvatures(len(units.counts), direction, self._time_weights(units))

    def error(self, x: Array, totals: tuple[Totals, Array]) -> Array:
        return self.partial.error(x, totals[0])

    @from_host
    def variance_at_model(self, x: Array, units: Units) -> Array:
        totals = self.collapse(units)
        return -forward(lambda x: (jax.grad(self.value)(x, totals, 2),), x, self.width)[1]
