"""Turning what users hold (lists, arrays, frames and their columns) into checked NumPy columns and matrices."""

import datetime
import decimal
import math
import numbers
from collections import Counter
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.support.errors import DataError, ModelError, listed, which_rows
from jaxsurv.support.limits import check_rows
from jaxsurv.support.runtime import Array, is_traced, namespace

FROM_TEXT = (
    "Convert text first. With decimal commas that is "
    "`pd.to_numeric(pd.Series(list(column), dtype=str).str.replace(',', '.'))`; "
    "commas between thousands are replaced by '' instead."
)
_NUMBER = (numbers.Real, decimal.Decimal, np.bool_)


def as_column(name: str, values: Any, length: int | None = None) -> Array:
    """One value a row, in the order given. A pandas index plays no part. A single value is repeated."""
    column: Array
    check_rows(values)
    if is_traced(values):
        column = jnp.asarray(values)
    elif np.ma.isMaskedArray(values):
        column = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    else:
        try:
            column = np.asarray(values)
            if column.dtype.kind == "f" and isinstance(values, list | tuple) and (abs(column) >= 2**53).any():
                column = np.array(values, dtype=object)  # long ids would merge as floats
        except ValueError as error:
            raise DataError(f"{name} must hold one value for each row: {error}") from None
        if column.dtype.kind == "U" and isinstance(values, list | tuple):
            column = np.array(values, dtype=object)  # NumPy would turn a NaN among text into "nan"
    if column.ndim == 0 and length is not None:
        if column.dtype.kind == "U":
            raise DataError(
                f"{name} is the text {values!r}. Pass the values themselves, "
                "or use Data.from_frame to refer to columns by name."
            )
        column = column[None].repeat(length)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise DataError(f"{name} must hold one value for each row, but has shape {column.shape}.")
    if length is not None and len(column) != length:
        raise DataError(f"{name} has {len(column)} values but there are {length} rows. Give one for each row.")
    return column


def missing(column: Array) -> Array:
    """Which values are None, NaN, NaT or pandas' NA."""
    if column.dtype.kind != "O":
        return column != column
    return np.array([v is None or type(v).__name__ == "NAType" or bool(v != v) for v in column], dtype=bool)


def reads_as_number(value: Any) -> bool:
    """Whether its text is a finite number, with a decimal point or a decimal comma."""
    try:
        return math.isfinite(float(str(value).replace(",", ".")))
    except ValueError:
        return False


def _seen(column: Array) -> str:
    """Its values, with those first that are no numbers: one such cell makes text of a file's whole column."""
    return listed(map(repr, sorted(dict.fromkeys(column.tolist()), key=reads_as_number)))


def _holds(column: Array, kind: str, classes: Any) -> bool:
    return column.dtype.kind == kind or (column.dtype == object and any(isinstance(v, classes) for v in column))


def holds_quantities(values: Any, kinds: tuple[type, ...] = (*_NUMBER, datetime.date, datetime.timedelta)) -> bool:
    """Whether a column of objects holds numbers, dates or durations, and so no categories."""
    return values.dtype == object and all(isinstance(value, kinds) for value in values)


def as_floats(name: str, column: Array, remedy: str) -> Array:
    """The column as float64 with NaN for missing values, or an error that says why it is not numeric."""
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    absent = missing(column)
    present = column[~absent]
    if _holds(present, "M", (datetime.date, np.datetime64)):
        raise DataError(
            f"{name} holds dates ({listed(present[:3])}), but must be numeric. Subtract each row's origin "
            "and state the unit, as in `np.asarray(end - start, 'm8[us]') / np.timedelta64(1, 'D')`."
        )
    if _holds(present, "m", (datetime.timedelta, np.timedelta64)):
        raise DataError(
            f"{name} holds timedelta values, whose unit would be a guess. "
            "State it, as in `np.asarray(column, 'm8[us]') / np.timedelta64(1, 'D')` for days."
        )
    if column.dtype != object or not all(isinstance(value, _NUMBER) for value in present):
        raise DataError(f"{name} must be numeric, but holds {_seen(present)}. {remedy}")
    result = np.full(len(column), np.nan)
    result[~absent] = present.astype(np.float64)
    return result


def refuse(name: str, bad: Array, problem: str, remedy: str) -> None:
    """Raise a `DataError` if any row is bad. Traced rows are checked by `solve`, as a status."""
    if not is_traced(bad) and bad.any():
        raise DataError(f"{name} {problem} in {which_rows(bad)}. {remedy}")


def numeric(name: str, values: Any, length: int | None = None, *, remedy: str = "") -> Array:
    """A column of finite numbers."""
    column = as_column(name, values, length)
    if is_traced(column):
        return column.astype(float)
    column = as_floats(name, column, f"{FROM_TEXT} {remedy}".strip())
    if not np.isfinite(column).all():
        drop = "Fill them in, or drop those rows: Data.from_frame(..., missing='drop') does."
        refuse(name, np.isnan(column), "is missing (NaN)", drop)
        refuse(name, np.isinf(column), "is infinite", "Give a finite value, or drop those rows.")
    return column


