"""Checks of a time weight on the data, on the host."""

import numpy as np

from jaxsurv.data.risk_sets import censoring_shares
from jaxsurv.data.rows import Rows
from jaxsurv.likelihoods.weighting import Weight, Weighting, unusable_weight
from jaxsurv.support.errors import AccuracyWarning, DataError, warn
from jaxsurv.support.programs import is_small, quickly_if
from jaxsurv.support.runtime import Array, to_host

# A weight this many times that of a typical event, where so few are at risk or carry the weight, has exploded.
EXPLOSION, FEW = 10.0, 5.0


@quickly_if(is_small)
def _at_ends(weighting: Weighting, weights: Array, counts: Array) -> tuple[Array, ...]:
    sets = weighting.sets
    exhausted = censoring_shares(sets.counts(weights))[1]
    values = weighting.steps(weights) * weighting.weight.smooth(sets.ordering.time)
    return values, sets.counts(counts).at_risk[sets.ordering.closing], sets.before(exhausted * 1.0) > 0


def check_weight(weight: Weight, rows: Rows, warns: bool) -> None:
    """Refuse a weight that cannot be used, or warn of one that explodes."""
    weighting = Weighting.of(weight, rows)
    ordering, units = weighting.sets.ordering, rows.units
    values, at_risk, restarted = to_host(_at_ends(weighting, units.case_weights, units.counts))
    exits, time = ordering.sign > 0, ordering.time
    unusable = exits & ~np.isfinite(values)
    if unusable.any():
        raise unusable_weight(time[unusable].min())
    if "censoring" in weight.estimated and (restarted & exits).any():
        raise DataError(
            f"Everyone at risk is censored before s = {time[restarted & exits].min():.6g}, but others enter, "
            "so Ĝ is 0 there. Start follow-up after that time, with a later entry, or use inverse_at_risk()."
        )
    events = ordering.is_event & (values > 0)
    if not events.any():
        raise DataError("The data have no events where the time weight is positive. Widen it.")
    peak = np.flatnonzero(exits)[values[exits].argmax()]
    repeats = units.counts[ordering.row[events]]
    effective = (repeats @ values[events]) ** 2 / (repeats @ values[events] ** 2)
    ratio = values[peak] / np.median(values[events])
    if warns and ratio > EXPLOSION and min(at_risk[peak], effective) <= FEW:
        late = time[peak] >= np.median(time[exits])
        calm = time[exits & (at_risk > 4 * FEW) & (values < EXPLOSION * values[peak] / ratio)]
        remedy = (
            f"Pass a horizon{f', such as {calm.max():.4g}' if len(calm) else ''}."
            if late
            else "Multiply it by a window that starts later."
        )
        warn(
            f"The time weight at s = {time[peak]:.6g}, with {at_risk[peak]:.0f} at risk, is {ratio:.3g} times "
            f"that of a typical event. A few rows then decide the fit, and its errors are unreliable. {remedy}",
            AccuracyWarning,
        )
