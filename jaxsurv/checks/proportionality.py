"""Grambsch and Therneau's test of proportional hazards: the score test for β(s) = β + γ g(s) in Cox's model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsurv.checks.wald import kind_under_hypothesis, score_covariance, warn_if_few_units
from jaxsurv.data import columns
from jaxsurv.data.risk_sets import RiskSets
from jaxsurv.data.rows import Rows
from jaxsurv.estimation.holding import held_at_limits
from jaxsurv.estimation.options import Options
from jaxsurv.estimation.search import search
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.likelihoods.partial_on_host import risk_sums
from jaxsurv.models.regression import Cox
from jaxsurv.support.chi_squared import ChiSquared, chi_squared_p, quadratic_form
from jaxsurv.support.errors import DataError, ModelError, one_of
from jaxsurv.support.runtime import Floats


def _transformed(rows: Rows, times: Floats, transform: str | Callable[[Floats], Any]) -> Floats:
    if callable(transform):
        return columns.numeric("transform(time)", transform(times), len(times))
    one_of("transform", transform, ("km", "rank", "log", "identity"))
    if transform == "log" and not times.all():
        raise DataError('Some events are at time 0, which has no logarithm. Pass transform="km".')
    if transform in ("log", "identity"):
        return np.log(times) if transform == "log" else times
    order = np.argsort(rows.time)
    ordered = rows.time[order]
    if transform == "rank":
        # A cut in one person's follow-up is no time of the data.
        ends = rows.units.counts * (rows.event + rows.censored_shares(only_known=True))
        below = np.append(0, np.cumsum(ends[order]))
        return below[np.searchsorted(ordered, times)] + below[np.searchsorted(ordered, times, side="right")]
    sets = RiskSets.of(rows, by_stratum=False)
    sums = sets.counts(rows.units.counts)
    shares = np.where(sums.events > 0, sums.events / sums.at_risk, 0).clip(max=1 - 1e-12)
    survival = np.exp(sets.before(np.log1p(-shares)))
    return 1 - np.interp(times, sets.ordering.time[::-1], survival[::-1])


def proportional_hazards(
    fit: Fitted, transform: str | Callable[[Floats], Any], kind: str | None, by_term: bool
) -> ChiSquared:
    """See `Fit.test_proportional_hazards`."""
    fit.require_plain("The test of proportional hazards")
    if fit.data.covariates is None:
        raise ModelError("A test of proportional hazards needs covariates. Use goodness_of_fit() for one population.")
    cox, options = fit, Options(horizon=fit.options.horizon)
    if not isinstance(fit.likelihood, Partial):
        model = fit.model if isinstance(fit.model, Cox) else Cox()
        problem = options.problem(model, fit.data)
        cox = Fitted(model, fit.data, options, held_at_limits(search(problem, problem.form.starts)))
    cox.require_errors("The test fits Cox's model to the data, and so")
    partial, rows, kind = cox.likelihood, cox.rows, kind_under_hypothesis(cox, kind)
    assert isinstance(partial, Partial)
    ordering = partial.ordering
    scored, g = partial.scored[ordering.closing], np.zeros(len(ordering.time))
    g[scored] = _transformed(rows, ordering.time[scored], transform)
    if not np.ptp(g[scored]) > 0:
        raise ModelError("The transformed times of the events are all equal, so no trend can be tested.")
    g[scored] = (g[scored] - g[scored].mean()) / g[scored].std()
    sums = risk_sums(partial, cox.x, rows.units)
    scores, mixed, own = sums.scores(len(rows.time), g), sums.information(g), sums.information(g**2)
    score = rows.units.case_weights @ scores
    cov = own - mixed @ cox.bread @ mixed if kind == "model" else score_covariance(cox, scores, mixed, kind)
    score, cov, names = score[cox.free], cov[np.ix_(cox.free, cox.free)], np.array(cox.names)[cox.free].tolist()
    if not names:
        raise ModelError(f"No coefficient has a finite estimate, so there is no trend to test. {cox.message}")
    warn_if_few_units(cox, kind, len(score))
    each = score**2 / np.diag(cov)
    details: dict[str, Any] = {"covariate": names, "trend": np.where(score > 0, "rising", "falling"), "χ²": each}
    details["p"] = chi_squared_p(each, 1)
    if by_term:
        terms = {
            term: (np.cumsum(cox.free) - 1)[own][cox.free[own]]
            for term, own in cox.terms.items()
            if cox.free[own].any()
        }
        found = [quadratic_form(score[own], cov[np.ix_(own, own)], np.diag(cov)[own], 1e-10) for own in terms.values()]
        details = {"term": list(terms), "χ²": [f[0] for f in found], "df": [f[1] for f in found]}
        details["p"] = np.array([chi_squared_p(*f) for f in found])
    name = transform if isinstance(transform, str) else "a function of"
    title = f"Proportional hazards, against a trend in {name} time, with {kind} variances"
    return ChiSquared(title, *quadratic_form(score, cov, np.diag(cov), 1e-10), details)
