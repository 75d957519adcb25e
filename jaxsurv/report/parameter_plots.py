"""Plots of the parameters: influence, intervals, the bootstrap distribution and the confidence ellipse."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxsurv.fitting.estimates import inside
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import shown_kind
from jaxsurv.report.canvas import COLOURS, GREY, axes, finish, text
from jaxsurv.report.curve_plots import fit_of, with_kind
from jaxsurv.resampling.bootstrap import Bootstrap
from jaxsurv.support.errors import DataError, ModelError
from jaxsurv.support.tables import ratio_text

KINDS = (("robust", "robust", COLOURS[0], "-"), ("model", "model-based", COLOURS[1], "--"))
MOST_DOTS = 2000


def _pair(fit: Fitted, names: Iterable[str] | None) -> list[int]:
    chosen = [j for j in fit.positions(names) if not fit.problem.is_fixed[j]][: 2 if names is None else None]
    if len(chosen) != 2:
        raise ModelError(f"This plot shows two parameters, not {len(chosen)}. Pass two of the fit's names.")
    return chosen


def influence(
    fit: Fit,
    names: Iterable[str] | None = None,
    *,
    outliers: int = 5,
    labels: Sequence[Any] | None = None,
    ax: Any = None,
) -> Any:
    """The sphered influence values of section 3, with the furthest units labelled.

    Args:
        fit: A fit.
        names: Two parameters to plot against each other. Without them a model with two shows those, and any
            other shows each unit's distance from 0.
        outliers: How many units to label.
        labels: A name for each unit. By default its cluster label or its row number.
        ax: The Axes to draw on.
    """
    fitted, ax = fit_of(fit), axes(ax)
    fit = Fit(fitted)
    values = fit.influence(sphered=True)
    if labels is not None and len(labels) != len(values):
        raise DataError(f"labels has {len(labels)} values but there are {len(values)} units. Give one for each.")
    own = fit.data.frame_rows if fit.data.cluster is None else fit.data.cluster_labels
    shown = list(labels if labels is not None else range(len(values)) if own is None else own)
    if names is not None or len(fit.names) == 2:
        pair = _pair(fitted, names)
        x, y = values[:, pair].T
        distance, titles = np.hypot(x, y), [f"Sphered influence on {text(fit.names[j])}" for j in pair]
        ax.set_aspect("equal", adjustable="datalim")
    else:
        x, y = np.arange(len(values)), np.linalg.norm(values, axis=1)
        distance, titles = y, ["Unit, in the order of the data", "Length of the sphered influence"]
    ax.scatter(x, y, s=12, color=COLOURS[0], alpha=0.5, linewidths=0, rasterized=len(x) > MOST_DOTS)
    furthest = np.argsort(-distance)[:outliers]
    ax.scatter(x[furthest], y[furthest], s=22, color=COLOURS[1], linewidths=0)
    ax.margins(0.08, 0.15)
    places = np.column_stack([x / np.ptp(x), y / np.ptp(y)])
    taken: list[Any] = []
    for k in furthest:
        # A label that would cover an earlier one moves a line up or down.
        free = (
            n
            for n in (1, -1, 2, -2, 3, -3)
            if all((abs(places[k] + (0, 0.06 * n) - t) > (0.07, 0.05)).any() for t in taken)
        )
        lines = next(free, 1)
        taken.append(places[k] + (0, 0.06 * lines))
        leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0}
        style = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 9, "arrowprops": leader}
        ax.annotate(text(shown[k]), (x[k], y[k]), (0, 13 * lines), **style)
    return finish(ax, *titles)


def forest(result: Fit | Bootstrap, names: Iterable[str] | None = None, *, ax: Any = None, **options: Any) -> Any:
    """Estimates with their intervals: the ratios of a regression on a log scale, or else the parameters.

    Args:
        result: A fit or a bootstrap.
        names: The parameters to show.
        ax: The Axes to draw on.
        options: Those of `interval`.
    """
    fit, ax = fit_of(result), axes(ax)
    form = fit.form
    chosen = np.flatnonzero(form.is_effect).tolist() if names is None and form.is_effect.any() else fit.positions(names)
    chosen = [j for j in chosen if not fit.lost[j]] if names is None and not fit.lost[chosen].all() else chosen
    fit.require_finite("A forest plot", chosen)
    options = with_kind(result, options)
    figures, ratios = np.column_stack([fit.coef, result.interval(**options)])[chosen], form.is_effect[chosen].all()
    value, lower, upper = (np.exp(figures) if ratios else figures).T
    places = -np.arange(len(chosen))
    ax.hlines(places, lower, upper, color=COLOURS[0])
    ax.plot(value, places, "s", color=COLOURS[0], markersize=5)
    ax.axvline(1 if ratios else 0, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(places, [text(fit.labels[j]) for j in chosen])
    ax.set_ylim(places[-1] - 0.7, 0.7)
    right = ax.secondary_yaxis("right")
    texts = [
        [ratio_text(v, 3) if ratios else f"{v:#.3g}" for v in own] for own in zip(value, lower, upper, strict=True)
    ]
    right.set_yticks(places, ["{} ({} to {})".format(*own) for own in texts])
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    if ratios:
        from matplotlib import ticker

        ax.set_xscale("log")
        span = np.divide(*ax.get_xlim()[::-1])
        marks = (1,) if span > 300 else (1, 2, 5) if span > 8 else (1, 1.5, 2, 3, 5, 7)
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=marks) if span > 3 else ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
        )
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    title = form.ratio.capitalize() if ratios else "Estimate"
    return finish(ax, f"{title}, with {100 * options.get('level', 0.95):g}% interval", "")


def bootstrap(boot: Bootstrap, name: str | None = None, *, ax: Any = None) -> Any:
    """The replicates of one parameter, by default the first, beside both normal approximations."""
    if not isinstance(boot, Bootstrap):
        raise ModelError(f"This plot takes the result of bootstrap(fit), not {type(boot).__name__}.")
    fit, ax, chosen = boot.fit, axes(ax), [0] if name is None else inside(boot.fit).positions(name)
    if len(chosen) != 1 or not boot.converged.any():
        raise ModelError("This plot needs one parameter's name, and replicates that converged.")
    if inside(fit).problem.is_fixed[chosen[0]]:
        raise ModelError(f"{fit.names[chosen[0]]} is fixed, so it has no spread to show. Name another parameter.")
    j, draws = chosen[0], boot.coef[boot.converged, chosen[0]]
    reach = 3.5 * max(fit.se("robust")[j], fit.se("model")[j])
    left, right = np.quantile(draws, [0.001, 0.999])
    x = np.linspace(min(left, fit.coef[j] - reach), max(right, fit.coef[j] + reach), 300)
    bins = np.linspace(x[0], x[-1], int(np.clip(np.sqrt(len(draws)), 10, 60)) + 1)
    density = np.full(len(draws), 1 / (len(draws) * (bins[1] - bins[0])))
    ax.hist(draws, bins, weights=density, color="0.8", label=f"{len(draws):,} replicates")
    for kind, title, colour, style in KINDS:
        normal = NormalDist(fit.coef[j], fit.se(kind)[j])
        ax.plot(x, [*map(normal.pdf, x)], style, color=colour, label=f"Normal, {title}")
    ax.margins(y=0.25)
    return finish(ax, text(fit.names[j]), "Density")


def ellipse(result: Fit | Bootstrap, names: Iterable[str] | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """The robust and the model-based confidence region of two parameters, over a bootstrap's replicates."""
    fit, ax = fit_of(result), axes(ax)
    pair = _pair(fit, names)
    if isinstance(result, Bootstrap):
        dots = result.coef[result.converged][:MOST_DOTS, pair]
        ax.scatter(*dots.T, s=5, color="0.7", linewidths=0, label="Replicates (grey)")
    for kind, title, colour, style in KINDS:
        region = Fit(fit).ellipsoid(
            level, shown_kind(fit, None) if kind == "robust" else kind, names=[fit.names[j] for j in pair]
        )
        ax.plot(*region.boundary().T, style, color=colour, label=f"{100 * level:g}%, {title}")
    ax.plot(*fit.coef[pair], "+", color="black", markersize=9)
    ax.margins(0.1, 0.2)
    return finish(ax, *(text(fit.names[j]) for j in pair))
