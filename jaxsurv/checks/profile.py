"""Profile-likelihood intervals."""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxsurv.estimation.bends import highest_point
from jaxsurv.estimation.holding import GAIN_LEFT
from jaxsurv.estimation.newton import newton_among
from jaxsurv.estimation.ranking import higher_elsewhere, margin
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.surface import Surface
from jaxsurv.forms.form import STRIDE, Effort
from jaxsurv.grid.integrand import Unusable
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.likelihoods.likelihood import Local, evaluator
from jaxsurv.support.derived import critical_value, widening
from jaxsurv.support.errors import AccuracyWarning, ConvergenceWarning, warn
from jaxsurv.support.runtime import Floats

MOST_POINTS = 60
# So many standard errors from the estimate, a profile that has not fallen enough never will.
FURTHEST = 1e6
# A bracket this narrow, in standard errors, holds a limit at which the profile steps from one maximum to another.
NARROWEST = 1e-9
# From a limit that a parameter has run to, the way back is taken in so many steps at most.
MOST_STEPS_BACK = 200


class _Profile:
    """The log-likelihood with one coordinate fixed and the others at their best, on a grid that follows them.

    Attributes:
        highest: The highest log-likelihood that it has met, and where.
    """

    def __init__(self, fit: Fitted) -> None:
        estimate = fit.estimate
        self.problem, self.grid, self.free = estimate.problem, estimate.grid, fit.free
        self.allowed = max(100 * self.problem.tolerance, 2 * estimate.error)
        self.evaluate: Callable[[Floats], Local] = evaluator(estimate.likelihood, self.problem.rows.units)
        self.highest = (estimate.loglik, estimate.x)
        if self.problem.has_bends:
            self.evaluate = Surface(self.problem)

    def _maximum(self, start: Floats, j: int) -> Floats | None:
        free, settings = self.free & (np.arange(len(start)) != j), self.problem.settings(start, can_refine=True)
        if isinstance(self.evaluate, Surface):
            result = highest_point(self.evaluate, start, free)
        else:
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
                self.highest = max(self.highest, (float(local.value), x), key=lambda pair: pair[0])
                return x, local
            if self.problem.has_bends:
                return None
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
    fallen_by = np.inf  # unlike `outside`, never a place where the profile merely could not be found
    for _ in range(MOST_POINTS):
        found = profile(x + (steps - inside) * path, j) or profile(
            np.where(np.arange(len(x)) == j, x + (steps - inside) * path, x), j
        )
        if found is None:
            outside, steps = steps, (inside + steps) / 2
            continue
        point, local = found
        root = np.sqrt(2 * max(estimate.loglik - local.value, 0))
        if abs(root - target) < 1e-7 * target or fallen_by - inside < NARROWEST:
            return point[j]
        if root < target:
            inside, x = steps, point
            moved = abs(point[j] - estimate.x[j])
            far = moved > 6 * STRIDE if fit.parameters.is_bounded[j] else steps > FURTHEST
            if far and np.isinf(outside) and abs(local.gradient[j]) * moved < 1e-3 * (target**2 - root**2):
                return np.sign(path[j]) * np.inf
        else:
            outside = fallen_by = steps
        guess = steps + (target - root) * root / (-local.gradient[j] * path[j])
        steps = min(guess, 4 * steps) if inside < guess < outside else min((inside + outside) / 2, 4 * steps)
    return _given_up(fit, j, np.sign(path[j]))


def _given_up(fit: Fitted, j: int, side: float) -> float:
    warn(
        f"The profile likelihood of {fit.names[j]} could not be followed to its limit, which is left at the "
        "parameter's bound. Use the bootstrap for it.",
        ConvergenceWarning,
    )
    return side * np.inf


def _limit_from_afar(profile: _Profile, fit: Fitted, j: int, escape: Floats, target: float) -> float:
    """The finite limit of a parameter that has run away along `escape`, as a variance does to 0."""
    from scipy.optimize import brentq

    profile.free = ~fit.problem.is_fixed
    stride = fit.problem.strides[j]
    step = -escape / abs(escape[j]) * (stride / STRIDE if np.isfinite(stride) else abs(fit.x[j]) / 16)
    floor = fit.estimate.loglik - target**2 / 2 * fit.rows.units.mean_weight

    def height(share: float, x: Floats) -> float:
        point = profile(x + share * step, j)
        return np.nan if point is None else point[1].value - floor

    x = fit.x
    for _ in range(MOST_STEPS_BACK):
        if (point := profile(x + step, j)) is None:
            break
        if point[1].value < floor:
            with contextlib.suppress(ValueError):
                return x[j] + step[j] * brentq(height, 0, 1, args=(x,), xtol=1e-9)
            break
        x = point[0]
    return _given_up(fit, j, np.sign(step[j]))


def _warn_if_higher(fit: Fitted, profiles: list[_Profile]) -> None:
    loglik, x = max((profile.highest for profile in profiles), key=lambda pair: pair[0], default=(-np.inf, fit.x))
    # At a limit the fit has stopped just short of the highest value.
    slack = margin(fit.estimate) if fit.converged else GAIN_LEFT * fit.rows.units.mean_weight
    if loglik > fit.estimate.loglik + slack:
        warn(higher_elsewhere("The profile", fit.estimate, loglik, x), AccuracyWarning)


def profile_interval(fit: Fitted, chosen: list[int], level: float, kind: str | None) -> Floats:
    """See `Fit.profile_interval`."""
    fit.require_errors("profile_interval")
    kind = checked_kind(fit, kind, np.eye(len(fit.x))[chosen], [fit.names[j] for j in chosen])
    cov, bread = fit.free_cov(kind), fit.bread
    limits = np.where(fit.lost, [[-np.inf], [np.inf]], fit.x)
    profiles = []
    for j in np.setdiff1d(chosen, np.flatnonzero(fit.lost | ~fit.free)):
        # Under a wrong model twice the fall is χ² times the ratio of the two variances.
        target = (
            critical_value(level)
            * np.sqrt(cov[j, j] / bread[j, j])
            * widening(level, fit.df(np.eye(len(cov))[j], kind))
        )
        for side, sign in enumerate((-1, 1)):
            profiles.append(_Profile(fit))
            limits[side, j] = _limit(profiles[-1], fit, j, sign * bread[j] / np.sqrt(bread[j, j]), target)

    # A parameter at its limit has no variances to take a ratio of, so every kind gives it the classical interval.
    for j in np.intersect1d(chosen, np.flatnonzero(fit.lost)) if fit.estimate.status != Status.UNIDENTIFIED else []:
        escape = fit.escapes[abs(fit.escapes[:, j]).argmax()]
        # One that only shrinks to make up for another has a finite value at the limit, and no way back from afar.
        if np.isfinite(fit.problem.strides[j]) or escape[j] * fit.x[j] > 0:
            profiles.append(_Profile(fit))
            limits[int(escape[j] < 0), j] = _limit_from_afar(profiles[-1], fit, j, escape, critical_value(level))
    _warn_if_higher(fit, profiles)
    return fit.problem.coef(limits).T[chosen]
