"""`compare`: fits side by side."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.fitting.estimates import inside
from jaxsurv.fitting.fit import Fit, fit
from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.inference.fitted import Fitted
from jaxsurv.models.model import Model
from jaxsurv.models.multistate import MultiState
from jaxsurv.models.regression import Cox
from jaxsurv.support.errors import ConvergenceWarning, DataError, ModelError
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Array, nodes_of
from jaxsurv.support.tables import Table

FIGURES = ("parameters", "effective", "loglik", "AIC", "BIC", "robust AIC")


def _named(candidates: tuple[Any, ...]) -> dict[str, Any]:
    if len(candidates) == 1 and isinstance(candidates[0], Mapping):
        named = {str(name): candidate for name, candidate in candidates[0].items()}
    else:
        items = candidates[0] if len(candidates) == 1 and isinstance(candidates[0], list | tuple) else candidates
        models = [item.model if isinstance(item, Fit) else item for item in items]
        titles = [model.title if isinstance(model, Model) else "" for model in models]
        counts = Counter(titles)
        named = {
            f"{title} {k + 1}" if counts[title] > 1 else title: item
            for k, (title, item) in enumerate(zip(titles, items, strict=True))
        }
    if not named or not all(isinstance(item, Fit | Model) for item in named.values()):
        raise ModelError("compare takes fits, or models and data: one by one, in a list, or in a dict by name.")
    return named


def _units(result: Fitted) -> float:
    """How many units have any weight."""
    return result.rows.units.weighty.sum()


def _outcomes(result: Fitted) -> Array:
    """What the likelihood is of, in an order that does not depend on that of the rows."""
    rows = result.rows
    columns = rows.outcomes
    if rows.to is not None:
        columns.append(np.argsort(np.argsort([*map(str, result.data.state_labels or ())]))[rows.to])
    return _sorted(columns, rows.live)


def _sorted(columns: list[Array], live: Array) -> Array:
    table = np.stack(columns)[:, live]
    return table[:, np.lexsort(table)]


def _partial(result: Fitted) -> tuple[dict[Any, str], Array]:
    """The rules for ties of any Cox parts, and then each row's stratum, by a mark that ignores its label."""
    rows, models = (
        result.rows,
        result.model.transitions if isinstance(result.model, MultiState) else {None: result.model},
    )
    ties, stratum = {move: m.ties for move, m in models.items() if isinstance(m, Cox)}, rows.subjects.stratum
    marks = np.bincount(stratum, np.sqrt(rows.time) * rows.live)[stratum] * bool(ties)
    return ties, _sorted([marks, rows.time], rows.live)


def _weight(result: Fitted) -> tuple[Any, Array]:
    """The estimated factors of the time weight, and the others at the events."""
    weight, times = result.problem.weight, result.rows.event_times
    return ((), np.ones(len(times))) if weight is None else (sorted(weight.estimated), np.asarray(weight.smooth(times)))


def refuse_unlike(fits: dict[str, Fitted]) -> None:
    """Refuse fits whose likelihoods are of different things."""
    (first_name, first), *others = fits.items()

    def differ(describe: Callable[[Fitted], tuple[Any, Array]], other: Fitted) -> bool:
        (label, values), (own_label, own) = describe(first), describe(other)
        return label != own_label or values.shape != own.shape or not np.allclose(values, own, rtol=1e-9, atol=0)

    for name, other in others:
        pair = f"{first_name!r} and {name!r}"
        if differ(lambda result: (_units(result), _outcomes(result)), other):
            raise DataError(
                f"{pair} were fitted to different data, so their likelihoods cannot be compared. Use the same rows, "
                "times, weights, clusters and horizon; rows dropped for missing values must be the same too."
            )
        if differ(_partial, other):
            raise ModelError(
                f"{pair} cannot be compared: a partial likelihood needs another with the same strata and ties."
            )
        if differ(_weight, other):
            raise ModelError(f"{pair} have different time weights, so their likelihoods cannot be compared.")


def _figures(result: Fitted) -> list[float]:
    p, rows = result.estimated, result.rows
    if not (result.converged and result.has_errors):
        return [p, *[np.nan] * 5]
    effective = float(np.trace(result.bread @ result.sandwich.meat))
    is_partial = nodes_of(result.form, CoxForm) and not needs_grid(result.form)
    size = rows.units.counts @ rows.event if is_partial else _units(result)
    return [
        p,
        effective,
        result.loglik,
        *(-2 * result.loglik + cost for cost in (2 * p, np.log(size) * p, 2 * effective)),
    ]


@on_host
def compare(*candidates: Any, data: Data | None = None, **options: Any) -> Table:
    """Fits to the same data, from the best to the worst by the robust AIC.

    That criterion, −2 log L + 2 tr(J⁻¹K), does not take any of the models to be right. The trace is shown as
    `effective`. BIC counts the independent units, or for Cox the events. A fit that failed comes last.

    Args:
        candidates: Fits or models: one by one, in a list, or in a dict by name.
        data: The data to fit the models to. They may also be the last positional argument.
        options: Those of `fit`, for the models.
    """
    if candidates and isinstance(candidates[-1], Data):
        candidates, data = candidates[:-1], candidates[-1]
    named, fits, notes = _named(candidates), {}, {}
    for name, candidate in named.items():
        if not isinstance(candidate, Fit) and data is None:
            raise DataError("compare needs data to fit the models to. Pass data=.")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Not converged", ConvergenceWarning)
                fits[name] = inside(candidate if isinstance(candidate, Fit) else fit(candidate, data, **options))  # type: ignore[arg-type]
        except ModelError as error:
            notes[name] = str(error)
    if fits:
        refuse_unlike(fits)
    notes |= {name: result.message for name, result in fits.items() if not result.converged}
    figures = np.array([_figures(fits[name]) if name in fits else [np.nan] * 6 for name in named])
    order = np.argsort(figures[:, -1], kind="stable")
    names = [list(named)[k] for k in order]
    columns: dict[str, Any] = {"model": names, **dict(zip(FIGURES, figures[order].T, strict=True))}
    columns["parameters"] = [int(p) if np.isfinite(p) else p for p in columns["parameters"]]
    columns["converged"] = [name not in notes for name in names]
    return Table(columns, below=[f"{name}: {notes[name]}" for name in names if name in notes])
