"""Where a replicate's solver starts: at the maximum of a cubic expansion around the fit, with its curvature.

The score and the curvature are taken as linear in the case weights, so one matrix product gives a replicate's.
That halves the passes over the rows. It moves only the start: the solver still runs until it has converged.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.collapsed import is_collapsed
from jaxsurv.likelihoods.equations import has_pilot
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.support.runtime import Array, Floats, pytree

MOST_PARAMETERS = 16
MOST_NUMBERS = 2**25
# The step of the differences, in standard errors.
STEP = 1e-3


def _product(left: Array, right: Array) -> Array:
    # Term by term it fuses with its neighbours, where a small batched product or reduction would not.
    return sum(left[:, k, None] * right[k] for k in range(len(right)))


@pytree
class HeadStart:
    """The expansion, in coordinates where the fit is at 0 and its curvature is the identity."""

    weights: Array  # the fit's case weights
    by_row: Array  # the derivatives in each row's weight: of the score, and of the curvature's upper triangle
    third: Array  # the derivative of the curvature in the coordinates

    @classmethod
    def of(cls, fit: Fitted, root: Floats) -> Self | None:
        """None where it would not pay. `root` maps those coordinates to the free ones."""
        estimate, p = fit.estimate, len(root)
        likelihood, rows = estimate.likelihood, estimate.problem.rows
        if (
            is_collapsed(likelihood)
            or has_pilot(likelihood)
            or p > MOST_PARAMETERS
            or len(rows.time) * p * p > MOST_NUMBERS
        ):
            return None
        units, points = rows.units, estimate.x + STEP * np.vstack([np.zeros(p), root.T])
        local, scaled = evaluator(likelihood, units), root / units.mean_weight
        scores = np.stack([scaled.T @ likelihood.scores(x, units).T for x in points])
        curvatures = np.stack([scaled.T @ local(x).curvature @ root for x in points])
        first, second = np.triu_indices(p)
        by_row = np.concatenate([scores[0], (scores[0, second] - scores[1 + first, second]) / STEP]).T
        return cls(units.case_weights, np.where(rows.live[:, None], by_row, 0), (curvatures[1:] - curvatures[0]) / STEP)

    def __call__(self, weights: Array) -> tuple[Array, Array]:
        """The start and the inverse of the curvature there, for a replicate with these weights."""
        p, sums = len(self.third), (weights - self.weights) @ self.by_row
        places, identity = np.zeros((p, p), int), np.eye(p)
        places[np.triu_indices(p)] = p + np.arange(p * (p + 1) // 2)
        score, change = sums[:p], sums[np.maximum(places, places.T)]

        def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y, inverse, _ = state
            bend = (y @ self.third.reshape(p, -1)).reshape(p, p)
            # One step of Newton and Schulz's iteration for the inverse, and one of Newton's for y.
            miss = identity - _product(identity + change + bend, inverse)
            inverse += _product(inverse, miss)
            slope = score - y - ((change + bend / 2) * y).sum(axis=1)
            return y + (inverse * slope).sum(axis=1), inverse, abs(miss).max()

        y, inverse, miss = jax.lax.fori_loop(0, 4, improve, (np.zeros(p), identity, np.float64(0)))
        usable = (miss < 0.05) & (abs(change).max() < 0.7)
        return jnp.where(usable, y, 0), jnp.where(usable, (inverse + inverse.T) / 2, identity)