def non_negative(name: str, values: Any, length: int | None = None) -> Array:
    """A column of finite numbers that are at least 0."""
    column = numeric(name, values, length)
    refuse(name, column < 0, "is negative", "Correct or drop those rows.")
    return column


def up_to_infinity(name: str, values: Any, length: int) -> Array:
    """As `non_negative`, where infinity is allowed too."""
    column = as_column(name, values, length)
    if is_traced(column):
        return column.astype(float)
    refuse(name, missing(column), "is missing", "Write np.inf where there is no limit.")
    return np.where(column == np.inf, np.inf, non_negative(name, np.where(column == np.inf, 0, column)))


def plain_times(name: str, values: Any) -> Array:
    """Times that are arguments of a model, in their own shape. Dates and durations have no unit to go by."""
    check_rows(values)
    column = np.asarray(list(values) if isinstance(values, Iterator | Set) else values)
    try:
        return as_floats(name, column.ravel(), "Give numbers.").reshape(column.shape)
    except DataError as error:
        raise ModelError(str(error)) from None


def whole(name: str, values: Any, length: int) -> Array:
    """A column of counts."""
    column = non_negative(name, values, length)
    remedy = "counts stand for repeated rows; pass sampling weights as weights."
    refuse(name, column != column.round(), "is not a whole number", remedy)
    return column


def indicator(name: str, values: Any, length: int) -> Array:
    """A boolean column, from booleans or from 0 and 1."""
    column = as_column(name, values, length)
    if is_traced(column):
        # Left as numbers, so that `solve` can report a value other than 0 or 1.
        return column
    refuse(name, missing(column), "is missing", "Fill them in, or drop those rows.")
    numbers_only = column.dtype.kind in "biuf" or all(isinstance(value, _NUMBER) for value in column)
    if not numbers_only or ((column != 0) & (column != 1)).any():
        seen = sorted(dict.fromkeys(column.tolist()), key=str)
        guess = seen[-1]
        raise DataError(
            f"{name} must be 0 or 1 (or False or True), but holds {listed(map(repr, seen))}. "
            f"Say which value marks an event, as in event=(status == {guess!r}), with status a column, not a list. "
            "Drop any rows with a missing status first, or they would count as censored."
            + " Or are time and event swapped?"
            * (len(seen) > 10)
        )
    return column.astype(bool)


_CATEGORIES = 'For categories, give Data.from_frame a formula, such as covariates="age + C(stage)".'


def named_columns(table: Any) -> dict[str, Any] | None:
    """The columns of a mapping, a frame, a record array or a named series. None for anything else."""
    if isinstance(table, Mapping):
        keys = list(table)
    elif hasattr(type(table), "collect"):
        raise DataError("The frame is lazy, and holds no values yet. Pass `frame.collect()`.")
    elif hasattr(table, "column_names"):  # an Arrow table
        keys = list(table.column_names)
    elif hasattr(table, "columns"):
        keys = list(table.columns)
    elif isinstance(table, np.ndarray) and table.dtype.names:
        keys = list(table.dtype.names)
    elif isinstance(getattr(table, "name", None), str) and table.name:
        return {table.name: table}
    else:
        return None
    repeated = [name for name, count in Counter(map(str, keys)).items() if count > 1]
    if repeated:
        raise DataError(f"More than one column is named {listed(map(repr, repeated))}. Rename or drop one.")
    return {str(key): table[key] for key in keys}


def default_names(count: int) -> tuple[str, ...]:
    """What the columns of a bare matrix are called in results."""
    return tuple(f"z{j}" for j in range(count))


def covariate_matrix(table: Any, length: int) -> tuple[Array | None, tuple[str, ...] | None]:
    """Rows by covariates, and the covariates' names if they have any."""
    columns = named_columns(table)
    names = None if columns is None else tuple(columns)
    check_rows(*((table, 1) if columns is None else (range(length), len(columns))))
    if columns is None:
        try:
            matrix = jnp.asarray(table, float) if is_traced(table) else np.asanyarray(table)
        except ValueError:
            raise DataError("The rows of covariates differ in length. Give each row every value.") from None
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or len(matrix) != length:
            raise DataError(
                f"covariates must have one row for each of the {length} rows of data, but has shape "
                f"{matrix.shape}. Pass a matrix, a mapping or a frame; a formula needs Data.from_frame."
            )
        plain = type(matrix) is np.ndarray and matrix.dtype.kind in "biuf"
        if matrix.size and (is_traced(matrix) or (plain and np.isfinite(matrix).all())):
            return matrix.astype(float), None
        columns = dict(zip(default_names(matrix.shape[1]), matrix.T, strict=True))
    checked = [numeric(f"covariate {name!r}", v, length, remedy=_CATEGORIES) for name, v in columns.items()]
    return (namespace(*checked).stack(checked, axis=1), names) if checked else (None, None)
