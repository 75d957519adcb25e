"""Plots that check a model: scaled Schoenfeld residuals, and calibration."""

from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.episodes import joined
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.delta_method import delta_se
from jaxsurv.nonparametric.jumps import checked_rows
from jaxsurv.nonparametric.kaplan_meier import kaplan_meier
from jaxsurv.nonparametric.scores import chances
from jaxsurv.report.canvas import GREY, axes, finish, next_colour, text
from jaxsurv.report.curve_plots import draw_band, fit_of
from jaxsurv.support.derived import Derived
from jaxsurv.support.errors import DataError, ModelError, listed, whole_number


def schoenfeld(fit: Fit, name: str | None = None, *, ax: Any = None) -> Any:
    """One coefficient's scaled Schoenfeld residuals against time. Under proportional hazards their smooth is flat.

    The smooth is a natural spline on four degrees of freedom in the ranks of the times, with a band of two errors.
    """
    fitted, ax, residuals = fit_of(fit), axes(ax), fit.residuals("scaled_schoenfeld")
    effects = np.flatnonzero(fitted.form.is_effect).tolist()
    chosen = effects[:1] if name is None else fitted.positions(name)
    if len(chosen) != 1 or chosen[0] not in effects:
        raise ModelError(f"This plot shows one coefficient. Name one of {listed((fit.names[j] for j in effects), 12)}.")
    fitted.require_finite("This plot", chosen)
    own = np.flatnonzero(fitted.rows.event)[np.argsort(fitted.rows.time[fitted.rows.event])]
    times, values, weights = (
        fitted.rows.time[own],
        residuals[own, effects.index(chosen[0])],
        fitted.rows.units.case_weights[own],
    )
    u = (np.searchsorted(times, times) + np.searchsorted(times, times, side="right")) / (2 * len(times))
    cubics = (np.maximum(u[:, None] - [0, 1 / 3, 2 / 3], 0) ** 3) / [1, 2 / 3, 1 / 3]
    basis = np.column_stack([u**0, u, cubics[:, :2] - cubics[:, 2:]])
    solver = np.linalg.pinv(basis * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    smooth = basis @ (solver @ values)
    spread = solver * (values - smooth) / np.sqrt(fitted.rows.units.counts[own])
    half = 2 * delta_se(basis, spread @ spread.T)
    ax.scatter(times, values, s=8, color="0.65", linewidths=0, rasterized=len(times) > 2000)
    ax.axhline(fit.coef[chosen[0]], color=GREY, linewidth=0.8, linestyle=":")
    draw_band(ax, times, Derived(smooth, None, smooth - half, smooth + half), ..., "")
    # The axis is even in the ranks too, so that the events are spread along it.
    places, first = np.unique(times, return_index=True)
    if len(places) > 1:
        places, ranks = (
            np.pad(places, 1, "reflect", reflect_type="odd"),
            np.pad(u[first], 1, "reflect", reflect_type="odd"),
        )
        ax.set_xscale(
            "function", functions=(lambda t: np.interp(t, places, ranks), lambda r: np.interp(r, ranks, places))
        )
        ax.set_xticks(
            ticks := [float(f"{t:.2g}") for t in np.quantile(times, np.arange(0.1, 1, 0.2))], [f"{t:g}" for t in ticks]
        )
        ax.set_xlim(places[0], places[-1])
    return finish(ax, "Time", f"Coefficient of {text(fitted.labels[chosen[0]])}")


def calibration(data: Data, survival: Any, at: float, *, groups: int = 5, ax: Any = None, label: str = "") -> Any:
    """Kaplan-Meier at one time against the mean predicted survival, in groups of rows with like predictions.

    Args:
        survival: Each row's predicted survival to that time, or the result of `predict`.
        groups: How many groups, of about equal size.
    """
    ends, (values, times) = checked_rows(data).spans[1], chances(data, survival, at)
    if len(times) != 1 or times[0] > ends.max():
        raise DataError(f"Calibration is for one time within the follow-up, which ends at {ends.max():g}. Choose one.")
    if (whole := joined(data.on_host().without_covariates(), values)) is not None:
        data, first = whole
        values = values[first]
    cuts = np.quantile(values, np.linspace(0, 1, whole_number("groups", groups, 1) + 1)[1:-1])
    kinds, group = np.unique(np.searchsorted(cuts, values[:, 0]), return_inverse=True)
    seen = kaplan_meier(data.unchecked(strata=group.astype(np.int32), strata_labels=tuple(range(len(kinds)))), times)
    # A group that is not followed so far has no estimate there.
    value = np.where((seen.at_risk > 0) | (seen.value == 0), seen.value, np.nan)
    predicted, ax = (
        np.bincount(group, data.case_weights * values[:, 0]) / np.bincount(group, data.case_weights),
        axes(ax),
    )
    colour = next_colour(ax)
    ax.plot([0, 1], [0, 1], ":", color=GREY, linewidth=0.8)
    ax.vlines(predicted, seen.lower + 0 * value, seen.upper, color=colour)
    ax.plot(predicted, value, "o-", color=colour, label=text(label))
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return finish(ax, f"Predicted survival to {times[0]:g}", "Observed survival")
