"""The parameter of the law that replicates are drawn from: the least false one of (4.3)."""

import numpy as np

from jaxsurv.likelihoods import equations
from jaxsurv.resampling.plan import Plan
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.support.errors import AccuracyWarning, warn
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Array, Floats, PyTree

MOST_POOLED = 2000


def _equations(plan: Plan, x: Array, draw: PyTree, own: None) -> tuple[Array, Array]:
    likelihood, units = plan.realise(draw)
    totals = likelihood.collapse(units)
    return equations.score(likelihood, x, totals), equations.jacobian(likelihood, x, totals)


def pooled_root(source: Replicates, count: int, start: Floats) -> Floats:
    """Where the replicates' scores sum to 0. Unlike the mean of their estimates, it has no bias of order 1/n."""
    x, indices, p = start, np.arange(min(count, MOST_POOLED)), len(start)
    for _ in range(20):
        scores, jacobians = np.empty((len(indices), p)), np.empty((len(indices), p, p))
        for part, found in source.run(_equations, x, indices, None, factor=p):
            scores[part], jacobians[part] = found
        usable = np.isfinite(scores.sum(axis=1) + jacobians.sum(axis=(1, 2)))
        if not usable.any():
            break
        step = inverse(jacobians[usable].mean(axis=0)) @ (score := scores[usable].mean(axis=0))
        length = np.sqrt(abs(step @ score) / source.plan.unit)
        x = x + step / max(length, 1)
        if length < 1e-3:
            return x
    warn("The parameter of the replicates' law was not found, so intervals are centred on their mean.", AccuracyWarning)
    return start
