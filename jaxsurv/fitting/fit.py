"""`fit` and its result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsurv.checks.goodness import goodness_of_fit
from jaxsurv.checks.profile import profile_interval
from jaxsurv.checks.proportionality import proportional_hazards
from jaxsurv.checks.residuals import residuals
from jaxsurv.checks.wald import wald, wald_by_term
from jaxsurv.data.data import Data
from jaxsurv.estimation.options import Options, check_arguments, checked_starts
from jaxsurv.estimation.ranking import is_outdone
from jaxsurv.estimation.search import best_fit
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.weight_checks import check_weight
from jaxsurv.fitting.estimates import Estimates, inside
from jaxsurv.fitting.summary import at_origin, summarise
from jaxsurv.grid.grid import TOLERANCE
from jaxsurv.inference.delta_method import delta_se, linearised, trace_quantity
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.likelihoods.shared_frailty import SharedFrailty
from jaxsurv.models.model import Model
from jaxsurv.prediction.predict import predict
from jaxsurv.prediction.question import Question
from jaxsurv.prediction.steps import Baseline, baseline
from jaxsurv.support.chi_squared import ChiSquared
from jaxsurv.support.derived import Derived, critical_value, widening
from jaxsurv.support.errors import AccuracyWarning, ConvergenceWarning, ModelError, listed, warn
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Floats, PyTree, in_float64, nodes_of, to_host
from jaxsurv.support.tables import Summarised, Table
from jaxsurv.threads import one_blas_thread


class Fit(Estimates, Summarised):
    """A fitted model, as `fit` returns it. Its results are NumPy values on the scale that the user wrote."""

    @in_float64
    def summary(self, level: float = 0.95, kind: str | None = None) -> Table:
        """The estimates, both kinds of error and the intervals, as `print` shows them.

        Without a `kind` they are robust, and a line below gives each corrected interval that is over 10% wider.
        """
        return summarise(self._fitted, level, kind)

    def to_frame(self, library: str = "pandas") -> Any:
        """The figures of `summary()` as a `"pandas"` or a `"polars"` frame, with the warning of `se`."""
        has_errors = self._fitted.estimate.curvature is not None
        return self.summary(kind=checked_kind(self._fitted, None) if has_errors else "robust").to_frame(library)

    @on_host
    def derive(self, fn: Callable[[PyTree], Any], level: float = 0.95, kind: str | None = None) -> Derived:
        """Any μ(θ), a number or an array, with errors and limits by the delta method.

        Args:
            fn: A function of `theta`, written with `jax.numpy`.
            level: The confidence level.
            kind: As for `se`.
        """
        value, jacobian = to_host(linearised(trace_quantity(fn, self._fitted.parameters), self._fitted.x))
        kind = checked_kind(self._fitted, kind, jacobian.reshape(value.size, -1), ["the quantity"])
        se = np.where(self._fitted.runs_away(jacobian), np.inf, delta_se(jacobian, self._fitted.free_cov(kind)))[()]
        half = critical_value(level) * se * widening(level, self._fitted.df(jacobian, kind))
        return Derived(np.array(value)[()], se, value - half, value + half)

    @on_host
    def predict(
        self,
        quantity: str,
        at: Any = None,
        covariates: Any = None,
        *,
        given: Any = None,
        average: Any = False,
        versus: Any = None,
        contrast: str = "difference",
        strata: Any = None,
        offset: Any = None,
        origin: Any = None,
        paths: int | None = None,
        seed: int = 0,
        frailty: Any = None,
        level: float = 0.95,
        kind: str | None = None,
    ) -> Derived:
        """A fitted curve, with errors by the delta method and limits that stay inside its valid range.

        The result has the shape of `at`, with a first axis for the rows if `covariates` has one.

        Args:
            quantity: `"survival"`, `"hazard"`, `"cumulative_hazard"`, `"density"`, `"quantile"`, `"rmst"` (the
                mean time lived up to `at`) `"mean"`, `"cumulative_incidence"` or `"linear_predictor"`.
                For a `MultiState`, with a last axis for the states:
                `"occupation"`, `"transition_probability"`, `"cumulative_incidence"` or `"time_in_state"`; or
                with one for the transitions, `"expected_events"`.
            at: Times; for `"quantile"`, the shares who have had the event; for `"mean"`, None.
            covariates: One row or many: a mapping, a frame, a matrix or a `Data`.
            given: A time, or one for each row, that is known to have been survived. Times stay on their own
                scale, but `"rmst"` and `"mean"` count only what is lived after it.
            average: True, or a weight for each row: one curve for the rows as a population, which is taken
                as fixed. Without `covariates` they are the fit's own rows.
            versus: Other covariates. The result is then the first curve against this one.
            contrast: `"difference"` or `"ratio"`.
            strata: The rows' strata, unless `covariates` has that column. So too `offset`.
            origin: The state in which a history starts, at the time `given`. By default the first.
            paths: Where a clock is reset, how many histories are simulated, from `seed`. By default 100,000.
            frailty: Under `Frailty`, a value of it, or one for each row. By default it is averaged over.
            level: The confidence level.
            kind: As for `se`.
        """
        question = Question(
            quantity, at, covariates, given, average, versus, contrast, strata, offset, origin, paths, seed, frailty
        )
        return predict(self._fitted, question, level, kind)

    @on_host
    def residuals(self, kind: str = "martingale") -> Floats:
        """One residual for each row of the data, unweighted. It is 0 for a row that adds nothing to the fit.

        Args:
            kind: `"martingale"`, `"deviance"` or `"cox_snell"`. Or `"schoenfeld"` or `"scaled_schoenfeld"`,
                which have a column for each covariate, and are NaN in the rows without an event.
        """
        return residuals(self._fitted, kind)

    @on_host
    def goodness_of_fit(self, cells: Any = None, kind: str | None = None) -> ChiSquared:
        """Test a parametric hazard by observed less expected events in cells of time, allowing for θ̂.

        Args:
            cells: A number of cells of about equal size, or the times between them. By default 3 to 8.
            kind: The variance. By default `"model"`, since the hypothesis is that the model is right; but
                `"robust"` with weights, clusters, a time weight or a penalty.
        """
        return goodness_of_fit(self._fitted, cells, kind)

    @on_host
    def test_proportional_hazards(
        self, transform: Any = "km", kind: str | None = None, *, by_term: bool = False
    ) -> ChiSquared:
        """Test whether each log hazard ratio is constant in time, and all together, as R's `cox.zph` does.

        The test is made in Cox's model for the same data, so a wrong baseline is not mistaken for a trend.

        Args:
            transform: The scale of the trend: `"km"`, `"rank"`, `"log"`, `"identity"` or a function of the times.
            kind: As for `goodness_of_fit`.
            by_term: One test for each term of the formula, so that a factor is one.
        """
        return proportional_hazards(self._fitted, transform, kind, by_term)

    @on_host
    def wald(self, hypothesis: Any = None, value: Any = 0.0, kind: str | None = None) -> ChiSquared:
        """Test that some parameters, or a function of them, equal a value.

        Args:
            hypothesis: A name or a term of the formula, a list of them, or a function of `theta`. By default all
                the coefficients.
            value: One number, or one for each.
            kind: As for `se`.
        """
        return wald(self._fitted, hypothesis, value, kind)

    @on_host
    def wald_by_term(self, kind: str | None = None) -> Table:
        """A Wald test for each term of the formula, so that a factor or a spline is one. `kind` is as for `summary`."""
        return wald_by_term(self._fitted, kind)

    @on_host
    def profile_interval(self, level: float = 0.95, kind: str | None = None, *, names: Any = None) -> Floats:
        """Profile-likelihood intervals, as (parameters, 2). A limit that is never reached is the bound.

        Args:
            level: The confidence level.
            kind: `"model"` is the classical interval. `"robust"`, the default, scales its χ² by the ratio of the
                two variances.
            names: The parameters. By default all.
        """
        return profile_interval(self._fitted, self._fitted.positions(names), level, kind)

    @in_float64
    def frailties(self) -> Floats:
        """The posterior mean of each unit's frailty, in the order of `influence`."""
        fit = self._fitted
        if not (found := nodes_of(fit.likelihood, SharedFrailty)):
            raise ModelError("This model has no frailty. Fit Frailty(model).")
        fit.require_errors("frailties")
        return found[0].frailties(fit.x)[: fit.unit_count]

    @in_float64
    def baseline(self) -> Baseline:
        """The cumulative baseline hazard of a `Cox` fit, at covariates of 0, as R's `basehaz(centered=FALSE)`."""
        return baseline(self._fitted)


