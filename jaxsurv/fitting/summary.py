"""The table that `print(fit)` shows."""

import textwrap
from typing import Any

import numpy as np

from jaxsurv.estimation.options import MOST_FOR_NEWTON
from jaxsurv.estimation.status import Status
from jaxsurv.forms.frail import FrailForm
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import SHOWN, shown_kind, widths
from jaxsurv.models.time_weight import as_time_weight
from jaxsurv.support.derived import two_sided_p
from jaxsurv.support.errors import listed
from jaxsurv.support.tables import Table, number_text, ratio_text

WIDTH = 100
_BASES = {
    "robust": "robust errors, which hold in large samples when the model is wrong",
    "corrected": "errors corrected for a small sample",
    "model": "model-based errors",
    "expected": "information that the fitted model expects",
}


def _counted(count: float, noun: str) -> str:
    return f"{int(count):,} {noun}" + "s" * (int(count) != 1)


def _heading(fit: Fitted) -> list[str]:
    data, rows, options = fit.data, fit.rows, fit.options
    facts = [_counted(rows.units.counts.sum(), "row"), _counted(rows.units.counts @ rows.event, "event")]
    facts += [f"{int(rows.units.counts @ rows.in_interval):,} of them in intervals"] * (data.upper is not None)
    facts += ["excess over a background hazard"] * (data.background is not None)
    facts += ["right truncation"] * (data.truncation is not None)
    facts += [_counted(fit.n, "cluster")] * (data.cluster is not None)
    facts += [f"{rows.strata} strata"] * (rows.strata > 1)
    facts += ["sampling weights"] * (data.weights is not None)
    facts += [f"{_counted(data.dropped, 'row')} dropped for missing values"] * (data.dropped > 0)
    if options.horizon is not None:
        facts.append(f"horizon {float(options.horizon):g}")
    if options.time_weight is not None:
        facts.append(f"time weight {as_time_weight(options.time_weight).title}")
    if options.penalty is not None:
        facts.append(f"penalty {fit.penalty:.4g}")
    outcome = f"Log-likelihood {fit.loglik:.3f}. {fit.message}"
    if fit.estimate.grid is not None and fit.converged and (fit.estimate.error or not fit.problem.is_exact):
        outcome += f" Integration error {fit.estimate.error:.0e}."
    return [f"{fit.model.title}: {', '.join(facts)}", outcome]


def at_origin(fit: Fitted) -> list[str]:
    """A sentence that says where the baseline is taken, if that is not at covariates of 0."""
    origin = fit.problem.origin
    if origin is None:
        return []
    places = [f"{name} = {value:.15g}" for name, value in zip(fit.data.names, origin, strict=True) if value]
    return [f"The baseline is that at {listed(places, 12)}."]


def _wider_when_corrected(fit: Fitted, level: float) -> list[str]:
    """A sentence with the corrected intervals that are much wider, on the scale on which the table shows them."""
    wider = np.flatnonzero(widths(fit, None, SHOWN) > SHOWN)
    if not len(wider):
        return []
    limits = fit.interval(level, "corrected")
    intervals = []
    for j in wider:
        if fit.form.is_effect[j]:
            lower, upper = map(ratio_text, np.exp(limits[j]))
            intervals.append(f"{lower} to {upper} for the {fit.form.ratio} of {fit.labels[j]}")
        else:
            lower, upper = map(number_text, limits[j])
            intervals.append(f"{lower} to {upper} for {fit.names[j]}")
    return [
        f"Corrected for a small sample, an interval is over {SHOWN - 1:.0%} wider: {listed(intervals, 12)}. "
        'For all of them, use summary(kind="corrected").'
    ]


def _regression_blocks(fit: Fitted, columns: dict[str, Any], kind: str) -> list[dict[str, Any]]:
    """The baseline's parameters, and then the coefficients with their ratios, each narrow enough to read."""
    errors = ["robust se" if kind == "model" else f"{kind} se", "model se"]
    limits, is_effect, ratio = [name for name in columns if name.endswith("%")], fit.form.is_effect, fit.form.ratio
    baseline = {name: np.asarray(columns[name])[~is_effect] for name in ("parameter", "estimate", *errors, *limits)}
    effects: dict[str, Any] = {"covariate": np.array(fit.labels, object)[is_effect]}
    effects |= {name: columns[name][is_effect] for name in ("estimate", *errors)}
    for name, column in zip((ratio, *limits), (ratio, "ratio lower", "ratio upper"), strict=True):
        effects[name] = [*map(ratio_text, columns[column][is_effect])]
    effects["p"] = columns["p"][is_effect]
    if max(map(len, Table(effects).split("\n"))) > WIDTH and kind != "model":
        del effects["model se"]
    return [baseline, effects] if (~is_effect).any() else [effects]


def summarise(fit: Fitted, level: float, kind: str | None) -> Table:
    """The estimates with both errors, the intervals, and for a regression the ratios."""
    form, coef = fit.form, fit.coef
    columns = {"parameter": fit.names, "estimate": coef}
    if fit.estimate.curvature is None and len(coef) > MOST_FOR_NEWTON and not fit.has_sandwich:
        return Table(
            columns, _heading(fit), [f"Errors need a {len(coef):,} × {len(coef):,} matrix. Ask for them with se()."]
        )
    asked, kind = kind, shown_kind(fit, kind)
    lower, upper = fit.interval(level, kind).T
    percent = f"{100 * level:g}%"
    columns |= {
        "robust se": fit.se("robust"),
        "model se": fit.se("model"),
        **({} if kind in ("robust", "model") else {f"{kind} se": fit.se(kind)}),
        f"lower {percent}": lower,
        f"upper {percent}": upper,
    }
    if form.is_effect.any():
        ratios = {form.ratio: coef, "ratio lower": lower, "ratio upper": upper}
        columns |= {name: np.where(form.is_effect, np.exp(values), np.nan) for name, values in ratios.items()}
        columns["p"] = np.where(
            form.is_effect & fit.free & np.isfinite(fit.se(kind)),
            two_sided_p(coef / fit.se(kind), fit.df(np.eye(len(coef)), kind)),
            np.nan,
        )
    notes = [f"Intervals use the {_BASES[kind]}."] * fit.has_errors
    if asked is None:
        notes += _wider_when_corrected(fit, level)
    notes += at_origin(fit)
    if isinstance(form, FrailForm) and (delays := form.delays(fit.rows)) is not None:
        late = _counted(round(delays.sum()), "row")
        notes.append(f"The frailty is conditional on survival to entry, which is delayed in {late}.")
    if fit.problem.is_fixed.any():
        notes.append(f"Fixed: {listed(np.array(fit.names)[fit.problem.is_fixed], 12)}.")
    if fit.lost.any():
        lost = listed(np.array(fit.names)[fit.lost])
        if fit.estimate.status == Status.UNIDENTIFIED:
            notes.append(f"The finite errors hold whatever the data leave open of {lost}.")
        else:
            notes.append(f"The finite errors are those with {lost} held at the limit.")
    above, below = ([part for line in lines for part in textwrap.wrap(line, WIDTH)] for lines in (_heading(fit), notes))
    if not form.is_effect.any():
        return Table(columns, _heading(fit), below)
    return Table(columns, above, below, _regression_blocks(fit, columns, kind))
