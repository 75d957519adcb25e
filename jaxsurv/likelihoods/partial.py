"""Cox's partial likelihood, in running sums over the sorted rows. Its scores are the L̂_i of Theorem 6.2."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.ordering import Ordering
from jaxsurv.data.rows import Rows
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.numerics.elementary import stirling_series
from jaxsurv.numerics.running import running_sum
from jaxsurv.runtime import Array, namespace, pytree, static, sum_by, take

# Efron's last factors are multiplied out. The others are large enough for Stirling's series.
EXPLICIT = 8


def efron_sum(step: Array, deaths: Array) -> Array:
    """Σ log(1 − k × step) over k = 0, ..., deaths − 1, at a cost that does not grow with the deaths."""
    product = math.prod(1 - jnp.maximum(deaths - j, 0) * step for j in range(1, EXPLICIT + 1))
    rest = jnp.maximum(deaths - EXPLICIT, 0)
    step = jnp.where(rest > 0, step, 1 / EXPLICIT)
    gone = rest * step
    stirling = stirling_series(step) - stirling_series(step / (1 - gone))
    return jnp.log(product) + stirling - ((1 - gone) / step + 0.5) * jnp.log1p(-gone) - rest


class Totals(NamedTuple):
    """The data as `Partial.value` needs them. All but the first two are for each end of the ordering."""

    z: Array  # summed over the events
    offset: Array
    weights: Array
    events: Array  # the weight of a group's events, at its closing end
    deaths: Array | None  # their number, for Efron's rule


@pytree
class Partial(Likelihood):
    """Σ δ {η − log Σ Y exp(η)}.

    Attributes:
        ordering: The rows' ends.
        z: The covariates of each end, less their mean in the stratum.
        offset: The same for the offset.
        centre: Those means, as (strata, covariates + 1).
        efron: Whether ties are handled by Efron's rule.
        repeats: Whether any events can be tied.
    """

    ordering: Ordering
    z: Array
    offset: Array | None
    centre: Array
    efron: bool = static()
    repeats: bool = static()

    @classmethod
    def of(cls, rows: Rows, efron: bool) -> Self:
        """Sort and centre these rows."""
        xp, ordering, subjects = namespace(rows.time), Ordering.of(rows), rows.subjects

        def centred(values: Array) -> tuple[Array, Array]:
            if ordering.stratum is None:
                mean = rows.mean(values)[None]
                return take(values, ordering.row) - mean, mean
            live = rows.live[:, None] * 1.0
            mean = sum_by(values * live, subjects.stratum, rows.strata) / xp.maximum(
                sum_by(live, subjects.stratum, rows.strata), 1
            )
            return take(values, ordering.row) - take(mean, ordering.stratum), mean

        z, centre = centred(subjects.z)
        offset, level = (None, 0 * centre[:, :1]) if subjects.offset is None else centred(subjects.offset[:, None])
        repeats = ordering.tie is not None or bool(rows.units.counts.max() > 1)
        return cls(
            ordering,
            z,
            None if offset is None else offset[:, 0],
            xp.hstack([centre, level]),
            efron,
            efron and repeats,
        )

    def for_resampling(self) -> Self:
        return dataclasses.replace(self, repeats=self.efron)

    @property
    def width(self) -> int:
        return len(self.z) * (10 if self.repeats else 5)

    def collapse(self, weights: Array, counts: Array) -> Totals:
        ordering = self.ordering
        at_ends = take(weights, ordering.row)
        events = at_ends * ordering.is_event
        deaths = ordering.at_events(take(counts * (weights > 0), ordering.row)) if self.repeats else None
        offset = 0.0 if self.offset is None else events @ self.offset
        return Totals(events @ self.z, offset, at_ends, ordering.at_events(at_ends), deaths)

    def _eta(self, x: Array) -> Array:
        return self.z @ x if self.offset is None else self.z @ x + self.offset

    def _risks(self, x: Array, totals: Totals) -> Array:
        return totals.weights * jnp.exp(jnp.where(self.ordering.sign == 0, 0, self._eta(x)))

    def _sums(self, x: Array, totals: Totals) -> tuple[Array, Array | None]:
        """Σ exp(η) over each risk set, and over its events. Both are harmless where there is no event."""
        risks = self._risks(x, totals)
        at_risk = self.ordering.at_risk(risks)
        # A risk set also counts where its events have a weight of 0, for the derivative in that weight.
        scored = self.ordering.at_events(jnp.ones_like(risks)) > 0
        at_risk = jnp.where((totals.events > 0) | (scored & (at_risk > 0)), at_risk, 1)
        return at_risk, self.ordering.at_events(risks) if self.repeats else None

    def _penalties(self, at_risk: Array, dying: Array | None, totals: Totals) -> Array:
        """What each group's risk set takes from the log-likelihood."""
        if totals.deaths is None:
            return totals.events * jnp.log(at_risk)
        deaths = jnp.maximum(totals.deaths, 1)
        return totals.events * (jnp.log(at_risk) + efron_sum(dying / (deaths * at_risk), deaths) / deaths)

    def value(self, x: Array, totals: Totals) -> Array:
        return totals.z @ x + totals.offset - self._penalties(*self._sums(x, totals), totals).sum()

    def terms(self, x: Array, totals: Totals) -> Array:
        """`value`, spread over the ends so that each part stands at its own time."""
        events = totals.weights * self.ordering.is_event
        return events * self._eta(x) - self._penalties(*self._sums(x, totals), totals)

    def error(self, x: Array, totals: Totals) -> Array:
        """The rounding error of the risk sets, from which late entries are subtracted."""
        gross = running_sum(self._risks(x, totals) * abs(self.ordering.sign), self.ordering.stratum)
        return np.finfo(x.dtype).eps * jnp.where(totals.events > 0, gross / abs(self._sums(x, totals)[0]), 0).max()

    def increments(self, x: Array, totals: Totals) -> tuple[Array, Array]:
        """The jumps of each stratum's cumulative hazard at its `centre`, and their variances given β."""
        at_risk, dying = self._sums(x, totals)
        slope = jax.grad(lambda at_risk: self._penalties(at_risk, dying, totals).sum())
        jumps, bend = jax.jvp(slope, (at_risk,), (jnp.ones_like(at_risk),))
        return jumps, -bend
