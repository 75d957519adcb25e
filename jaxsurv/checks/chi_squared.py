"""χ² tests: their result, what they share, and Wald's."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxsurv.inference.delta_method import delta_se, linearised, trace_quantity
from jaxsurv.inference.fitted import KINDS, Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.support.derived import tail_probability
from jaxsurv.support.errors import AccuracyWarning, ModelError, one_of, warn
from jaxsurv.support.linear_algebra import outer_sum
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host
from jaxsurv.support.tables import Summarised, Table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ChiSquared(Summarised):
    """A test whose statistic is χ² if the hypothesis holds.

    Attributes:
        title: What was tested.
        statistic: The statistic.
        df: Its degrees of freedom.
        details: The columns of the summary: the cells, the covariates or the restrictions.
        error_df: For a corrected test, the degrees of freedom of its variance. The statistic is then Hotelling's T².
        weights: For a likelihood ratio, those of the χ² variables on 1 df whose sum it is, unless all are 1.
    """

    title: str
    statistic: float
    df: int
    details: dict[str, Array]
    error_df: float = math.inf
    weights: Floats | None = None

    @property
    def p(self) -> float:
        """The p-value."""
        if self.weights is not None:
            return _weighted_p(self.statistic, self.weights, self.error_df)
        return float(chi_squared_p(self.statistic, self.df, self.error_df))

    def summary(self) -> Table:
        """The verdict, above the details."""
        error = f" and {self.error_df:.1f} for its variance" * (self.error_df < math.inf)
        return Table(self.details, [self.title, f"χ² = {self.statistic:.4g} on {self.df} df{error}, p = {self.p:.3g}"])


def _as_f(df: int, error_df: float) -> tuple[float, float]:
    """Hotelling's T² is a multiple of F: that multiple, and F's second degrees of freedom."""
    second = max(error_df - df + 1, 1)
    return df * (second + df - 1) / second, second


def chi_squared_p(statistic: Array, df: int, error_df: float = math.inf) -> Array:
    """The upper tail."""
    from scipy.special import chdtrc, fdtrc

    if error_df == math.inf:
        return chdtrc(df, statistic)
    return fdtrc(df, _as_f(df, error_df)[1], statistic / _as_f(df, error_df)[0])


def joint_limit(level: float, df: int, error_df: float) -> float:
    """The statistic that leaves 1 − level in that tail."""
    from scipy.special import chdtri, fdtri

    if (tail := 2 * tail_probability(level)) and error_df == math.inf:
        return chdtri(df, tail)
    return _as_f(df, error_df)[0] * fdtri(df, _as_f(df, error_df)[1], level)


def joint_df(fit: Fitted, gradients: Floats, kind: str) -> float:
    """The harmonic mean of the degrees of freedom along uncorrelated combinations of some functions."""
    if kind != "corrected":
        return math.inf
    gradients = gradients / delta_se(gradients, fit.bread).clip(1e-300)[:, None]
    variances, directions = np.linalg.eigh(gradients @ fit.bread @ gradients.T)
    return float(1 / np.mean(1 / fit.df(directions.T[variances > 1e-10] @ gradients, kind)))


def _weighted_p(statistic: float, weights: Floats, error_df: float) -> float:
    """The upper tail of Σ weight × χ², by Ruben's (1962) mixture of χ² laws."""
    from scipy import special, stats

    weights, scales = np.maximum(weights, 1e-3 * weights.max()), np.ones(1)
    if error_df < math.inf:
        scales = special.chdtri(error_df, (np.arange(200) + 0.5) / 200) / error_df
    limits = statistic * scales / weights.min()
    terms, mixture = np.arange(int(min(limits.max(), 2e4)) + 100), np.ones(1)
    for share in weights.min() / weights:
        mixture = np.convolve(mixture, stats.nbinom.pmf(terms, 0.5, share))[: len(terms)]
    left = 1 - mixture.sum()
    return float(np.mean(special.chdtrc(len(weights) + 2 * terms, limits[:, None]) @ mixture) + left * (left > 1e-13))


def quadratic_form(values: Floats, cov: Floats, scale: Floats, least: float) -> tuple[float, int]:
    """vᵗ cov⁻ v over the directions that have more than `least` of the variances `scale`; and their number."""
    root = np.sqrt(np.where(scale > 0, scale, np.inf))
    variances, directions = np.linalg.eigh(cov / root / root[:, None])
    kept = variances > least
    return float((((values / root) @ directions[:, kept]) ** 2 / variances[kept]).sum()), int(kept.sum())


def kind_under_hypothesis(fit: Fitted, kind: str | None) -> str:
    """A test of the model may take it to be right, unless the fit has more in it than the model explains."""
    options, data = fit.options, fit.data
    plain = all(part is None for part in (data.weights, data.cluster, options.time_weight, options.penalty))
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
    fit: Fitted, hypothesis: Callable[[PyTree], Any] | Iterable[str] | str | None, value: Any, kind: str | None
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
