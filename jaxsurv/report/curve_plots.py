"""Plots of fitted curves beside their nonparametric estimates."""

from typing import Any

import numpy as np

from jaxsurv import families
from jaxsurv.data.columns import named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.persons import first_rows
from jaxsurv.fitting.fit import Fit, check_fit
from jaxsurv.fitting.local_fit import local_hazard
from jaxsurv.forms.form import needs_grid
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import shown_kind
from jaxsurv.models.multistate import MultiState
from jaxsurv.nonparametric.aalen_johansen import aalen_johansen
from jaxsurv.nonparametric.jumps import nelson_aalen
from jaxsurv.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier, numbers_at
from jaxsurv.report.canvas import GREY, axes, finish, group_mark, next_colour, text
from jaxsurv.resampling.bootstrap import Bootstrap
from jaxsurv.support.derived import Derived, Shown
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Floats

POINTS = 200
MOST_CURVES = 12
MOST_AVERAGED = 5000
_STYLES = ("-", "--", ":", "-.")
_STARTS = {"survival": 1.0, "cumulative_hazard": 0.0, "hazard": np.nan}


def fit_of(result: Fit | Bootstrap) -> Fitted:
    """What is inside the fit, or that of a bootstrap."""
    return check_fit("A plot", result.fit if isinstance(result, Bootstrap) else result, of_all=False)


def with_kind(result: Fit | Bootstrap, options: dict[str, Any]) -> dict[str, Any]:
    """The options with the kind of interval to draw."""
    if isinstance(result, Bootstrap):
        return options
    return options | {"kind": shown_kind(fit_of(result), options.get("kind"))}


def _span(fit: Fitted) -> tuple[float, float]:
    first, last = fit.rows.spans
    return float(first.min()), float(last.max())


def _groups(fit: Fitted) -> list[tuple[str, Any, Data | None]]:
    """For each curve to come: its name, its population, and the rows to estimate it from without a model."""
    data = fit.data
    if data.strata_labels is None:
        return [("", data, data)]
    if len(data.strata_labels) > MOST_CURVES:
        raise ModelError(f"{len(data.strata_labels)} strata are too many to plot. Pass covariates for a few rows.")
    parts = [data.rows_at(np.flatnonzero(data.strata == k)) for k in range(len(data.strata_labels))]
    return [(f"{label}: ", part, part) for label, part in zip(data.strata_labels, parts, strict=True)]


def _described(covariates: Any, row: int) -> str:
    """A row by the few columns in which the rows differ, or else by its number."""
    table = {name: np.ravel(column) for name, column in (named_columns(covariates) or {}).items()}
    parts = [f"{name} = {column[row]}" for name, column in table.items() if len(set(column.tolist())) > 1]
    return ", ".join(parts) if 0 < len(parts) <= 3 else f"Row {row}"


def _pooled(data: Data) -> Data:
    return data.unchecked(covariates=None, covariate_names=None, strata=None, strata_labels=None, offset=None)


def draw_band(
    ax: Any, times: Floats, found: Derived, k: Any, label: str, steps: bool = False, group: Any = None
) -> str:
    """Entry k of a result as a line over its band: in its group's colour, or else a new one."""
    colour, style = next_colour(ax, group), {"step": "post"} if steps else {}
    ax.fill_between(times, found.lower[k], found.upper[k], color=colour, alpha=0.2, linewidth=0, **style)
    ax.plot(
        times,
        found.value[k],
        color=colour,
        label=text(label),
        drawstyle="steps-post" if steps else "default",
        gid=group_mark(group),
    )
    return colour


