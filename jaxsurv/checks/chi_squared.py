"""χ² tests: their result, what they share, and Wald's."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxsurv.inference.delta_method import linearised, trace_quantity
from jaxsurv.inference.fitted import KINDS, Fitted
from jaxsurv.support.errors import AccuracyWarning, ModelError, one_of, warn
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
    """

    title: str
    statistic: float
    df: int
    details: dict[str, Array]

    @property
    def p(self) -> float:
        """The p-value."""
        return float(chi_squared_p(self.statistic, self.df))

    def summary(self) -> Table:
        """The verdict, above the details."""
        return Table(self.details, [self.title, f"χ² = {self.statistic:.4g} on {self.df} df, p = {self.p:.3g}"])


def chi_squared_p(statistic: Array, df: int) -> Array:
    """The upper tail."""
    from scipy.special import chdtrc

    return chdtrc(df, statistic)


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
    return kind


def warn_if_few_units(fit: Fitted, kind: str, df: int) -> None:
    """A robust score statistic cannot exceed the number of units."""
    if kind == "robust" and fit.n < 8 * df:
        warn(
            f"With {fit.n} independent units for {df} degrees of freedom, the robust test can hardly reject. "
            'Test fewer things at once, or pass kind="model" if the rows are independent.',
            AccuracyWarning,
        )


def wald(
    fit: Fitted, hypothesis: Callable[[PyTree], Any] | Iterable[str] | str | None, value: Any, kind: str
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
    return ChiSquared(f"Wald test, with {kind} errors", statistic, df, details)
