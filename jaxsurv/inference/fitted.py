"""`Fitted`: an estimate with J, K and what follows from them. It is a `Fit` as the library's own code sees it."""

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
from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.frail import FrailForm
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.transitions import TransitionsForm
from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.expected import expected_information
from jaxsurv.inference.leverage import Leverage, Slopes, matched_sets
from jaxsurv.inference.sandwich import Sandwich, sandwich
from jaxsurv.likelihoods.likelihood import Likelihood, evaluator
from jaxsurv.models.model import Model
from jaxsurv.support.arrays import sum_by
from jaxsurv.support.derived import critical_value, widening
from jaxsurv.support.errors import AccuracyWarning, ModelError, listed, one_of, warn
from jaxsurv.support.limits import check_memory
from jaxsurv.support.linear_algebra import inverse_among, inverse_root, least_eigenvalue, unknown_covariance
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, in_float64
from jaxsurv.support.tables import short_name
from jaxsurv.threads import one_blas_thread
from jaxsurv.tracing.differential_equations import solver_caveat

KINDS = ("robust", "corrected", "model", "expected")


@compiled
def _call(function: Callable[[Array], Array], x: Array) -> Array:
    return function(x)


@compiled
def _value(likelihood: Likelihood, units: Units, x: Array) -> Array:
    return likelihood.value(x, likelihood.collapse(units))


