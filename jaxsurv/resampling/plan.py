"""`Plan`: all that compiled code needs to make replicate b and refit it."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.estimation.quasi_newton import bfgs, times
from jaxsurv.estimation.root import find_root
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.equations import has_pilot, with_pilot
from jaxsurv.likelihoods.likelihood import Likelihood, evaluator
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.resampling.cubic_start import HeadStart
from jaxsurv.resampling.scheme import Scheme
from jaxsurv.resampling.shared_grid import grid_around, thinned
from jaxsurv.support.arrays import sums_before
from jaxsurv.support.linear_algebra import inverse_root, irregular, least_eigenvalue
from jaxsurv.support.runtime import Array, Floats, PyTree, nodes_of, pytree, with_nodes

# A replicate's integrals may have this many times the fit's tolerance. It is then refitted on its own grid.
SLACK = 100
# If fewer units than this can hold all the information on some direction, a replicate may lose them all.
FEWEST_INFORMANTS = 30


class Refit(NamedTuple):
    """A replicate's estimate in free coordinates, and whether the fast solver vouches for it."""

    x: Array
    sure: Array


def _is_fragile(fit: Fitted) -> bool:
    """Whether a few units might hold all the information on some direction."""
    cov = fit.free_cov("robust")[np.ix_(fit.free, fit.free)]
    if not (0 < len(cov) <= 64 and least_eigenvalue(cov) > 1e-12):
        return True
    root, cleared = inverse_root(cov), np.zeros((0, len(cov)))
    sphered = fit.sandwich.shifts[:, fit.free] @ root
    leverage = (sphered**2).sum(axis=1)
    # The others cannot add up to a tenth of any direction among so few.
    order = np.argsort(-leverage)[: np.count_nonzero(leverage > 0.1 / FEWEST_INFORMANTS)]
    sphered, counts = sphered[order], fit.multiplicity[order]
    # From each of the most influential units, the direction and the few units that hold most of it are sought in turn.
    directions = sphered[: 2 * len(cov) + 8]
    for _ in range(3):
        top = np.argsort(-abs(directions @ sphered.T))[:, :FEWEST_INFORMANTS]
        taken = np.minimum(counts[top], FEWEST_INFORMANTS) * (sums_before(counts[top]) < FEWEST_INFORMANTS)
        shares, axes = np.linalg.eigh((sphered[top].mT * taken[:, None]) @ sphered[top])
        directions = axes[..., -1]
    for direction in directions[shares[:, -1] > 0.75]:
        if not (abs(cleared @ direction) > 0.99).any():
            # Outliers can hold most of a variance too, but not most of the information.
            along, cleared = root @ direction @ fit.slopes.root[fit.free], np.vstack([cleared, direction])
            if np.sort(fit.slopes.shares(along))[-FEWEST_INFORMANTS:].sum() > 0.5:
                return True
    return False


def _without_needless_guards(shared: PyTree, fit: Fitted, allowed_error: float) -> PyTree:
    """With Cox's risk sets as plain running sums, if the fit's are accurate by a wide margin. That is faster."""
    if fit.problem.weight is not None or not any(partial.delayed for partial in nodes_of(shared, Partial)):
        return shared
    unguarded = with_nodes(fit.estimate.likelihood, Partial, Partial.unguarded)
    error = evaluator(unguarded, fit.estimate.problem.rows.units)(fit.estimate.x).error
    return with_nodes(shared, Partial, Partial.unguarded) if error <= allowed_error / SLACK else shared


@pytree
class Plan:
    """A scheme and a seed, with the fit that every replicate starts from."""

    scheme: Scheme  # how replicates are drawn
    seed: Array  # the user's seed
    shared: PyTree  # what all replicates have in common
    x: Floats  # the estimate
    root: Floats  # a square root of the inverse of the curvature there, per unit weight
    unit: Array  # the mean sampling weight
    size: Array  # the number of rows, with their counts
    tilt: Floats  # see `bfgs`
    allowed_error: Array  # the largest integration error of a replicate that is accepted
    head_start: HeadStart | None  # where the solver starts, if not at the estimate

    @classmethod
    def of(cls, fit: Fitted, scheme: Scheme, seed: int) -> Self:
        """For a fit that converged."""
        estimate = fit.estimate
        problem, p = estimate.problem, len(estimate.x)
        allowed = max(min(SLACK * problem.tolerance, 1e-5), problem.tolerance, 2 * estimate.error)
        cov, envelope = fit.free_cov("robust"), scheme.envelope(problem)
        thin = thinned(estimate, cov, allowed) if envelope is problem else None
        grid = thin or grid_around(estimate, envelope, cov, allowed / 3)
        shared = _without_needless_guards(scheme.share(estimate, grid), fit, allowed)
        unit = problem.rows.units.mean_weight
        root = inverse_root(fit.curvature / unit)
        fragile, size = _is_fragile(fit), problem.rows.units.counts.sum()
        tilt = 1e-2 * irregular(p) * fragile
        ahead = HeadStart.of(fit, root) if scheme.keeps_rows and not fragile else None
        return cls(scheme, np.uint64(seed), shared, estimate.x, root, unit, size, tilt, np.float64(allowed), ahead)

    def draws(self, indices: Array, in_turn: bool) -> PyTree:
        """The draws of these replicates. A CPU scatters faster into one replicate at a time."""

        def draw(b: Array) -> PyTree:
            return self.scheme.draw(self.seed, b)

        return jax.lax.map(draw, indices) if in_turn else jax.vmap(draw)(indices)

    def realise(self, draw: PyTree) -> tuple[Likelihood, Units]:
        """A replicate's likelihood and weights."""
        return self.scheme.likelihood(draw, self.shared), self.scheme.units(draw)

    def refit(self, draw: PyTree) -> Refit:
        """Maximise a replicate's likelihood."""
        likelihood, units = self.realise(draw)
        totals = likelihood.collapse(units)

        def free(y: Array) -> Array:
            return self.x + times(self.root, y)

        def objective(y: Array) -> tuple[Array, Array]:
            value, gradient = likelihood.slope(free(y), totals)
            return value / self.unit, times(self.root.T, gradient) / self.unit

        if not len(self.x):
            x, converged = self.x, np.True_
        elif has_pilot(likelihood):
            x, _, converged = find_root(likelihood, totals, self.x, self.unit)
        else:
            start = None if self.head_start is None else self.head_start(units.case_weights)
            y, converged = bfgs(objective, self.tilt, self.size, start)
            x = free(y)
        accurate = with_pilot(likelihood, x).error(x, totals) <= self.allowed_error
        return Refit(x, converged & accurate & self.scheme.is_covered(draw, self.shared))
