"""From a frame and the arguments of `Data.from_frame` to those of `Data`."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.encoding import Encoding
from jaxsurv.data.frames import columns_of, in_plain_types, refuse_missing, select
from jaxsurv.data.histories import without_label
from jaxsurv.support.errors import DataError, listed, one_of, warn
from jaxsurv.support.runtime import Array


def _with_given_values(frame: Any, roles: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The frame's columns, joined by those that were passed as values; and the column of each role."""
    import pandas as pd

    table, named = columns_of(frame), {role: given for role, given in roles.items() if given is not None}
    for role, given in named.items():
        if isinstance(frame, pd.DataFrame) and isinstance(given, pd.Series) and not given.index.equals(frame.index):
            raise DataError(f"{role} has another index than the frame. Make it a column of the frame first.")
        if np.ndim(given):
            table[f"{role}="], named[role] = given, f"{role}="
    return table, named


def _own_copy(context: Mapping[str, Any]) -> dict[str, Any]:
    import pandas as pd

    changing = (np.ndarray, pd.Series, pd.DataFrame, list, dict, set)
    return {name: copy.deepcopy(value) if isinstance(value, changing) else value for name, value in context.items()}


def _columns_read(formula: str, available: Mapping[str, Any], context: Mapping[str, Any]) -> list[str]:
    from jaxsurv.data.formulas import Formula

    parsed = Formula(formula, available, context)
    if parsed.vanishing:
        raise DataError(
            f"In a formula, {listed(parsed.vanishing)} would do nothing: its operators combine terms, not numbers. "
            "For arithmetic, write I(age**2) or I(a - b)."
        )
    if parsed.factors and not parsed.columns:
        raise DataError(f"The formula {formula!r} reads no column. Add the values to the frame.")
    for name in {factor.text for factor in parsed.factors} & set(parsed.columns):
        if columns.holds_quantities(values := select(available, [name])[name].dropna()):
            columns.numeric(f"covariate {name!r}", values)  # Dates as objects would pass for categories.
    return parsed.columns


def _complete_rows(table: Any, named: Mapping[str, str], missing: str) -> Array:
    one_of("missing", missing, ("error", "drop"))
    # A missing destination is a censoring.
    needed = table.drop(columns=[named["to"]] if "to" in named else [])
    if "upper" in named:
        # Other programs write an open end as a missing limit. Dropping those rows would lose every survivor.
        lower, upper = (table[named[role]].isna().to_numpy() for role in ("time", "upper"))
        remedy = "If there was no event, write np.inf there: `pd.Series(column, dtype=float).fillna(np.inf)`."
        columns.refuse(repr(named["upper"]), upper & ~lower, "is missing", remedy)
        remedy = "If the event came before the first look, write 0 there: `pd.Series(column, dtype=float).fillna(0)`."
        columns.refuse(repr(named["time"]), lower & ~upper, "is missing", remedy)
    if "truncation" in named:
        absent = table[named["truncation"]].isna().to_numpy()
        columns.refuse(repr(named["truncation"]), absent, "is missing", "Write np.inf where there is no limit.")
    censored = (table[named["event"]] == 0).to_numpy(bool, na_value=False) if "event" in named else np.zeros(0, bool)
    kept = needed.notna().all(axis=1).to_numpy()
    if censored.any() and table[named["time"]][censored].isna().all():
        refuse_missing(table[[named["time"]]], "No censored row has a time: give each that of its last contact.")
    if missing == "error":
        refuse_missing(needed, "Fill them in, or pass missing='drop'.")
    if len(kept) and not kept.any():
        refuse_missing(table, "No row is complete.")
    if censored.any() and not kept[censored].any():
        warn("Every censored row has a missing value and is dropped, so only events are left.", UserWarning)
    return kept


def read_frame(
    frame: Any,
    roles: Mapping[str, Any],
    covariates: str | Sequence[str] | None,
    strata: str | Sequence[str] | None,
    missing: str,
    censored: Any,
    context: Mapping[str, Any] | None,
) -> tuple[dict[str, Any], Encoding, Array]:
    """The arguments of `Data`, the encoding, and which of the frame's rows were kept."""
    available, named = _with_given_values(frame, roles)
    if censored is not None and "to" not in named:
        raise DataError("censored= names a label in the column to=. For one kind of event, pass event= alone.")
    context = _own_copy(context or {})
    formula = covariates if isinstance(covariates, str) else None
    if formula is not None and formula in available and not formula.isidentifier():
        formula = f"`{formula}`"
    read = (
        list(() if covariates is None else covariates)
        if formula is None
        else _columns_read(formula, available, context)
    )
    groups = (strata,) if isinstance(strata, str) else tuple(() if strata is None else strata)

    table = select(available, [*named.values(), *read, *groups])
    kept = _complete_rows(table, named, missing)
    table = table[kept].reset_index(drop=True)
    seen = table[read] if formula is None else in_plain_types(table[read])
    offset = roles["offset"] if isinstance(roles["offset"], str) else None
    encoding = Encoding(formula if read else None, seen, groups, offset, context)
    arguments = {role: table[name] for role, name in named.items()}
    arguments |= {"covariates": encoding.covariates() or None, "strata": encoding.strata_of(table)}
    if encoding.formula is not None:
        encoding.parsed.warn_of_slips()
    if "to" in named:
        is_state = "origin" in named and (arguments["origin"] == 0).any()
        if censored is None and "event" not in named and not is_state and (arguments["to"] == 0).any():
            warn(
                f"{named['to']!r} holds 0, which is read as a cause. If it marks censoring, pass censored=0.",
                UserWarning,
            )
        arguments["to"] = without_label(arguments["to"], censored)
    return arguments, encoding, kept


def one_row_for_each_stay(frame: Any, roles: Mapping[str, str], others: Mapping[str, Any]) -> tuple[Any, Array]:
    """The columns that are used of mstate's long format; and for each stay the row of its move, or else its first."""
    covariates, available = others.get("covariates") or [], columns_of(frame)
    read = (
        _columns_read(covariates, available, others.get("context") or {}) if isinstance(covariates, str) else covariates
    )
    further = ("weights", "counts", "offset", "strata", "cluster")
    given = [others[role] for role in further if others.get(role) is not None]
    named = [name for own in given for name in np.ravel(own)]
    if not all(isinstance(name, str) for name in named):
        raise DataError(
            "from_long keeps one row of each stay, so it takes names and not values. Add them to the frame."
        )
    table = select(frame, [*roles.values(), *read, *map(str, named)])
    keys = [roles[role] for role in ("id", "origin", "entry")]
    refuse_missing(table[list(roles.values())], "Fill them in.")
    stay = table.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
    moved = columns.indicator("event", table[roles["event"]], len(table))
    columns.refuse("event", np.bincount(stay, moved)[stay] > 1, "marks more than one move of one stay", "Keep one.")
    for name in table.columns.difference([roles["to"], roles["event"]]):
        varies = table[name].groupby(stay).transform("nunique", dropna=False).to_numpy() > 1
        remedy = "Give the column before it was expanded: each transition gets its own coefficient."
        columns.refuse(repr(name), varies, "differs among the rows of one stay", remedy)
    order = np.lexsort((~moved, stay))
    return table, order[np.unique(stay[order], return_index=True)[1]]