def check_fit(user: str, fit: object, of_all: bool = True) -> Fitted:
    """What is inside a fit that has errors, of all its parameters or else of some."""
    if not isinstance(fit, Fit):
        raise ModelError(f"{user} takes the result of fit(model, data), not {type(fit).__name__}.")
    inside(fit).require_errors(user, of_all)
    return inside(fit)


def _warn_of_trouble(result: Fitted) -> None:
    estimate = result.estimate
    if estimate.centred_loglik is not None and estimate.problem.origin is None:
        warn(
            "The baseline is that at covariates of 0, which is far from the data, and it cannot absorb the distance. "
            f"With the covariates centred the model is another, whose log-likelihood is {estimate.centred_loglik:.3f} "
            f"and not {estimate.loglik:.3f}. If 0 has no meaning, write center(year) in the formula.",
            AccuracyWarning,
        )
    if not result.converged:
        warn(" ".join([result.message, *at_origin(result)]), ConvergenceWarning)
        return
    if is_outdone(estimate):
        warn(
            f"{result.message} So this maximum, {estimate.loglik:.3f}, is only a local one, and a simpler model may "
            "fit better.",
            AccuracyWarning,
        )
    for note in at_origin(result):
        reason = "At 0 it is beyond floating point. Coefficients and Fit.predict are not affected."
        if estimate.centred_loglik is not None:
            reason = "It cannot absorb the distance to 0, and the model that it would be there does not suit the data."
        warn(f"{note} {reason} Wherever else you use theta, subtract that from the covariates.", AccuracyWarning)
    if estimate.error > result.problem.tolerance:
        remedy = "Declare the hazard's breaks, or give its cumulative."
        if estimate.grid is None:
            remedy = "It is rounding in risk sets whose relative risks differ hugely. Look for extreme covariates."
        warn(
            f"The integration error left is {estimate.error:.1e}, above the tolerance of "
            f"{result.problem.tolerance:.0e}. {remedy}",
            AccuracyWarning,
        )
    coef = result.coef
    lost = [name for name, bad in zip(result.names, ~np.isfinite(coef) | (result.slope == 0), strict=True) if bad]
    if lost:
        warn(
            f"{listed(lost)} is beyond the range of floating point, since the baseline is that at covariates "
            "of 0. The other estimates are right. Centre the covariates to see it.",
            AccuracyWarning,
        )
    if result.n <= result.estimated and result.estimate.curvature is not None and result.options.penalty is None:
        warn(
            f"{result.n} independent units are too few for the robust errors of {result.estimated} parameters: K is "
            'singular. Check cluster=, or use kind="model".',
            AccuracyWarning,
        )


