"""Wald's test, and what the tests of a fit share."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxsurv.inference.delta_method import delta_se, linearised, trace_quantity
from jaxsurv.inference.fitted import KINDS, Fitted
from jaxsurv.inference.short_intervals import checked_kind, shown_kind
from jaxsurv.support.chi_squared import ChiSquared, quadratic_form
from jaxsurv.support.errors import AccuracyWarning, ModelError, one_of, warn
from jaxsurv.support.linear_algebra import outer_sum
from jaxsurv.support.runtime import Floats, PyTree, to_host
from jaxsurv.support.tables import Table


def joint_df(fit: Fitted, gradients: Floats, kind: str) -> float:
    """The harmonic mean of the degrees of freedom along uncorrelated combinations of some functions."""
    if kind != "corrected":
        return math.inf
    gradients = gradients / delta_se(gradients, fit.bread).clip(1e-300)[:, None]
    variances, directions = np.linalg.eigh(gradients @ fit.bread @ gradients.T)
    return float(1 / np.mean(1 / fit.df(directions.T[variances > 1e-10] @ gradients, kind)))


def kind_under_hypothesis(fit: Fitted, kind: str | None) -> str:
    """A test of the model may take it to be right, unless the fit has more in it than the model explains."""
    options, data = fit.options, fit.data
    plain = not data.needs_robust_errors and options.time_weight is None and options.penalty is None
    kind = ("model" if plain else "robust") if kind is None else kind
    one_of("kind", kind, KINDS)
    return "model" if kind == "expected" else kind


def score_covariance(fit: Fitted, own: Floats, slopes: Floats, kind: str) -> Floats:
    """The robust one of some sums over the rows that move with the estimate by `slopes`.

    A score test's variance is not shrunk by what it tests, so the correction only takes matched sets as the units.
    """
    if kind == "corrected" and fit.has_errors:
        return outer_sum(
            fit.slopes.totals(own) - fit.slopes.scores @ fit.slopes.root.T @ slopes.T, fit.slopes.multiplicity
        )
    return outer_sum(fit.rows.units.totals(own)[: fit.unit_count] - fit.sandwich.shifts @ slopes.T, fit.multiplicity)


def warn_if_few_units(fit: Fitted, kind: str, df: int) -> None:
    """A robust score statistic cannot exceed the number of units."""
    if kind != "model" and fit.n < 8 * df:
        warn(
            f"With {fit.n} independent units for {df} degrees of freedom, the robust test can hardly reject. "
            'Test fewer things at once, or pass kind="model" if the rows are independent.',
            AccuracyWarning,
        )


def wald(
    fit: Fitted, hypothesis: Callable[[PyTree], Any] | Iterable[Any] | str | None, value: Any, kind: str | None
) -> ChiSquared:
    """See `Fit.wald`."""
    fit.require_errors("A Wald test")
    names: Sequence[Any]
    if callable(hypothesis):
        found, jacobian = to_host(linearised(trace_quantity(hypothesis, fit.parameters), fit.x))
        estimate, names = found.ravel(), range(found.size)
        jacobian = jacobian.reshape(found.size, -1)
        if fit.runs_away(jacobian).any():
            fit.require_finite("A Wald test", fit.positions(None))
    else:
        effects = np.flatnonzero(fit.form.is_effect).tolist()
        chosen = effects if hypothesis is None else fit.positions(hypothesis)
        if not chosen:
            raise ModelError("Say what to test: the names of some parameters, or a function of theta.")
        fit.require_finite("A Wald test", chosen)
        estimate, names, jacobian = fit.coef[chosen], [fit.names[j] for j in chosen], np.diag(fit.slope)[chosen]
    null = np.asarray(value, float).ravel()
    if len(null) not in (1, len(estimate)) or not np.isfinite(null).all():
        raise ValueError(f"value must be one finite number, or {len(estimate)}: one for each restriction.")
    kind = checked_kind(fit, kind, jacobian, ["the restriction"] if callable(hypothesis) else names)
    cov = jacobian @ fit.free_cov(kind) @ jacobian.T
    statistic, df = quadratic_form(estimate - null, cov, np.diag(cov), 1e-10) if np.isfinite(cov).all() else (0.0, 0)
    if not df or np.isnan(statistic):
        raise ModelError("The hypothesis is NaN at the estimate or does not depend on it, so it cannot be tested.")
    details = {
        "restriction": list(names),
        "estimate": estimate,
        "value": null + 0 * estimate,
        "se": np.sqrt(np.diag(cov)),
    }
    return ChiSquared(f"Wald test, with {kind} errors", statistic, df, details, joint_df(fit, jacobian, kind))


def wald_by_term(fit: Fitted, kind: str | None) -> Table:
    """See `Fit.wald_by_term`."""
    if not fit.terms:
        raise ModelError("This fit has no coefficients of covariates. Name the parameters to test in wald().")
    kind = shown_kind(fit, kind)
    tests = {
        term: wald(fit, own, 0.0, kind)
        for term, own in fit.terms.items()
        if fit.free[own].any() and not fit.lost[own].any()
    }
    columns = {"χ²": [t.statistic for t in tests.values()], "df": [t.df for t in tests.values()]}
    if kind == "corrected":  # The statistic is then Hotelling's T².
        columns["error df"] = [test.error_df for test in tests.values()]
    lost = [f"{term} has no finite estimate." for term, own in fit.terms.items() if fit.lost[own].any()]
    return Table(
        {"term": list(tests), **columns, "p": [t.p for t in tests.values()]}, [f"Wald tests, with {kind} errors"], lost
    )
