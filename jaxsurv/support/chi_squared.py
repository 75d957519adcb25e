"""`ChiSquared`: the result of a test, and its p-value."""

import dataclasses
import math

import numpy as np

from jaxsurv.support.derived import tail_probability
from jaxsurv.support.runtime import Array, Floats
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