@on_host
def fit(
    model: Model,
    data: Data,
    *,
    time_weight: Any = None,
    horizon: float | None = None,
    penalty: Callable[[PyTree], Any] | None = None,
    start: PyTree = None,
    starts: int | Sequence[PyTree] | None = None,
    fixed: Mapping[Any, Any] | None = None,
    optimizer: Any = None,
    tolerance: float = TOLERANCE,
    max_steps: int | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, with errors that stay valid when the model is wrong.

    Maximises Σ δ log α(x, θ) − ∫ α(s, θ) ds over the rows: section 2 of Hjort (1991). A fit that fails comes
    back with `converged=False`, a `message` that names the cause, and a `ConvergenceWarning`.

    Args:
        model: A `Hazard`, or a model built on one.
        data: The data.
        time_weight: The W_n(s) of (5.1): one of `time_weights`, or a function of s.
        horizon: The paper's T. Follow-up is censored there.
        penalty: A smooth function of `theta` to subtract from the log-likelihood.
        start: Starting values shaped like the fit's `theta`, in place of the model's own.
        starts: How many starts to try in all, the further ones seeded; or a list of further ones, each like `start`.
            The highest regular maximum is kept, and `message` tells of the others. By default 7, on a thinned
            problem, unless log α is linear in θ or `start` is given.
        fixed: `{name: value}` for parameters to hold, also at a bound. They stay in `coef`, with errors of 0.
        optimizer: `"newton"`, `"lbfgs"` or an optax optimiser. By default Newton's method up to 400
            parameters in the hazard and 2,000 in all, and beyond that L-BFGS, which forms no
            p × p matrix.
        tolerance: The relative error to which the hazard is integrated. For one that works in float32 it is at
            least 2e-5.
        max_steps: The most steps that the solver may take. By default 500 for Newton, otherwise 5,000.

    >>> from jaxsurv import Hazard
    >>> constant = Hazard(lambda s, rate: rate, 1.0, positive=True)
    >>> fit(constant, Data([1, 3, 4], [1, 1, 0])).coef.round(9)
    array([0.25])
    """
    check_arguments(model, data)
    options, data = Options(time_weight, horizon, penalty, optimizer, tolerance, max_steps, fixed), data.on_host()
    model = model.adapt(data)
    problem = options.problem(model, data)
    if problem.weight is not None:
        check_weight(problem.weight, problem.rows, warns=problem.weight.moving is None)
    with one_blas_thread(len(data), len(problem.form.parameters.names)):
        parameters = problem.form.parameters
        first = None if start is None else parameters.checked_start(start)
        estimate = best_fit(problem, first, checked_starts(starts, parameters))
    if problem.weight is not None and problem.weight.moving is not None and estimate.status == Status.CONVERGED:
        check_weight(problem.weight.with_pilot(estimate.x), problem.rows, warns=True)
    result = Fitted(model, data, options, estimate)
    _warn_of_trouble(result)
    return Fit(result)
