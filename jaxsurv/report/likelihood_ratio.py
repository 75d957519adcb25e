"""The likelihood ratio test for nested fits, which under a wrong model is a weighted sum of χ² (Kent, 1982)."""

import numpy as np

from jaxsurv.checks.wald import joint_df
from jaxsurv.data.rows import Subjects
from jaxsurv.estimation.ranking import margin
from jaxsurv.fitting.fit import Fit, check_fit
from jaxsurv.forms.frail import FrailForm
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.inference.delta_method import with_jacobian
from jaxsurv.inference.fitted import KINDS, Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.likelihoods.fixed import AT_BOUND
from jaxsurv.report.compare import refuse_unlike
from jaxsurv.support.arrays import rows_of, sum_by
from jaxsurv.support.chi_squared import ChiSquared
from jaxsurv.support.errors import DataError, ModelError, listed, one_of
from jaxsurv.support.programs import eagerly_if, on_host, quick_if_small
from jaxsurv.support.runtime import Array, Floats, nodes_of

# How closely the larger model must reproduce the smaller one's log hazards.
AGREEMENT = 1e-6


@eagerly_if(lambda form, x, subjects, times: form.baselines.is_light(times.size), quick_if_small)
def _linearised(form: ParametricForm, x: Array, subjects: Subjects, times: Array) -> tuple[Array, Array]:
    return with_jacobian(lambda x: form.log_hazard(x, times, subjects).ravel(), x)


def _log_hazards(fit: Fitted, x: Floats) -> tuple[Floats, Floats]:
    """At two times of each row, with the Jacobian. For Cox, the linear predictor less its mean in the stratum."""
    require_hazard(fit.form, "Checking that the models are nested")
    # A frailty's variance is in no row's hazard, and must agree by itself.
    others = np.eye(len(x))[len(fit.form.conditional.parameters.names) :]
    values, slopes = [others @ x], [others]
    for form, places, rows in fit.form.parts(fit.rows):
        rows = rows_of(rows, np.flatnonzero(rows.live))
        if isinstance(form, ParametricForm):
            times = np.column_stack([rows.time, 0.63 * rows.start + 0.37 * rows.time])
            value, slope = _linearised(form, x[places], rows.subjects, times)
        else:
            both, stratum = (
                np.column_stack([form.eta(x[places], rows.subjects), rows.subjects.z]),
                rows.subjects.stratum,
            )
            both -= sum_by(both, stratum, rows.strata)[stratum] / np.bincount(stratum)[stratum, None]
            value, slope = both[:, 0], both[:, 1:]
        values.append(value), slopes.append(slope @ np.eye(len(x))[places])  # type: ignore[func-returns-value]
    return np.concatenate(values), np.concatenate(slopes)


def _embedding(small: Fitted, large: Fitted) -> Array | None:
    """How the larger model's parameters move with the smaller one's, where the two agree; or None if they cannot."""
    (target, wanted), x, root = _log_hazards(small, small.x), large.x, large.slopes.root
    found, slopes = _log_hazards(large, x)
    if found.shape != target.shape or len({form.law for form in nodes_of([small.form, large.form], FrailForm)}) > 1:
        return None
    kept = np.isfinite(target)
    for _ in range(50):
        miss = (target - found)[kept]
        if not np.isfinite(miss).all():
            return None
        steps = np.linalg.lstsq(slopes[kept] @ root, np.column_stack([miss, wanted[kept] @ small.slopes.root]))[0]
        if abs(slopes[kept] @ root @ steps[:, 0]).max() < AGREEMENT / 1000:
            left = np.column_stack([miss, wanted[kept] @ small.slopes.root]) - slopes[kept] @ root @ steps
            # At a bound the larger model's own parameter has no effect left, and the test another law.
            at_bound = large.parameters.is_bounded & large.free & np.isclose(abs(x), AT_BOUND)
            inside = np.linalg.cond(slopes[kept] @ root) < 1e6 and not at_bound.any()
            return steps[:, 1:] if inside and abs(left).max() < AGREEMENT else None
        for share in 0.5 ** np.arange(20):
            found, slopes = _log_hazards(large, moved := x + share * root @ steps[:, 0])
            if np.sum((target - found)[kept] ** 2) <= miss @ miss * (1 + 1e-12):
                break
        x = moved
    return None


@on_host
def likelihood_ratio(small: Fit, large: Fit, kind: str | None = None) -> ChiSquared:
    """Test a model against a larger one that contains it, by twice the gain in log-likelihood.

    That the one contains the other is found from their hazards, whatever their parameters are called.

    Args:
        small: The fit of the smaller model.
        large: That of the larger, to the same rows in the same order.
        kind: `"robust"` and `"corrected"` hold when both models are wrong. `"model"` is the classical test. By
            default robust, with the warning of `Fit.se`.
    """
    one_of("kind", "robust" if kind is None else kind, KINDS)
    inner, outer = (check_fit("likelihood_ratio", fit) for fit in (small, large))
    refuse_unlike({"small": inner, "large": outer})
    if not (np.array_equal(small.data.time, large.data.time) and np.array_equal(small.data.event, large.data.event)):
        raise DataError("The two fits have their rows in different orders. Fit both to the same rows.")
    if small.penalty or large.penalty:
        raise ModelError("A penalised fit is no maximum of the likelihood. Fit both without a penalty, or use wald().")
    df = outer.estimated - inner.estimated
    if df < 1 or (tangents := _embedding(inner, outer)) is None:
        raise ModelError(
            "The fits are not nested: the second model must have more parameters, and be the first one at some values "
            "of them that are inside their bounds. Check their order, or use compare()."
        )
    if large.loglik < small.loglik - margin(outer.estimate):
        raise ModelError(
            f"The larger model contains the smaller, but its fit has the lower log-likelihood, {large.loglik:.3f} "
            f"against {small.loglik:.3f}. So it is at a lesser maximum: fit it again, with starts=30 or so."
        )
    tested = np.linalg.svd(tangents)[0][:, -df:].T @ outer.slopes.root.T @ outer.curvature
    kind = checked_kind(outer, kind, tested, ["what is tested"])
    weights = np.linalg.eigvalsh(tested @ outer.free_cov(kind) @ tested.T)
    details = {
        "fit": ["small", "large"],
        "parameters": [inner.estimated, outer.estimated],
        "loglik": [small.loglik, large.loglik],
    }
    title = f"Likelihood ratio test, {kind}, with χ² weights {listed(f'{weight:.3g}' for weight in weights)}"
    statistic, plain = max(2 * (large.loglik - small.loglik), 0.0), np.allclose(weights, 1, rtol=1e-8)
    return ChiSquared(title, statistic, df, details, joint_df(outer, tested, kind), None if plain else weights)
