"""Reading the rows that a prediction is for, in the way that the fit's own data were read."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import covariate_matrix, named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.frames import select
from jaxsurv.data.labels import as_known, labelled
from jaxsurv.data.rows import Subjects
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array, Floats


class Newcomers(NamedTuple):
    """Subjects with their weights in an average, and whether they were given as one row without an axis."""

    subjects: Subjects
    weights: Floats
    single: bool


def _by_name(data: Data, table: dict[str, Any]) -> Array:
    encoding = data.encoding
    raw = encoding is not None and all(name in table for name in encoding.seen.columns)
    if raw or (encoding is not None and not all(name in table for name in data.names)):
        return data.encode(table)
    chosen = select(table, data.names)
    return covariate_matrix(chosen, len(chosen))[0]


def _by_position(data: Data, covariates: Any) -> tuple[Array, bool]:
    width = len(data.names)
    try:
        matrix = np.asanyarray(covariates)
    except ValueError:
        raise DataError("The rows of covariates differ in length. Give each row every value.") from None
    single = matrix.ndim < 2 and matrix.size == width
    matrix = matrix.reshape(-1, width) if single or (matrix.ndim == 1 and width == 1) else matrix
    if matrix.ndim != 2 or matrix.shape[1] != width:
        raise DataError(
            f"covariates has shape {matrix.shape}, but each row needs {width} values: {listed(data.names, 12)}. "
            "Pass a matrix with those columns, a mapping or a frame."
        )
    return covariate_matrix(matrix, len(matrix))[0], single


def _stratum_codes(data: Data, labels: Any) -> Array:
    known = {label: code for code, label in enumerate(data.strata_labels or ())}
    codes, found = labelled("strata", np.atleast_1d(labels), np.size(labels))
    wanted = [as_known(label, known) for label in found.tolist()]
    if unseen := [label for label in wanted if label not in known]:
        raise DataError(
            f"The fit has no stratum {listed(map(repr, unseen))}. Use one of {listed(map(repr, known), 12)}."
        )
    return np.array([known[label] for label in wanted], np.int32)[codes]


def _columns_of(data: Data, other: Data) -> dict[str, Any]:
    """Another `Data`'s covariates. If a formula of its own made them, they are taken from before that."""
    if other.covariates is None:
        return {}
    encoding = other.encoding
    if data.encoding is None or data.encoding.formula is None or encoding is None or encoding is data.encoding:
        return dict(zip(other.names, other.covariates.T, strict=True))
    if not np.array_equal(np.column_stack(list(encoding.covariates().values())), other.covariates):
        raise DataError("These rows were encoded by another formula than the fit's. Pass their frame instead.")
    return dict(encoding.seen.items())


def _as_table(data: Data, covariates: Any) -> dict[str, Any] | None:
    if isinstance(covariates, Data):
        table = _columns_of(data, covariates)
        if covariates.strata_labels is not None:
            table["strata"] = np.array(covariates.strata_labels)[covariates.strata]
        return table if covariates.offset is None else table | {"offset": covariates.offset}
    if hasattr(covariates, "to_dict") and np.ndim(covariates) == 1 and isinstance(covariates.index[0], str):
        return None if covariates.name in data.names else covariates.to_dict()  # one row of a pandas frame
    return {} if covariates is None else named_columns(covariates)


def _from_table(data: Data, table: dict[str, Any], role: str) -> Any:
    """The strata or the offset: the column that `from_frame` read, or one named after the role."""
    encoding = data.encoding
    if encoding is not None and role == "strata" and all(name in table for name in encoding.strata):
        return encoding.strata_of(table, data.strata_labels or ())
    if encoding is not None and role == "offset" and encoding.offset in table:
        return table[encoding.offset]
    return table.get(role)


def read_newcomers(data: Data, covariates: Any, strata: Any = None, offset: Any = None) -> Newcomers:
    """From one row or many, with strata and an offset where the fit had them."""
    for name, given in (("strata", strata), ("offset", offset)):
        if given is not None and not data.given(name):
            raise DataError(f"The fit has no {name}. Leave that argument out.")
    table = _as_table(data, covariates)
    single = not any(np.ndim(column) for column in (table or {}).values())
    if data.covariates is None:
        unused = covariates is not None and not isinstance(covariates, Data)
        if unused and (table is None or (data.strata is None and data.offset is None)):
            raise DataError("The fit has no covariates. Leave that argument out.")
        z = np.zeros((1, 0))
    elif covariates is None:
        needed = data.names if data.encoding is None else data.encoding.seen.columns
        raise DataError(
            f"This fit needs covariates to predict: {listed(needed, 12)}. Pass one row or many as "
            "covariates=, or average=True for the mean over the fit's own rows."
        )
    elif table is None:
        z, single = _by_position(data, covariates)
    else:
        z = _by_name(data, table)
    stratum = np.zeros(1, np.int32)
    if data.strata_labels is not None:
        strata = _from_table(data, table or {}, "strata") if strata is None else strata
        if strata is None and covariates is not None:
            raise DataError(f"Give each row's stratum as strata=: one of {listed(map(repr, data.strata_labels), 12)}.")
        stratum = _stratum_codes(data, data.strata_labels if strata is None else strata)
    if data.offset is not None:
        offset = _from_table(data, table or {}, "offset") if offset is None else offset
        if offset is None:
            raise DataError("The fit has an offset. Give each row's as offset=, or offset=0 for none.")
        single, offset = single and not np.ndim(offset), columns.numeric("offset", np.atleast_1d(offset))
    lengths = {len(column) for column in (z, stratum, offset) if column is not None}
    if 0 in lengths or len(lengths - {1}) > 1:
        raise DataError(f"The covariates, strata and offset have {listed(sorted(lengths))} rows. Give each row all.")
    n = max(lengths)
    weights = covariates.case_weights if isinstance(covariates, Data) and len(covariates) == n else np.ones(n)
    subjects = Subjects(
        np.broadcast_to(z, (n, z.shape[1])),
        None if offset is None else np.broadcast_to(offset, n),
        np.broadcast_to(stratum, n),
    )
    return Newcomers(subjects, weights, single and n == 1)