def _alone(curve: Derived, quantity: str, ax: Any, label: Any) -> Any:
    """A curve that is already made, with its band, for each stratum."""
    shows = curve.shows or Shown(quantity, steps=True)
    drawn_as = "survival" if shows.quantity == "chance of being uncensored" else shows.quantity
    if drawn_as != quantity:
        remedy = f"Use plot.{drawn_as}." if drawn_as in _STARTS else "Draw its value against its labels yourself."
        raise ModelError(f"This curve is of the {shows.quantity.replace('_', ' ')}, not the {quantity}. {remedy}")
    if "time" not in curve.labels or np.ndim(curve.value) != 1:
        raise ModelError("A plot takes one curve over time, or one for each stratum. For several rows, pass the fit.")
    times, strata = (np.broadcast_to(curve.labels.get(name, 0), len(curve.value)) for name in ("time", "stratum"))
    groups, ax = dict.fromkeys(shows.ends or strata.tolist()), axes(ax)
    # A nonparametric curve has a known start.
    start = [] if shows.title or not shows.steps else [_STARTS[quantity]]
    for stratum, name in zip(groups, _labels(label, len(groups)), strict=True):
        own = np.flatnonzero(strata == stratum)
        own, end = own[np.argsort(times[own], kind="stable")], [shows.ends[stratum]] if shows.ends else []
        figures = (np.append(start, figure[own]) for figure in (curve.value, curve.lower, curve.upper))
        value, lower, upper = (np.append(figure, figure[-1:] if end else []) for figure in figures)
        name = name or (str(stratum) if "stratum" in curve.labels else "")
        at = np.concatenate([[0] * len(start), times[own], end])
        draw_band(
            ax,
            at,
            Derived(value, None, lower, upper),
            ...,
            name,
            shows.steps,
            stratum if "stratum" in curve.labels else None,
        )
    if start:
        ax.set(xlim=(0, None), ylim=(0, None))
    return finish(ax, "Time", shows.title or shows.quantity.replace("_", " ").capitalize())


def _labels(label: Any, count: int) -> list[str | None]:
    """A name for each of so many curves, where the user gave any."""
    names: list[Any] = [label] if isinstance(label, str) or label is None else [*map(str, label)]
    if len(names) not in (1, count):
        raise ModelError(f"label has {len(names)} names, but there are {count} curves. Give one for each.")
    return names if len(names) == count else names * count


