"""`Estimates`: the part of a `Fit` that is the estimate and its errors, on the scale that the user wrote."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxsurv.checks.wald import joint_df
from jaxsurv.data.data import Data
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import known_breaks
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.delta_method import Ellipsoid
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.models.model import Model
from jaxsurv.support.chi_squared import joint_limit
from jaxsurv.support.errors import ModelError
from jaxsurv.support.linear_algebra import least_eigenvalue, outer_sum, unknown_covariance
from jaxsurv.support.runtime import Floats, PyTree, in_float64
from jaxsurv.support.tables import forwarded


class Estimates:
    """See `Fit`."""

    model: Model = forwarded("_fitted.model", "The model, with any knots or breaks that it took from the data fixed.")
    data: Data = forwarded("_fitted.data", "The data.")
    names: list[str] = forwarded("_fitted.names", "The parameters, flat, in the order written, with covariates last.")
    coef: Floats = forwarded("_fitted.coef", "The estimates, in the order of `names`.")
    loglik: float = forwarded(
        "_fitted.loglik", "The log-likelihood on the time scale, with any time weight and no penalty."
    )
    penalty: float = forwarded("_fitted.penalty", "The value of the penalty at the estimate, or 0 without one.")
    n: int = forwarded("_fitted.n", "The number of independent units: clusters, or else rows times their counts.")
    status: Status = forwarded("_fitted.estimate.status", "How the fit ended.")
    converged: bool = forwarded(
        "_fitted.converged", "Whether it reached a maximum at which every parameter is determined."
    )
    message: str = forwarded("_fitted.message", "How the fit ended, in words, with the remedy if it failed.")
    integration_error: float = forwarded(
        "_fitted.estimate.error", "The estimated relative error left in the integrals, without that of an ODE solver."
    )

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def theta(self) -> PyTree:
        """The estimates, shaped like `init`. Coefficients join it under their covariates' names."""
        return self._fitted.parameters.unflatten(self.coef)

    @cached_property
    def grid(self) -> Grid | None:
        """The refined grid, with a margin that lets `solve` use it for similar data. None for `Cox`."""
        grid = self._fitted.estimate.grid
        return None if grid is None else grid.with_margin(known_breaks(self._fitted.form, self._fitted.problem.weight))

    @property
    @in_float64
    def J(self) -> Floats:
        """Ĵ of (2.6): minus the Hessian of the log-likelihood, over n."""
        fit = self._fitted
        return np.where(fit.problem.is_fixed, 0, fit.curvature / fit.slope / fit.slope[:, None] / self.n)

    @property
    @in_float64
    def K(self) -> Floats:
        """K̂ of (2.7): the mean outer product of the units' scores."""
        return self._fitted.sandwich.meat / self._fitted.slope / self._fitted.slope[:, None] / self.n

    @in_float64
    def cov(self, kind: str = "robust") -> Floats:
        """J⁻¹KJ⁻¹/n for `"robust"`, or J⁻¹/n for `"model"`. A parameter without an estimate has infinite variance."""
        cov, lost = self._fitted.free_cov(kind), self._fitted.lost
        cov = cov * np.outer(self._fitted.slope, self._fitted.slope) if self._fitted.has_errors else cov
        return np.where(lost | lost[:, None], unknown_covariance(len(cov)), cov)

    @in_float64
    def influence(self, sphered: bool = False, *, kind: str = "robust") -> Floats:
        """The influence values J⁻¹L_i of (3.4), as (units, parameters).

        Rows are in the order of the data, and clusters in the order of `data.cluster_labels`. Divided by n,
        they approximate what leaving the unit out takes from the estimate: R's dfbeta.

        Args:
            sphered: Multiply by the inverse square root of their covariance, which makes that the identity.
            kind: `"expected"`, or `"model"`, takes J under the fitted model, as in the remark of section 3.
                `"corrected"` adjusts each score for its leverage, and is the unit's part of the corrected variance.
        """
        self._fitted.require_errors("influence", of_all=sphered)
        fit, shifts = self._fitted, self._fitted.shifts(kind)
        if not sphered:
            return np.where(fit.lost, np.nan, shifts * fit.slope * self.n)
        shifts = shifts[:, fit.free]
        cov = outer_sum(shifts, fit.multiplicity)
        if least_eigenvalue(cov) < 1e-13:
            raise ModelError(f"The influence values of {self.n} units span too few directions to be sphered.")
        # With Σ = R Rᵗ and R = U S Vᵗ, Σ^(-1/2) = U Vᵗ R⁻¹. The rotation is stable whatever the units.
        root = np.linalg.cholesky(cov * self.n)
        left, _, right = np.linalg.svd(fit.slope[fit.free, None] * root)
        return np.linalg.solve(root, (shifts * self.n).T).T @ (left @ right).T @ np.eye(len(fit.x))[fit.free]

    def ellipsoid(
        self, level: float = 0.95, kind: str | None = None, *, names: Iterable[str] | None = None
    ) -> Ellipsoid:
        """The joint confidence region of section 2, for all parameters or for those named."""
        self._fitted.require_errors("A confidence region")
        self._fitted.require_finite("A confidence region", chosen := self._fitted.positions(names))
        if not (chosen := [j for j in chosen if self._fitted.free[j]]):
            raise ModelError("Parameters that are fixed have no confidence region. Name others.")
        gradients = np.eye(len(self.names))[chosen]
        kind = checked_kind(self._fitted, kind, gradients, [self.names[j] for j in chosen])
        radius = float(np.sqrt(joint_limit(level, len(chosen), joint_df(self._fitted, gradients, kind))))
        cov = self.cov(kind)[np.ix_(chosen, chosen)]
        return Ellipsoid(tuple(self.names[j] for j in chosen), self.coef[chosen], cov, radius)

    def se(self, kind: str | None = None) -> Floats:
        """The standard errors.

        Args:
            kind: `"robust"`, `"corrected"` for small samples, `"model"` or `"expected"`. By default robust, with a
                warning if they are far too small.
        """
        return self._fitted.se(checked_kind(self._fitted, kind))

    def interval(self, level: float = 0.95, kind: str | None = None) -> Floats:
        """Normal or t intervals, as (parameters, 2). Those of a bounded parameter are even on a log or logit scale."""
        return self._fitted.interval(level, checked_kind(self._fitted, kind))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing in it can change, and tracing the model again could give another.
        return type(self)(self._fitted)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._fitted,)


def inside(fit: Estimates) -> Fitted:
    """What the library's own code works with."""
    return fit._fitted
