"""The estimator for scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from helpers import general_weibull, regression, weibull
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import jaxsurv as js
from jaxsurv.sklearn import SurvivalEstimator

TIME, EVENT, Z = regression(203)
Y = np.rec.fromarrays([EVENT, TIME], names="status,days")
MODELS = [
    js.Cox(),
    js.AcceleratedTime(weibull()),
    js.ProportionalHazards(js.families.royston_parmar()),
    general_weibull(),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.title)
def test_it_is_the_fit_and_a_further_fold_compiles_nothing(model, compilations):
    estimator, fit = (
        SurvivalEstimator(model).fit(Z[:163], Y[:163]),
        js.fit(model, js.Data(TIME, EVENT, covariates=Z)[:163]),
    )
    assert_allclose(estimator.predict_survival_function(Z, [1, 4]), fit.predict("survival", [1, 4], Z).value)
    risk = -fit.predict("survival", 4, Z[163:]).value
    expected = js.concordance(js.Data(TIME, EVENT)[163:], risk).value
    assert_allclose(estimator.score(Z[163:], Y[163:]), expected)
    compilations.clear()
    assert_allclose(cross_val_score(estimator, Z, Y, cv=5)[-1], expected)
    assert compilations == []


def test_a_grid_search_over_a_pipeline_of_named_columns():
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), SurvivalEstimator())
    search = GridSearchCV(pipeline, {"survivalestimator__model": [weibull(), js.Cox()]}, cv=3, error_score="raise")
    search.fit(pd.DataFrame(Z, columns=["age", "treated"]), Y)
    assert search.cv_results_["mean_test_score"][0] == 0.5
    assert search.best_estimator_[-1].fit_.names == ["age", "treated"]


def test_other_outcomes_are_refused():
    with pytest.raises(js.DataError, match="structured array"):
        SurvivalEstimator().fit(Z, TIME)


def test_it_needs_y_and_is_not_fitted_after_a_fit_that_raised():
    assert get_tags(SurvivalEstimator()).target_tags.required
    for estimator in (SurvivalEstimator(), SurvivalEstimator().fit(Z, Y)):
        with pytest.raises(js.DataError, match="no events"):
            estimator.fit(Z[:, :1], np.rec.fromarrays([EVENT & False, TIME]))
        for method in (estimator.predict, estimator.predict_survival_function):
            with pytest.raises(NotFittedError):
                method(Z[:, :1])


def test_without_times_each_row_gets_a_function_that_outlasts_a_refit():
    estimator = SurvivalEstimator(js.ProportionalHazards(js.families.exponential())).fit(Z, Y)
    rates = estimator.fit_.coef[0] * np.exp(Z[:5] @ estimator.fit_.coef[1:])
    functions = estimator.predict_survival_function(Z[:5])
    estimator.fit(Z[:50], Y[:50])
    for times in ([1.0, 4.0], [2.0, 3.0], 2.0):
        assert_allclose([function(times) for function in functions], np.exp(-np.multiply.outer(rates, times)))