def _draw(
    result: Any, quantity: str, covariates: Any, ax: Any, label: Any, options: dict[str, Any], beside: Any
) -> Any:
    if isinstance(result, Derived):
        return _alone(result, quantity, ax, label)
    fit, ax = fit_of(result), axes(ax)
    options = with_kind(result, options)
    (first, last), steps = _span(fit), not needs_grid(fit.form)
    times = np.linspace(first, last, POINTS + 1)[int(quantity == "hazard") :]
    if steps and len(events := np.unique(fit.rows.event_times)) < 2 * POINTS:
        times = np.concatenate([[first], events, [last]])
    chosen = covariates is not None or not {"strata", "offset", "versus"}.isdisjoint(options)
    groups = [("", covariates, None)] if chosen else _groups(fit)
    for g, (name, population, observed) in enumerate(groups):
        own = {"given": first or None} | options
        if observed is not None:
            people = np.flatnonzero(first_rows(population, "The average"))
            population = population.rows_at(people[:: len(people) // MOST_AVERAGED + 1])
            own["average"] = True
        found = result.predict(quantity, times, population, **own)
        rows = [...] if found.value.ndim == 1 else range(len(found.value))
        if len(rows) > MOST_CURVES:
            raise ModelError(f"{len(rows)} curves are too many to plot. Pass fewer rows, or average=True.")
        labels = _labels(label, len(groups) * len(rows))[g * len(rows) :]
        for j, k in enumerate(rows):
            default = fit.model.title if len(rows) == 1 else _described(covariates, j)
            # A row that is one of the groups already drawn takes that group's colour.
            marks = [column[j] for column in found.shows.rows.values()] if len(rows) > 1 else []
            group = name.removesuffix(": ") or (marks[0] if len(marks) == 1 else None)
            colour = draw_band(
                ax,
                times,
                found,
                k,
                name * (label is None or isinstance(label, str)) + (labels[j] or default),
                steps,
                group,
            )
        if observed is not None and "given" not in options and not fit.rows.is_indirect:
            beside(ax, _pooled(observed), times, GREY if len(groups) == 1 else colour, name)
    ax.set_xlim(first, last)
    if options.get("versus") is None:
        ax.set_ylim(bottom=0)
    return finish(ax, "Time", found.shows.title)


def _steps(estimator: Any, title: str, start: float) -> Any:
    def draw(ax: Any, data: Data, times: Floats, colour: str, name: str) -> None:
        jumps = np.unique(data.time[data.event & (data.time <= times[-1])])
        at = np.append(jumps[:: len(jumps) // 2000 + 1], min(times[-1], data.time.max()))
        # The band is not drawn, so the costly robust variance is not needed.
        values = estimator(data.unchecked(cluster=None, weights=None, counts=data.case_weights), at).value
        label = text(name + title)
        if label not in ax.get_legend_handles_labels()[1]:
            ax.step(
                np.append(times[0], at),
                np.append(start, values),
                "-" if colour == GREY else "--",
                where="post",
                color=colour,
                linewidth=1,
                label=label,
            )

    return draw


def _marked(curve: KaplanMeier, ax: Any, lines: list[Any], censoring: bool, table: Any) -> None:
    """Censoring marks on the lines of a curve, and the numbers at risk below them."""
    data = curve.data
    for k, line in enumerate(lines if censoring else ()):
        own = ~data.event & (data.case_weights > 0) & (True if data.strata is None else data.strata == k)
        times = np.unique(data.time[own])
        heights = line.get_ydata()[np.searchsorted(line.get_xdata(), times, side="right") - 1]
        ax.plot(times, heights, "|", color=line.get_color(), markersize=6, markeredgewidth=0.8)
    if table is False:
        return
    times = np.array([t for t in ax.get_xticks() if 0 <= t <= ax.get_xlim()[1]] if table is True else table, float)
    counts = numbers_at(data, "lifetime", [times] * len(lines))[0].reshape(len(lines), -1)
    style = {"textcoords": "offset points", "va": "top", "fontsize": 9, "annotation_clip": False}
    ax.set_xticks(times)
    ax.annotate("At risk", (0, 0), (-18, -36), xycoords="axes fraction", ha="right", **style)
    for k, (line, row) in enumerate(zip(lines, counts, strict=True)):
        name, own = line.get_label(), style | {"color": line.get_color()}
        ax.annotate(
            "" if name.startswith("_") else name,
            (0, 0),
            (-18, -49 - 13 * k),
            xycoords="axes fraction",
            ha="right",
            **own,
        )
        for time, count in zip(times, row, strict=True):
            ax.annotate(
                f"{count:.0f}", (time, 0), (0, -49 - 13 * k), xycoords=("data", "axes fraction"), ha="center", **own
            )


def survival(
    result: Fit | Bootstrap | Derived,
    covariates: Any = None,
    *,
    ax: Any = None,
    label: Any = None,
    censoring: bool = False,
    at_risk: Any = False,
    **options: Any,
) -> Any:
    """The fitted survival curve and its band, over Kaplan-Meier.

    Args:
        result: A fit or a bootstrap; or the result of `kaplan_meier`, to draw that alone.
        covariates: Rows to draw a curve each for. By default the curve is the mean over the fit's own rows, in
            each stratum; only that one has a nonparametric estimate beside it.
        ax: The Axes to draw on. By default a new figure's.
        label: The curve's name in the legend, or one for each row.
        censoring: Mark the censored times on a Kaplan-Meier curve.
        at_risk: True, or some times, for a table of the numbers at risk below it.
        options: Those of `predict`, such as `level` or `simultaneous`.
    """
    if (censoring or at_risk is not False) and not isinstance(result, KaplanMeier):
        raise ModelError("Marks and numbers at risk belong to a result of kaplan_meier. Plot that on the same Axes.")
    result = result.whole() if isinstance(result, KaplanMeier) else result
    earlier = len((ax := axes(ax)).get_lines())
    _draw(result, "survival", covariates, ax, label, options, _steps(kaplan_meier, "Kaplan-Meier", 1))
    if isinstance(result, KaplanMeier):
        _marked(result, ax, ax.get_lines()[earlier:], censoring, at_risk)
    return ax


def cumulative_hazard(
    result: Fit | Bootstrap | Derived, covariates: Any = None, *, ax: Any = None, label: Any = None, **options: Any
) -> Any:
    """The fitted cumulative hazard and its band, over Nelson-Aalen. Arguments are those of `survival`."""
    return _draw(result, "cumulative_hazard", covariates, ax, label, options, _steps(nelson_aalen, "Nelson-Aalen", 0))


def hazard(
    result: Fit | Bootstrap | Derived,
    covariates: Any = None,
    *,
    bandwidth: float | None = None,
    ax: Any = None,
    label: Any = None,
    **options: Any,
) -> Any:
    """The fitted hazard and its band, beside a local log-linear estimate. Other arguments are those of `survival`.

    Args:
        bandwidth: That of the local estimate. By default it narrows with the number of events.
    """

    def local(ax: Any, data: Data, times: Floats, colour: str, name: str) -> None:
        events = np.sort(data.time[data.event])
        # The last few events are too sparse for a local estimate.
        last = min(events[-min(len(events), 6)], times[-1])
        if bandwidth is not None and not 0 < bandwidth < np.inf:
            raise ValueError(f"bandwidth must be a positive time, not {bandwidth!r}.")
        width = bandwidth or 0.7 * (last - times[0]) * len(events) ** -0.2
        centres = np.linspace(times[0], last, 60)
        found = local_hazard(families.gompertz(), data, centres[centres > 0], width)
        ax.plot(
            centres[centres > 0],
            found,
            color=colour,
            linestyle="--",
            linewidth=1.2,
            label=text(name + "Local estimate"),
        )

    ax = _draw(result, "hazard", covariates, ax, label, options, local)
    # A hazard that is infinite at 0 would flatten all the rest.
    highest = max(np.nanquantile(line.get_ydata(), 0.97) for line in ax.get_lines())
    if options.get("versus") is None:
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.8 * highest))
    return ax


def _states_alone(curve: Derived, ax: Any) -> Any:
    if (
        curve.shows is None
        or curve.shows.quantity != "occupation"
        or np.ndim(curve.value) != 2 + ("stratum" in curve.labels)
    ):
        raise ModelError("This is not the occupation of states over time. Pass the result of aalen_johansen, or a fit.")
    times, strata = curve.labels["time"].ravel(), curve.labels.get("stratum", np.array([None])).ravel()
    states = curve.labels["state"].ravel()
    for g, stratum in enumerate(strata):
        own, style = np.flatnonzero(times <= curve.shows.ends.get(stratum, np.inf)), _STYLES[g % len(_STYLES)]
        for k, state in enumerate(states):
            entry = (own, k) if stratum is None else (g, own, k)
            draw_band(ax, times[own], curve, entry, "" if g else state, curve.shows.steps, f"state {state}")
            ax.get_lines()[-1].set_linestyle(style)
        if stratum is not None:
            ax.plot([], [], linestyle=style, color=GREY, label=text(stratum))
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    return finish(ax, "Time", "Chance of being in the state")


def occupation(result: Fit | Bootstrap | Derived, covariates: Any = None, *, ax: Any = None, **options: Any) -> Any:
    """The chance of being in each state of a `MultiState`, with bands, over Aalen-Johansen.

    Args:
        result: A fit or a bootstrap; or the result of `aalen_johansen`, to draw that alone.
        covariates: One row, or several to average. By default each person's first row; only that curve has
            Aalen-Johansen beside it.
        ax: The Axes to draw on.
        options: Those of `predict`.
    """
    if isinstance(result, Derived):
        return _states_alone(result, axes(ax))
    fit, ax = fit_of(result), axes(ax)
    if not isinstance(fit.model, MultiState):
        raise ModelError("This plot is for a MultiState. For one lifetime, use plot.survival.")
    data, states, (first, last) = fit.data, fit.model.states, _span(fit)
    times, population = np.linspace(first, last, POINTS + 1), covariates
    if covariates is None:
        people = np.flatnonzero(first_rows(data, "The average"))
        differ = data.covariates is not None or data.strata is not None or data.offset is not None
        population = data.rows_at(people[:: len(people) // (MOST_AVERAGED // 10) + 1] if differ else people[:1])
    options = with_kind(result, options)
    defaults: dict[str, Any] = {"given": first, "average": True}
    found = result.predict("occupation", times, population, **defaults | options)
    observed = None
    if covariates is None and data.to is not None and not {"given", "origin", "versus"} & set(options):
        observed = aalen_johansen(_pooled(data), times, states=states).value
    for k, state in enumerate(states):
        colour = draw_band(ax, times, found, (..., k), state)
        if observed is not None:
            ax.step(times, observed[:, k], "--", where="post", color=colour, linewidth=1)
    if observed is not None:
        ax.plot([], [], "--", color=GREY, linewidth=1, label="Aalen-Johansen")
    ax.set(xlim=(first, last), ylim=(0, 1.02) if options.get("versus") is None else None)
    return finish(ax, "Time", found.shows.title)  # type: ignore
