"""Profile-likelihood intervals."""

import numpy as np

from jaxsurv.estimation.newton import newton_among
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import STRIDE, Effort
from jaxsurv.grid.integrand import Unusable
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.likelihoods.likelihood import Local, evaluator
from jaxsurv.support.derived import critical_value, widening
from jaxsurv.support.errors import ConvergenceWarning, warn
from jaxsurv.support.runtime import Floats

MOST_POINTS = 60
# So many standard errors from the estimate, a profile that has not fallen enough never will.
FURTHEST = 1e6


class _Profile:
    """The log-likelihood with one coordinate fixed and the others at their best, on a grid that follows them."""

    def __init__(self, fit: Fitted) -> None:
        estimate = fit.estimate
        self.problem, self.grid, self.free = estimate.problem, estimate.grid, fit.free
        self.allowed = max(100 * self.problem.tolerance, 2 * estimate.error)
        self.evaluate = evaluator(estimate.likelihood, self.problem.rows.units)

    def _maximum(self, start: Floats, j: int) -> Floats | None:
        free, settings = self.free & (np.arange(len(start)) != j), self.problem.settings(start, can_refine=True)
        result = newton_among(self.evaluate, start, free, settings)
        # Another parameter may run to its limit. The supremum is then all but reached.
        usable = (Status.CONVERGED, Status.AT_INFINITY, Status.UNIDENTIFIED, Status.GRID_TOO_COARSE)
        self.coarse = result.status == Status.GRID_TOO_COARSE
        return result.x if result.status in usable else None

    def __call__(self, start: Floats, j: int) -> tuple[Floats, Local] | None:
        """The best point with this coordinate j, and the likelihood there; or None if it cannot be found."""
        self.coarse = False
        for _ in range(6):
            if (x := self._maximum(start, j)) is None or not np.isfinite((local := self.evaluate(x)).value):
                return None
            if local.error <= self.allowed and not self.coarse:
                return x, local
            try:
                self.grid, start = self.problem.refined(x, self.grid, Effort(self.problem.tolerance)).grid, x
            except Unusable:
                return None
            self.evaluate = evaluator(self.problem.likelihood(self.grid), self.problem.rows.units)
        return None


def _limit(profile: _Profile, fit: Fitted, j: int, path: Floats, target: float) -> float:
    """Where along coordinate j the root of twice the fall is `target`. `path` is a step of one standard error."""
    estimate = fit.estimate
    inside, x, outside, steps = 0.0, estimate.x, np.inf, target
    for _ in range(MOST_POINTS):
        found = profile(x + (steps - inside) * path, j) or profile(
            np.where(np.arange(len(x)) == j, x + (steps - inside) * path, x), j
        )
        if found is None:
            outside, steps = steps, (inside + steps) / 2
            continue
        point, local = found
        root = np.sqrt(2 * max(estimate.loglik - local.value, 0))
        if abs(root - target) < 1e-7 * target:
            return point[j]
        if root < target:
            inside, x = steps, point
            moved = abs(point[j] - estimate.x[j])
            far = moved > 6 * STRIDE if fit.parameters.is_bounded[j] else steps > FURTHEST
            if far and np.isinf(outside) and abs(local.gradient[j]) * moved < 1e-3 * (target**2 - root**2):
                return np.sign(path[j]) * np.inf
        else:
            outside = steps
        guess = steps + (target - root) * root / (-local.gradient[j] * path[j])
        steps = min(guess, 4 * steps) if inside < guess < outside else min((inside + outside) / 2, 4 * steps)
    warn(
        f"The profile likelihood of {fit.names[j]} could not be followed to its limit, which is left at the "
        "parameter's bound. Use the bootstrap for it.",
        ConvergenceWarning,
    )
    return np.sign(path[j]) * np.inf


def profile_interval(fit: Fitted, chosen: list[int], level: float, kind: str | None) -> Floats:
    """See `Fit.profile_interval`."""
    fit.require_errors("profile_interval")
    kind = checked_kind(fit, kind, np.eye(len(fit.x))[chosen], [fit.names[j] for j in chosen])
    cov, bread = fit.free_cov(kind), fit.bread
    limits = np.where(fit.lost, [[-np.inf], [np.inf]], fit.x)
    for j in np.setdiff1d(chosen, np.flatnonzero(fit.lost | ~fit.free)):
        # Under a wrong model twice the fall is χ² times the ratio of the two variances.
        target = (
            critical_value(level)
            * np.sqrt(cov[j, j] / bread[j, j])
            * widening(level, fit.df(np.eye(len(cov))[j], kind))
        )
        for side, sign in enumerate((-1, 1)):
            limits[side, j] = _limit(_Profile(fit), fit, j, sign * bread[j] / np.sqrt(bread[j, j]), target)
    return fit.problem.coef(limits).T[chosen]
