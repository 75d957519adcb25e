"""K, the influence values and both covariances, in free coordinates. All of it can be traced."""

from typing import NamedTuple

from jaxsurv.data.rows import Units
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.runtime import Array, namespace


class Sandwich(NamedTuple):
    """Sums over the units, not means."""

    meat: Array  # n K
    shifts: Array  # how far each unit moves the estimate: its influence over n
    robust: Array
    model: Array


def inverse(matrix: Array) -> Array:
    """The inverse, after scaling to a unit diagonal, so that the parameters' units cost no accuracy."""
    xp = namespace(matrix)
    scale = 1 / xp.sqrt(abs(xp.diag(matrix)))
    return xp.linalg.inv(matrix * scale * scale[:, None]) * scale * scale[:, None]


def outer_sum(values: Array, multiplicity: Array) -> Array:
    """Σ m v vᵗ over the rows v, which is symmetric and never negative."""
    total = (values * multiplicity[:, None]).T @ values
    return (total + total.T) / 2


def filling(likelihood: Likelihood, units: Units, x: Array) -> tuple[Array, Array | None]:
    """The rows' scores at x, and the variance of their total at the model."""
    return likelihood.scores(x, units), likelihood.variance_at_model(x, units)


def sandwich(units: Units, bread: Array, scores: Array, variance: Array | None) -> Sandwich:
    """From the inverse of n J, and the `filling` at the estimate."""
    scores, multiplicity = units.totals(scores), units.multiplicity
    # The scores' mean is 0, unless a penalty pulls against it.
    scores = (scores - multiplicity @ scores / multiplicity.sum()) * (multiplicity > 0)[:, None]
    shifts = scores @ bread.T
    model = bread if variance is None else bread @ variance @ bread.T
    return Sandwich(
        outer_sum(scores, multiplicity), shifts, outer_sum(shifts, multiplicity), (model + model.T) / 2
    )
