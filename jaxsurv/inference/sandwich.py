"""K, the influence values and both covariances, in free coordinates. All of it can be traced."""

from typing import NamedTuple

from jaxsurv.data.rows import Units
from jaxsurv.numerics.linear import outer_sum
from jaxsurv.runtime import Array


class Sandwich(NamedTuple):
    """Sums over the units, not means."""

    meat: Array  # n K
    shifts: Array  # how far each unit moves the estimate: its influence over n
    robust: Array
    model: Array


def sandwich(units: Units, bread: Array, scores: Array, variance: Array | None) -> Sandwich:
    """From the inverse of n J, and `Likelihood.filling` at the estimate."""
    scores, multiplicity = units.totals(scores), units.multiplicity
    # The scores' mean is 0, unless a penalty pulls against it.
    scores = (scores - multiplicity @ scores / multiplicity.sum()) * (multiplicity > 0)[:, None]
    shifts = scores @ bread.T
    model = bread if variance is None else bread @ variance @ bread.T
    return Sandwich(outer_sum(scores, multiplicity), shifts, outer_sum(shifts, multiplicity), (model + model.T) / 2)
