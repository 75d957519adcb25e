"""K, the influence values and both covariances, in free coordinates. All of it can be traced."""

import dataclasses
from functools import cached_property

import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.support.arrays import stretches
from jaxsurv.support.linear_algebra import outer_sum
from jaxsurv.support.runtime import Array, namespace


@dataclasses.dataclass(frozen=True)
class Sandwich:
    """Sums over the units, not means."""

    robust: Array  # the robust covariance
    model: Array  # the model-based one
    scores: Array  # each unit's score
    centre: Array  # their mean, which is 0 unless a penalty pulls against it
    bread: Array  # the inverse of n J
    largest: Array  # each parameter's largest squared shift
    multiplicity: Array  # how many units each stands for

    @cached_property
    def meat(self) -> Array:
        """n K."""
        return outer_sum(self.scores - self.centre, self.multiplicity)

    @cached_property
    def shifts(self) -> Array:
        """How far each unit moves the estimate: its influence over n."""
        return ((self.scores - self.centre) * (self.multiplicity > 0)[:, None]) @ self.bread.T


def sandwich(units: Units, bread: Array, scores: Array, variance: Array | None, count: int | None = None) -> Sandwich:
    """From the inverse of n J, the scores and `variance_at_model`. Units past `count` are padding."""
    scores, multiplicity = units.totals(scores)[:count], units.weighty[:count]
    centre = multiplicity @ scores / multiplicity.sum()
    xp, largest = namespace(scores, bread), np.zeros(len(bread), bread.dtype)
    robust = np.zeros(bread.shape, bread.dtype)
    for part in stretches(len(scores)) if namespace(scores, bread) is np else [slice(None)]:
        # Sums of squares of the shifts keep their digits where bread @ meat @ bread would not.
        shifts = bread @ (scores[part].T - centre[:, None])
        largest = xp.maximum(largest, (shifts * shifts * (multiplicity[part] > 0)).max(axis=1, initial=0))
        robust = robust + (shifts * multiplicity[part]) @ shifts.T
    model = bread if variance is None else bread @ variance @ bread.T
    robust, model = ((matrix + matrix.T) / 2 for matrix in (robust, model))
    return Sandwich(robust, model, scores, centre, bread, largest, multiplicity)