class Fitted:
    """Matrices are in free coordinates, unless `Fit` has a member of the same name."""

    def __init__(self, model: Model, data: Data, options: Options, estimate: Estimate) -> None:
        self.model, self.data, self.options, self.estimate = model, data, options, estimate
        self.problem, self.form, self.rows = estimate.problem, estimate.problem.form, estimate.problem.rows
        self.x, self.parameters, self.converged = estimate.x, self.form.parameters, estimate.status == Status.CONVERGED
        self.message = estimate.message + solver_caveat(estimate.problem.form)
        self.has_sandwich = False

    @property
    def likelihood(self) -> Likelihood:
        return self.estimate.likelihood

    @property
    def names(self) -> list[str]:
        return list(self.parameters.names)

    @property
    @in_float64
    def coef(self) -> Floats:
        return np.array(self.problem.coef(self.x))

    @property
    def loglik(self) -> float:
        return self.estimate.loglik + self.penalty

    @cached_property
    @in_float64
    def penalty(self) -> float:
        penalty = self.problem.penalty
        return 0.0 if penalty is None else float(_call(penalty, self.x))

    @cached_property
    def n(self) -> int:
        return int(self.rows.units.multiplicity.sum())

    @property
    def unit_count(self) -> int:
        return len(self.data) if self.data.cluster is None else int(self.data.cluster.max()) + 1

    @property
    def multiplicity(self) -> Floats:
        return self.rows.units.multiplicity[: self.unit_count]

    @cached_property
    def slope(self) -> Floats:
        return self.parameters.slope(self.x)

    @cached_property
    @in_float64
    def curvature(self) -> Floats:
        """n J in free coordinates."""
        estimate = self.estimate
        if estimate.curvature is not None:
            return estimate.curvature
        self._check_room()
        return evaluator(estimate.likelihood, estimate.problem.rows.units)(estimate.x).curvature

    @cached_property
    @in_float64
    def has_errors(self) -> bool:
        if self.estimate.held is not None:
            return True
        # Newton's verdict covers J. Another optimiser's does not.
        return self.converged and (self.estimate.curvature is not None or least_eigenvalue(self.curvature) > 1e-10)

    @property
    def free(self) -> np.ndarray:
        """Which parameters are neither fixed nor held at a limit."""
        return ~self.problem.is_fixed & (self.estimate.held is None or self.estimate.held == 0)

    @property
    def estimated(self) -> int:
        """How many parameters are not fixed."""
        return int((~self.problem.is_fixed).sum())

    @cached_property
    @in_float64
    def bread(self) -> Floats:
        """The inverse of n J, with zeros for the parameters that are held."""
        return inverse_among(self.curvature, self.free)

    @cached_property
    @in_float64
    def escapes(self) -> Floats:
        return escapes(self.estimate)

    def runs_away(self, jacobian: Floats) -> np.ndarray:
        """Which functions with these gradients move with the parameters that have no finite estimate."""
        if not len(self.escapes):
            return np.zeros(jacobian.shape[:-1], bool)
        se = delta_se(jacobian, self.bread * self.rows.units.mean_weight)
        return abs(jacobian @ self.escapes.T).max(axis=-1) > 1e-3 * se

    @cached_property
    def lost(self) -> np.ndarray:
        """Which parameters are held, or run away with those."""
        return self.runs_away(np.eye(len(self.free))) if len(self.escapes) else np.zeros(len(self.x), bool)

    def require_finite(self, what: str, chosen: list[int]) -> None:
        if lost := [self.names[j] for j in chosen if self.lost[j]]:
            raise ModelError(
                f"{what} cannot include {listed(lost)}, with no finite estimate. Name the other parameters."
            )

    @cached_property
    @in_float64
    def sandwich(self) -> Sandwich:
        estimate, p = self.estimate, len(self.x)
        self._check_room()
        bread = self.bread if self.has_errors else np.eye(p)
        likelihood, units = estimate.likelihood, estimate.problem.rows.units
        with one_blas_thread(len(self.data), p):
            scores, variance = estimate.scores(), likelihood.variance_at_model(estimate.x, units)
            parts = sandwich(units, bread, scores, variance, self.unit_count)
        self.has_sandwich = True
        if self.has_errors:
            return parts
        if self.converged:
            warn(
                "J is singular: the data do not determine every parameter, so the errors are infinite. Add a penalty.",
                AccuracyWarning,
            )
        unknown = np.where(self.problem.is_fixed, 0, unknown_covariance(p))
        return dataclasses.replace(parts, robust=unknown, model=unknown)

    def _check_room(self) -> None:
        p, n = len(self.x), len(self.data)
        what = f"Forming the errors of {p:,} parameters on {n:,} rows"
        check_memory(what, 8 * p * (8 * p + 2 * n), "Use fewer parameters, or the estimates alone.")

    def require_errors(self, what: str, of_all: bool = False) -> None:
        if not self.has_errors or (of_all and not self.converged):
            reason = "J is singular. Add a penalty." if self.converged else self.message
            raise ModelError(f"{what} needs a fit that converged, with every parameter determined. {reason}")

    def require_plain(self, what: str) -> None:
        if isinstance(self.form, TransitionsForm):
            raise ModelError(f"{what} is for one transition at a time. Fit its model to data.transition(origin, to).")
        if isinstance(self.form, FrailForm):
            raise ModelError(f"{what} needs each row's own hazard, which a frailty hides. Use the fit without it.")
        self.data.require_plain(what)

    @cached_property
    def matched(self) -> np.ndarray | None:
        """See `matched_sets`."""
        return matched_sets(self.form, self.rows)

    @cached_property
    @in_float64
    def slopes(self) -> Slopes:
        root = np.zeros((len(self.x), self.free.sum()))
        root[self.free] = inverse_root(self.curvature[np.ix_(self.free, self.free)])
        return Slopes(self.estimate, root, self.matched)

    @cached_property
    @in_float64
    def leverage(self) -> Leverage:
        with one_blas_thread(len(self.data), len(self.x)):
            return Leverage(self.slopes)

    @cached_property
    @in_float64
    def expected_bread(self) -> Floats:
        return inverse_among(expected_information(self.problem, self.data, self.x, self.options.horizon), self.free)

    def shifts(self, kind: str) -> Floats:
        """How far each unit moves the estimate."""
        one_of("kind", kind, KINDS)
        if kind == "corrected" and self.matched is not None:
            raise ModelError("The corrected units are these small strata, not rows. Pass the strata as cluster= too.")
        if kind == "corrected":
            return sum_by(self.leverage.shifts, self.slopes.labels, self.unit_count)
        if kind != "robust":
            require_hazard(self.form, "The expected information")
        # Cox's observed information is already that of the fitted model, given the risk sets.
        if kind == "robust" or not needs_grid(self.form):
            return self.sandwich.shifts
        return self.sandwich.shifts @ self.curvature.T @ self.expected_bread

    def free_cov(self, kind: str) -> Floats:
        one_of("kind", kind, KINDS)
        if kind == "robust" or not (self.has_errors and self.free.any()):
            return self.sandwich.robust
        cov = (
            self.sandwich.model
            if kind == "model"
            else self.leverage.cov
            if kind == "corrected"
            else self.expected_bread
        )
        # Under a penalty the likelihood itself need not be concave at the estimate.
        return cov if (np.diag(cov) >= 0).all() else unknown_covariance(len(cov))

    @in_float64
    def df(self, gradients: Floats, kind: str) -> Floats:
        """The degrees of freedom of the errors of functions with these gradients."""
        if kind == "corrected" and self.has_errors and self.free.any():
            return self.leverage.df(gradients.reshape(-1, len(self.x))).reshape(gradients.shape[:-1])
        return np.full(gradients.shape[:-1], np.inf)

    def free_se(self, kind: str) -> Floats:
        return np.where(self.lost, np.inf, np.sqrt(np.diag(self.free_cov(kind))))

    @in_float64
    def se(self, kind: str) -> Floats:
        se = self.free_se(kind)
        return np.where(np.isinf(se), np.inf, se * self.slope)

    @in_float64
    def interval(self, level: float, kind: str) -> Floats:
        half = critical_value(level) * self.free_se(kind) * widening(level, self.df(np.eye(len(self.x)), kind))
        return self.problem.coef(self.x + np.stack([-half, half])).T

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of the coefficients of each term of the formula, in each transition."""
        found: dict[str, list[int]] = {}
        terms = {} if self.data.encoding is None else self.data.encoding.terms
        for j in np.flatnonzero(self.form.is_effect).tolist():
            prefix, own = self._covariate_in(self.parameters.names[j])
            found.setdefault(prefix + terms.get(own, own), []).append(j)
        return found

    def _covariate_in(self, name: str) -> tuple[str, str]:
        """A coefficient's name, split into its transition or parameter, and its covariate."""
        cuts = [0, *(k + 1 for k, letter in enumerate(name) if letter in ".:")]
        cut = next((k for k in cuts if name[k:] in self._covariates), 0)
        return name[:cut], name[cut:]

    @cached_property
    def _covariates(self) -> frozenset[str]:
        return frozenset(self.data.names)

    @cached_property
    def labels(self) -> list[str]:
        """The names as they are shown, with the levels of factors written short."""
        names = self.names
        short = [prefix + short_name(own) for prefix, own in map(self._covariate_in, names)]
        return short if len(set(short)) == len(short) else names

    def positions(self, names: Iterable[str | int] | str | None) -> list[int]:
        """Of some parameters, or of all those under a name or in a term."""
        if names is None:
            return list(range(len(self.names)))
        wanted = [names] if isinstance(names, str) else names
        wanted = [self.labels.index(name) if isinstance(name, str) and name in self.labels else name for name in wanted]
        return [
            j
            for name in wanted
            for j in (isinstance(name, str) and self.terms.get(name)) or self.parameters.select(name)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced programs cannot be pickled, so the model is traced again.
        estimate = {f.name: getattr(self.estimate, f.name) for f in dataclasses.fields(Estimate)[1:-1]}
        problem = self.problem
        return type(self).restore, (
            self.model,
            self.data,
            self.options,
            estimate,
            problem.uses_closed_form,
            problem.origin,
            problem.has_bends,
        )

    @classmethod
    @in_float64
    def restore(
        cls,
        model: Model,
        data: Data,
        options: Options,
        fields: dict[str, Any],
        exact: bool = False,
        origin: Floats | None = None,
        has_bends: bool = False,
    ) -> Self:
        """From the fields of an estimate, if the model still gives the log-likelihood that it had."""
        problem = options.problem(model, data).with_pilot(fields["x"]).measured_from(origin)
        if exact:
            problem = problem.in_closed_form() or problem
        if has_bends:
            problem = problem.with_bends()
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
