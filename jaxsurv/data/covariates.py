"""Covariates as a matrix with optional names, from a matrix, a mapping or a frame."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import numeric
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.limits import check_rows
from jaxsurv.support.runtime import Array, is_traced, namespace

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
