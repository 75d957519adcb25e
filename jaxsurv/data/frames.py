"""Columns of any kind of frame, by name, as a pandas frame."""

import difflib
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import named_columns
from jaxsurv.data.labels import as_it_reads
from jaxsurv.support.errors import DataError, listed, which_rows
from jaxsurv.support.limits import check_rows


def _series(column: Any) -> Any:
    """A pandas series with a plain index, and with the order of any categories kept."""
    import narwhals
    import pandas as pd

    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    if narwhals.dependencies.is_into_series(column):
        series = narwhals.from_native(column, series_only=True)
        if series.dtype == narwhals.Enum:
            return pd.Series(pd.Categorical(series.to_list(), categories=list(series.dtype.categories)))
        if not (series.dtype.is_integer() and series.null_count()):
            return pd.Series(series.to_numpy()).infer_objects()
        column = series.to_list()
    if not isinstance(column, list | tuple):
        return pd.Series(column if isinstance(column, pd.api.extensions.ExtensionArray) else np.atleast_1d(column))
    plain = pd.Series(column)
    # Beside a missing value integers become floats, which would merge long ids.
    return pd.Series(column, dtype=object) if plain.dtype.kind == "f" and plain.abs().max() >= 2**53 else plain


def columns_of(frame: Any) -> dict[str, Any]:
    """`named_columns`, for what must have them."""
    if (table := named_columns(frame)) is None:
        raise DataError(f"Expected a pandas or Polars frame, or a dict of columns, not {type(frame).__name__}.")
    return table


def _no_column(name: str, known: Iterable[str]) -> DataError:
    simple = {"".join(other.split()).casefold(): other for other in known}
    close = difflib.get_close_matches("".join(name.split()).casefold(), simple, 1)
    hint = f"Did you mean {simple[close[0]]!r}?" if close else f"The columns are {listed(map(repr, known), 20)}."
    # A byte-order mark, or an accent that is stored apart, does not show in the name.
    if twins := [other for other in known if as_it_reads(other) == as_it_reads(name) and not other.isascii()]:
        hint = f"Did you mean {twins[0]!a}?"
    if len(simple) == 1 and name in re.split(r"[;\t|,]", next(iter(known))):
        return DataError(
            f"The frame has the one column {listed(map(repr, known))}. Read its file with another separator."
        )
    odd = any(other.startswith(name) and not other.isidentifier() for other in known)
    return DataError(f"There is no column {name!r}. {hint}" + " In a formula, put odd names in `backticks`." * odd)


def select(frame: Any, names: Iterable[str]) -> Any:
    """These columns of any frame or mapping. A single value is repeated."""
    import pandas as pd

    table, names = columns_of(frame), list(names)
    for name in names:
        if not isinstance(name, str):
            raise DataError(f"Expected the names of columns, not {type(name).__name__}. Add the values to the frame.")
        if name not in table:
            raise _no_column(name, table)
        check_rows(table[name], len(set(names)))
    chosen = {name: _series(table[name]) for name in names}
    longest = max(map(len, chosen.values()), default=0)
    for name, series in chosen.items():
        if len(series) == 1:
            chosen[name] = series.repeat(longest).reset_index(drop=True)
        elif len(series) != longest:
            raise DataError(f"{name!r} has {len(series)} values but there are {longest} rows.")
    return pd.DataFrame(chosen)


def in_plain_types(table: Any) -> Any:
    """With text as categories, no unused levels, and numbers in NumPy's widest types."""
    import pandas as pd

    table = table.copy()
    for name, series in table.items():
        if isinstance(series.dtype, pd.CategoricalDtype):
            table[name] = series.cat.remove_unused_categories()
            continue
        plain = series if series.dtype.kind in "biufmM" else series.astype(object).infer_objects()
        if plain.dtype.kind in "biu":
            table[name] = plain.to_numpy(
                bool if plain.dtype.kind == "b" else np.int64 if plain.max() < 2**63 else np.uint64
            )
        elif plain.dtype == np.float32:
            continue  # Widened, a stored 0.1 would no longer equal the 0.1 in a formula.
        elif plain.dtype.kind in "fmM" or columns.holds_quantities(plain, (numbers.Number, np.bool_)):
            # Infinities may be meant for a function of the column. Dates are refused in words.
            values = columns.as_floats(f"covariate {name!r}", np.asarray(plain), "")
            whole = plain.dtype == object and (values % 1 == 0).all() and abs(values).max(initial=0) < 2**53
            table[name] = values.astype(np.int64) if whole else values
        else:
            table[name] = plain.astype("category")
    return table


def refuse_missing(table: Any, remedy: str) -> None:
    """Name each column that has missing values."""
    absent = table.isna()
    if absent.any(axis=None):
        causes = [f"{name!r} is missing in {which_rows(absent[name])}" for name in absent if absent[name].any()]
        raise DataError(f"{'; '.join(causes)}. {remedy}")
