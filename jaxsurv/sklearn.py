"""An estimator for scikit-learn: `pip install "jaxsurv[sklearn]"`."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.fitting.estimates import inside
from jaxsurv.fitting.fit import fit
from jaxsurv.models.model import Model
from jaxsurv.models.regression import Cox
from jaxsurv.nonparametric.scores import concordance
from jaxsurv.prediction.lifetime import lifetime_request
from jaxsurv.prediction.predict import linear_predictor
from jaxsurv.prediction.question import Question
from jaxsurv.support.errors import DataError, require
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Array, Floats, PyTree

__all__ = ["SurvivalEstimator"]

_base, _checks = (require(f"sklearn.{name}", 'pip install "jaxsurv[sklearn]"') for name in ("base", "utils.validation"))


def _outcome(y: Any) -> tuple[Array, Array]:
    """The times and the events."""
    if y is None:
        raise DataError("SurvivalEstimator requires y to be passed, but the target y is None. Pass the outcomes.")
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    flags = [name for name in fields if y.dtype[name].kind == "b"]
    if len(fields) != 2 or len(flags) != 1:
        raise DataError(
            "y must be a structured array with a boolean field for the event and one for the time, as "
            "scikit-survival has it. Make it with np.rec.fromarrays([event == 1, time])."
        )
    return y[fields[1 - fields.index(flags[0])]], y[flags[0]]


class _Curves:
    """The survival of some rows, at any times. Scorers ask row after row for the same, so the last are kept."""

    def __init__(self, estimator: "SurvivalEstimator", X: Any) -> None:
        # Copies, so that neither a later fit nor a change to X reaches the curves.
        self._estimator = copy.copy(estimator)
        self._X = copy.deepcopy(X)
        self._last: tuple[Floats, Floats] | None = None

    def of_row(self, row: int, times: Any) -> Floats:
        last = self._last
        if last is None or not np.array_equal(last[0], times):
            last = self._last = np.array(times), self._estimator.predict_survival_function(self._X, times)
        return last[1][row].copy()


class SurvivalEstimator(_base.BaseEstimator):  # type: ignore[name-defined]
    """Any model of one lifetime, for `Pipeline`, `GridSearchCV` and scikit-survival's `y`.

    Args:
        model: By default `Cox()`. One that reads no covariates ignores X.
        penalty: As for `fit`, as are `time_weight`, `horizon` and `fixed`.

    Attributes:
        fit_: The `Fit`.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        penalty: Callable[[PyTree], Any] | None = None,
        time_weight: Any = None,
        horizon: float | None = None,
        fixed: Mapping[Any, Any] | None = None,
    ) -> None:
        self.model = model
        self.penalty = penalty
        self.time_weight = time_weight
        self.horizon = horizon
        self.fixed = fixed

    def __sklearn_is_fitted__(self) -> bool:
        # By default any learnt attribute would do, and the columns are noted before a fit that may raise.
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _covariates(self, X: Any, reset: bool) -> Any:
        """By the names of the columns, if they have any."""
        matrix, names = _checks.validate_data(self, X, reset=reset), getattr(self, "feature_names_in_", None)
        return matrix if names is None else dict(zip(names, matrix.T, strict=True))

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to covariates and outcomes, with any sampling weights."""
        # If this raises, an earlier fit must not answer for the new columns.
        self.__dict__.pop("fit_", None)
        data = Data(*_outcome(y), covariates=self._covariates(X, reset=True), weights=sample_weight)
        model, options = Cox() if self.model is None else self.model, self.get_params(deep=False)
        del options["model"]
        self.fit_ = fit(
            model, data if getattr(model, "takes_covariates", True) else data.without_covariates(), **options
        )
        return self

    @on_host
    def _values(self, X: Any, quantity: str, at: Any) -> Floats:
        """Those of `Fit.predict`, without the work of their errors."""
        _checks.check_is_fitted(self)
        fitted, covariates = inside(self.fit_), self._covariates(X, reset=False)
        if not fitted.converged:
            fitted.require_errors("predict")
        question = Question(quantity, at, None if fitted.data.covariates is None else covariates)
        if quantity == "linear_predictor":
            return linear_predictor(fitted, question)[0] @ fitted.x
        return np.broadcast_to(lifetime_request(fitted, question).values(), (np.shape(X)[0], *np.shape(at))).copy()

    @on_host
    def predict(self, X: Any) -> Floats:
        """A risk for each row, which is higher for an earlier event.

        It is the linear predictor, negated under accelerated time; or else the log of the mean cumulative hazard at
        the deciles of the events.
        """
        _checks.check_is_fitted(self)
        fitted = inside(self.fit_)
        if (form := fitted.form.conditional).effects:
            return self._values(X, "linear_predictor", None) * (1 if form.is_proportional else -1)
        deciles = np.quantile(fitted.rows.event_times, np.arange(1, 10) / 10)
        return np.log(self._values(X, "cumulative_hazard", deciles).mean(axis=1))

    def predict_survival_function(self, X: Any, times: Any = None) -> Array:
        """Survival as (rows, times); or without times a function of time for each row, as scikit-survival gives."""
        if times is not None:
            return self._values(X, "survival", times)
        _checks.check_is_fitted(self)
        count = len(_checks.validate_data(self, X, reset=False))
        curves = _Curves(self, X)
        return np.array([functools.partial(curves.of_row, row) for row in range(count)], object)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance."""
        return float(concordance(Data(*_outcome(y), weights=sample_weight), self.predict(X)).value)
