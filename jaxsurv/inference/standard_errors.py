"""`Fitted`: an estimate and its errors, on the scale that the user wrote. `Fit` adds the questions."""

import copy
import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Units
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.holding import escapes
from jaxsurv.estimation.options import Options
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import known_breaks
from jaxsurv.forms.transitions import TransitionsForm
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.ellipsoid import Ellipsoid
from jaxsurv.inference.sandwich import Sandwich, sandwich
from jaxsurv.likelihoods.likelihood import Likelihood, evaluator
from jaxsurv.models.model import Model
from jaxsurv.support.derived import critical_value, tail_probability
from jaxsurv.support.errors import AccuracyWarning, ModelError, listed, one_of, warn
from jaxsurv.support.limits import check_memory
from jaxsurv.support.linear_algebra import inverse_among, least_eigenvalue, unknown_covariance
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, in_float64
from jaxsurv.threads import one_blas_thread
from jaxsurv.tracing.parameters import Parameters

KINDS = ("robust", "model")


@compiled
def _call(function: Callable[[Array], Array], x: Array) -> Array:
    return function(x)


@compiled
def _value(likelihood: Likelihood, units: Units, x: Array) -> Array:
    return likelihood.value(x, likelihood.collapse(units))


class Fitted:
    """The estimate, J, K and what follows from them.

    Attributes:
        model: The model, with any knots or breaks that it took from the data fixed.
        data: The data.
    """

    def __init__(self, model: Model, data: Data, options: Options, estimate: Estimate) -> None:
        self.model, self.data, self._options, self._estimate = model, data, options, estimate

    @property
    def _parameters(self) -> Parameters:
        return self._estimate.problem.form.parameters

    @property
    def names(self) -> list[str]:
        """The parameters, flat, in the order in which they were written, with covariates last."""
        return list(self._parameters.names)

    @property
    @in_float64
    def coef(self) -> Floats:
        """The estimates, in the order of `names`."""
        return np.array(self._parameters.coef(self._estimate.x))

    @property
    def theta(self) -> PyTree:
        """The estimates, shaped like `init`. Coefficients join it under their covariates' names."""
        return self._parameters.unflatten(self.coef)

    @property
    def loglik(self) -> float:
        """The log-likelihood on the time scale, with any time weight, and without any penalty."""
        return self._estimate.loglik + self.penalty

    @cached_property
    @in_float64
    def penalty(self) -> float:
        """The value of the penalty at the estimate, or 0 without one."""
        penalty = self._estimate.problem.penalty
        return 0.0 if penalty is None else float(_call(penalty, self._estimate.x))

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._estimate.status

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum at which every parameter is determined."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        """How the fit ended, in words, with the remedy if it failed."""
        return self._estimate.message

    @property
    def integration_error(self) -> float:
        """The estimated relative error left in the integrals of the hazard."""
        return self._estimate.error

    @cached_property
    def grid(self) -> Grid | None:
        """The refined grid, with a margin that lets `solve` use it for similar data. None for `Cox`."""
        grid = self._estimate.grid
        return (
            None
            if grid is None
            else grid.with_margin(known_breaks(self._estimate.problem.form, self._estimate.problem.weight))
        )

    @cached_property
    def n(self) -> int:
        """The number of independent units: clusters, or else rows times their counts."""
        return int(self._estimate.problem.rows.units.multiplicity.sum())

    @property
    def _unit_count(self) -> int:
        return len(self.data) if self.data.cluster is None else int(self.data.cluster.max()) + 1

    @property
    def _multiplicity(self) -> Floats:
        return self._estimate.problem.rows.units.multiplicity[: self._unit_count]

    @cached_property
    def _slope(self) -> Floats:
        return self._parameters.slope(self._estimate.x)

    @cached_property
    @in_float64
    def _curvature(self) -> Floats:
        """n J in free coordinates."""
        estimate = self._estimate
        if estimate.curvature is not None:
            return estimate.curvature
        self._check_room()
        return evaluator(estimate.likelihood, estimate.problem.rows.units)(estimate.x).curvature

    @cached_property
    @in_float64
    def _has_errors(self) -> bool:
        if self._estimate.held is not None:
            return True
        # Newton's verdict covers J. Another optimiser's does not.
        return self.converged and (self._estimate.curvature is not None or least_eigenvalue(self._curvature) > 1e-10)

    @property
    def _free(self) -> np.ndarray:
        """Which parameters are not held at a limit."""
        held = self._estimate.held
        return np.ones(len(self._estimate.x), bool) if held is None else held == 0

    @cached_property
    @in_float64
    def _bread(self) -> Floats:
        """The inverse of n J, with zeros for the parameters that are held."""
        return inverse_among(self._curvature, self._free)

    @cached_property
    @in_float64
    def _escapes(self) -> Floats:
        return escapes(self._estimate)

    def _runs_away(self, jacobian: Floats) -> np.ndarray:
        """Which functions with these gradients move with the parameters that have no finite estimate."""
        if not len(self._escapes):
            return np.zeros(jacobian.shape[:-1], bool)
        se = delta_se(jacobian, self._bread * self._estimate.problem.rows.units.mean_weight)
        return abs(jacobian @ self._escapes.T).max(axis=-1) > 1e-3 * se

    @cached_property
    def _lost(self) -> np.ndarray:
        """Which parameters are held, or run away with those."""
        return self._runs_away(np.eye(len(self._free))) if len(self._escapes) else ~self._free

    def _require_finite(self, what: str, chosen: list[int]) -> None:
        if lost := [self.names[j] for j in chosen if self._lost[j]]:
            raise ModelError(
                f"{what} cannot include {listed(lost)}, with no finite estimate. Name the other parameters."
            )

    @cached_property
    @in_float64
    def _sandwich(self) -> Sandwich:
        estimate, p = self._estimate, len(self._estimate.x)
        self._check_room()
        bread = self._bread if self._has_errors else np.eye(p)
        likelihood, units = estimate.likelihood, estimate.problem.rows.units
        with one_blas_thread(len(self.data), p):
            scores, variance = likelihood.scores(estimate.x, units), likelihood.variance_at_model(estimate.x, units)
            parts = sandwich(units, bread, scores, variance, self._unit_count)
        if self._has_errors:
            return parts
        if self.converged:
            warn(
                "J is singular: the data do not determine every parameter, so the errors are infinite. Add a penalty.",
                AccuracyWarning,
            )
        unknown = unknown_covariance(p)
        return dataclasses.replace(parts, robust=unknown, model=unknown)

    def _check_room(self) -> None:
        p, n = len(self._estimate.x), len(self.data)
        what = f"Forming the errors of {p:,} parameters on {n:,} rows"
        check_memory(what, 8 * p * (8 * p + 2 * n), "Use fewer parameters, or the estimates alone.")

    def _require_errors(self, what: str, of_all: bool = False) -> None:
        if not self._has_errors or (of_all and not self.converged):
            reason = "J is singular. Add a penalty." if self.converged else self.message
            raise ModelError(f"{what} needs a fit that converged, with every parameter determined. {reason}")

    def _require_plain(self, what: str) -> None:
        if isinstance(self._estimate.problem.form, TransitionsForm):
            raise ModelError(f"{what} is for one transition at a time. Fit its model to data.transition(origin, to).")
        self.data._require_plain(what)

    def _free_cov(self, kind: str) -> Floats:
        one_of("kind", kind, KINDS)
        cov = getattr(self._sandwich, kind)
        # Under a penalty the likelihood itself need not be concave at the estimate.
        return cov if (np.diag(cov) >= 0).all() else unknown_covariance(len(cov))

    @property
    @in_float64
    def J(self) -> Floats:
        """Ĵ of (2.6): minus the Hessian of the log-likelihood, over n."""
        return self._curvature / self._slope / self._slope[:, None] / self.n

    @property
    @in_float64
    def K(self) -> Floats:
        """K̂ of (2.7): the mean outer product of the units' scores."""
        return self._sandwich.meat / self._slope / self._slope[:, None] / self.n

    def _free_se(self, kind: str) -> Floats:
        return np.where(self._lost, np.inf, np.sqrt(np.diag(self._free_cov(kind))))

    @in_float64
    def cov(self, kind: str = "robust") -> Floats:
        """J⁻¹KJ⁻¹/n for `"robust"`, or J⁻¹/n for `"model"`. A parameter without an estimate has infinite variance."""
        cov, lost = self._free_cov(kind), self._lost
        cov = cov * np.outer(self._slope, self._slope) if self._has_errors else cov
        return np.where(lost | lost[:, None], unknown_covariance(len(cov)), cov)

    @in_float64
    def se(self, kind: str = "robust") -> Floats:
        """The standard errors, `"robust"` or `"model"`."""
        se = self._free_se(kind)
        return np.where(np.isinf(se), np.inf, se * self._slope)

    @in_float64
    def interval(self, level: float = 0.95, kind: str = "robust") -> Floats:
        """Normal intervals, as (parameters, 2). Those of a bounded parameter are even on a log or logit scale."""
        half = critical_value(level) * self._free_se(kind)
        return self._parameters.coef(self._estimate.x + np.stack([-half, half])).T

    @in_float64
    def influence(self, sphered: bool = False) -> Floats:
        """The influence values J⁻¹L_i of (3.4), as (units, parameters).

        Rows are in the order of the data, and clusters in the order of `data.cluster_labels`. Divided by n,
        they approximate what leaving the unit out takes from the estimate: R's dfbeta.

        Args:
            sphered: Multiply by the inverse square root of their covariance, which makes that the identity.
        """
        self._require_errors("influence", of_all=sphered)
        values = np.where(self._lost, np.nan, self._sandwich.shifts * self._slope * self.n)
        if not sphered:
            return values
        cov = self._free_cov("robust")
        if least_eigenvalue(cov) < 1e-13:
            raise ModelError(f"The influence values of {self.n} units span too few directions to be sphered.")
        # With Σ = R Rᵗ and R = U S Vᵗ, Σ^(-1/2) = U Vᵗ R⁻¹. The rotation is stable whatever the units.
        root = np.linalg.cholesky(cov * self.n)
        left, _, right = np.linalg.svd(self._slope[:, None] * root)
        return np.linalg.solve(root, (self._sandwich.shifts * self.n).T).T @ (left @ right).T

    def _positions(self, names: Iterable[str | int] | str | None) -> list[int]:
        if names is None:
            return list(range(len(self.names)))
        return [j for name in ([names] if isinstance(names, str) else names) for j in self._parameters.select(name)]

    def ellipsoid(self, level: float = 0.95, kind: str = "robust", *, names: Iterable[str] | None = None) -> Ellipsoid:
        """The joint confidence region of section 2, for all parameters or for those named."""
        from scipy.special import chdtri

        self._require_errors("A confidence region")
        self._require_finite("A confidence region", chosen := self._positions(names))
        radius = float(np.sqrt(chdtri(len(chosen), 2 * tail_probability(level))))
        cov = self.cov(kind)[np.ix_(chosen, chosen)]
        return Ellipsoid(tuple(self.names[j] for j in chosen), self.coef[chosen], cov, radius)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing in it can change, and tracing the model again could give another.
        return copy.copy(self)

    def __copy__(self) -> Self:
        return type(self)(self.model, self.data, self._options, self._estimate)

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced programs cannot be pickled, so the model is traced again.
        estimate = {f.name: getattr(self._estimate, f.name) for f in dataclasses.fields(Estimate)[1:-1]}
        problem = self._estimate.problem
        return type(self)._restore, (
            self.model,
            self.data,
            self._options,
            estimate,
            problem.uses_closed_form,
            problem.origin,
        )

    @classmethod
    @in_float64
    def _restore(
        cls,
        model: Model,
        data: Data,
        options: Options,
        fields: dict[str, Any],
        exact: bool = False,
        origin: Floats | None = None,
    ) -> Self:
        """From the fields of an estimate, if the model still gives the log-likelihood that it had."""
        problem = options.problem(model, data).with_pilot(fields["x"]).measured_from(origin)
        if exact:
            problem = problem.in_closed_form() or problem
        estimate = Estimate(problem, **fields)
        if np.isfinite(estimate.loglik) and estimate.status != Status.NOT_FINITE:
            likelihood, units = estimate.likelihood, problem.rows.units
            small = estimate.curvature is not None
            found = evaluator(likelihood, units)(estimate.x).value if small else _value(likelihood, units, estimate.x)
            slack = 1e-9 if estimate.status == Status.CONVERGED else 1e-3
            if not abs(found - estimate.loglik) <= (slack + 10 * estimate.error) * (abs(estimate.loglik) + 1):
                raise ModelError(
                    f"This is not the model that was fitted: its log-likelihood at the stored estimate is "
                    f"{found:.10g}, not {estimate.loglik:.10g}. Use the model, penalty and time weight that the fit "
                    "was made with, and give whatever they read the values that it had then."
                )
        return cls(model, data, options, estimate)
