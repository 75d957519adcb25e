"""`Refits`: the replicates' estimates, and the samples that intervals are made of. A `Bootstrap` holds one."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from jaxsurv.estimation.other_maxima import Start, may_have_others
from jaxsurv.estimation.ranking import higher_elsewhere, margin
from jaxsurv.estimation.search import from_thinned
from jaxsurv.estimation.status import Status
from jaxsurv.inference.delta_method import delta_se, linearised, with_jacobian
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.sandwich import sandwich
from jaxsurv.likelihoods import equations
from jaxsurv.likelihoods.equations import with_pilot
from jaxsurv.resampling.checkpoint import difference, fingerprint
from jaxsurv.resampling.confidence_limits import METHODS, Sample, acceleration
from jaxsurv.resampling.options import STEPPED, Recipe
from jaxsurv.resampling.plan import Plan
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.support.arrays import in_chunks
from jaxsurv.support.errors import AccuracyWarning, ModelError, listed, one_of, warn
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, in_float64, to_host

MOST_POOLED = 2000
# A replicate that has gone to another maximum lies far out. So many of the furthest are followed up.
FURTHEST_REPLICATES = 4


def _equations(plan: Plan, x: Array, draw: PyTree, own: None) -> tuple[Array, Array]:
    likelihood, units = plan.realise(draw)
    totals = likelihood.collapse(units)
    return equations.score(likelihood, x, totals), equations.jacobian(likelihood, x, totals)


def pooled_root(source: Replicates, count: int, start: Floats) -> Floats:
    """The least false parameter of (4.3), where the replicates' scores sum to 0.

    Unlike the mean of their estimates, it has no bias of order 1/n.
    """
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


def _own_cov(plan: Plan, extra: None, draw: PyTree, x: Array) -> Array:
    likelihood, units = plan.realise(draw)
    likelihood = with_pilot(likelihood, x)
    bread = inverse(equations.jacobian(likelihood, x, likelihood.collapse(units)))
    return sandwich(units, bread, likelihood.scores(x, units), None).robust


@compiled
def _at_replicates(quantity: Callable[[Array], Array], xs: Array, *, slopes: bool, batch: int) -> PyTree:
    return jax.lax.map(lambda x: with_jacobian(quantity, x) if slopes else (quantity(x), None), xs, batch_size=batch)


class Refits:
    """The free coordinates `x` and the `status` of each replicate of a fit."""

    def __init__(self, fit: Fitted, recipe: Recipe, x: Floats, status: Array, source: Replicates | None = None) -> None:
        self.fit, self.recipe, self.x, self.status, self._source = fit, recipe, x, status, source
        self.scheme, self.names, status.flags.writeable = recipe.scheme, fit.names, False

    @cached_property
    @in_float64
    def replicates(self) -> Replicates:
        """What makes them."""
        return self._source or self.recipe.replicates(self.fit)

    @property
    def converged(self) -> np.ndarray:
        """Which replicates reached a maximum."""
        return self.status == Status.CONVERGED

    @property
    @in_float64
    def coef(self) -> Floats:
        """The estimates, on the user's scale."""
        return np.array(self.fit.problem.coef(self.x))

    @cached_property
    @in_float64
    def centre(self) -> Floats:
        """What the replicates estimate."""
        if self.scheme not in STEPPED or not (self.converged.any() and self.names):
            return self.fit.x
        return pooled_root(self.replicates, len(self), self.x[self.converged].mean(axis=0))

    @property
    def moved(self) -> Floats:
        """The converged replicates, moved so that they stand to the estimate as they stood to their centre."""
        return self.fit.problem.pinned(self.x[self.converged] + (self.fit.x - self.centre))

    def __len__(self) -> int:
        return len(self.status)

    @cached_property
    def own_covs(self) -> Floats:
        """Each converged replicate's robust covariance, in free coordinates."""
        kept, p = np.flatnonzero(self.converged), self.x.shape[1]
        return self.replicates.gather(_own_cov, None, kept, self.x[kept], np.empty((len(kept), p, p)), factor=p)

    def sample(
        self, method: str, value: Floats, jacobian: Floats, draws: Floats, slopes: Callable[[], Floats]
    ) -> Sample:
        """With what the method needs besides. `slopes` gives each replicate's Jacobian."""
        one_of("method", method, METHODS)
        if method == "studentized":
            own = delta_se(slopes(), self.own_covs)
            return Sample(value, draws, se=delta_se(jacobian, self.fit.free_cov("robust")), draw_se=own)
        if method == "bca":
            shifts = self.fit.sandwich.shifts @ jacobian.T
            return Sample(value, draws, acceleration=acceleration(shifts, self.fit.multiplicity))
        return Sample(value, draws)

    def parameter_sample(self, method: str) -> Sample:
        def slopes() -> Floats:
            return self.fit.parameters.slope(self.moved)[..., None] * np.eye(len(self.names))

        draws = self.coef[self.converged] if method == "normal" else self.fit.problem.coef(self.moved)
        return self.sample(method, self.fit.coef, np.diag(self.fit.slope), draws, slopes)

    def _evaluate(self, quantity: PyTree, slopes: bool, batch: int = 256) -> PyTree:
        """A function of the free coordinates at each converged replicate, with its Jacobian if asked."""
        xs, x, size = self.moved, self.fit.x, 4 * batch
        blocks = in_chunks(xs, size, x)
        parts = [to_host(_at_replicates(quantity, block, slopes=slopes, batch=batch)) for block in blocks]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(xs)], *parts)

    def quantity_sample(self, quantity: PyTree, method: str, batch: int = 256) -> tuple[Sample, tuple[int, ...]]:
        """The flat sample of a traced function of the free coordinates, and the function's shape."""
        value, jacobian = to_host(linearised(quantity, self.fit.x))
        draws, slopes = self._evaluate(quantity, method == "studentized", batch)
        flat = (len(draws), value.size)
        sample = self.sample(
            method,
            value.ravel(),
            jacobian.reshape(value.size, -1),
            draws.reshape(flat),
            lambda: slopes.reshape(*flat, -1),
        )
        return sample, value.shape

    def warn_if_higher(self) -> None:
        """Warn if the replicates that lie furthest out lead to a higher maximum of the fit's own likelihood."""
        estimate = self.fit.estimate
        if not (self.converged.any() and may_have_others(estimate)):
            return
        moves = self.x[self.converged] - estimate.x
        distances = ((moves @ self.fit.curvature) * moves).sum(axis=1)
        furthest = estimate.x + moves[np.argsort(-distances)[:FURTHEST_REPLICATES]]
        best = from_thinned(estimate, [*map(Start, furthest)])
        if best.loglik > estimate.loglik + margin(estimate):
            warn(higher_elsewhere("The bootstrap", estimate, best.loglik, best.x), AccuracyWarning)

    def failures(self) -> str:
        """A sentence on those that did not converge."""
        counts = Counter(Status(code).name.lower().replace("_", " ") for code in self.status[~self.converged].tolist())
        return (
            f"{counts.total():,} of {len(self):,} replicates did not converge and are left out "
            f"({listed(f'{name}: {count:,}' for name, count in counts.most_common())})."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A sampler is traced again, so what it drew is kept to check it by.
        drawn = in_float64(fingerprint)(self.replicates, self.scheme) if callable(self.recipe.censoring) else None
        return type(self).restore, (self.fit, self.recipe, self.x, self.status, drawn)

    @classmethod
    @in_float64
    def restore(cls, fit: Fitted, recipe: Recipe, x: Floats, status: Array, drawn: dict[str, Any] | None) -> Self:
        boot = cls(fit, recipe, x, status)
        if drawn is not None and difference(fingerprint(boot.replicates, boot.scheme), drawn):
            raise ModelError("This censoring sampler draws other times than it did. Pass the same one.")
        return boot
