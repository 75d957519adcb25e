"""`Data` as arrays and JSON, with the encoding of its frame."""

import contextlib
import dataclasses
import datetime
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsurv.data.data import BY_ROW, FLAGS, Data
from jaxsurv.data.encoding import Encoding
from jaxsurv.support.errors import AccuracyWarning, DataError, warn
from jaxsurv.support.linear_algebra import irregular
from jaxsurv.support.runtime import Array

_UNIT_LABELS = ("id_labels", "cluster_labels")


def label_to_json(label: Any) -> Any:
    """A label as JSON. One that is neither a number, text, a date nor a tuple of those becomes its text."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"microseconds": label // datetime.timedelta(microseconds=1)}
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    return label if isinstance(label, str | int | float) else str(label)


def label_from_json(stored: Any) -> Any:
    """The inverse of `label_to_json`."""
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        if kind == "microseconds":
            return datetime.timedelta(microseconds=text)
        return (datetime.datetime if kind == "datetime" else datetime.date).fromisoformat(text)
    return tuple(map(label_from_json, stored)) if isinstance(stored, list) else stored


def _check_sums(covariates: Mapping[str, Any]) -> list[float]:
    """What a formula made of the rows that it saw, in brief."""
    return [float(column @ (2 + irregular(len(column)))) for column in map(np.asarray, covariates.values())]


def _agree(covariates: Mapping[str, Any], sums: list[float]) -> bool:
    return len(covariates) == len(sums) and np.allclose(_check_sums(covariates), sums, rtol=1e-8)


def _as_format_1_read_it(encoding: Encoding) -> dict[str, Any]:
    """By formulaic alone, which lets integers overflow and takes a missing level for the reference."""
    import formulaic

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(formulaic.errors.FormulaicError, ValueError):
        matrix = formulaic.model_matrix(encoding.formula, encoding.seen, context=encoding.context, na_action="ignore")
        return {name: matrix[name] for name in matrix.columns if name != "Intercept" or name in encoding.seen}
    return {}


def _verified(encoding: Encoding, sums: list[float], formula: str | None, version: int) -> Encoding:
    """A formula is Python, so one from a file is used only if it is on the closed list, or was passed again."""
    import pandas as pd

    listed = all(f.is_closed for f in encoding.parsed.factors) and set(encoding.parsed.columns) <= set(encoding.seen)
    if formula != encoding.formula and not listed:
        raise DataError(
            f"The file's formula {encoding.formula!r} uses Python of its own, which is never run from a file. "
            "Pass the same text as formula=, with any context= that it had."
        )
    problem = ""
    try:
        if _agree(encoding.covariates(), sums):
            return encoding
    except DataError as error:
        problem = f" {error}"
    if version == 1 and _agree(misread := _as_format_1_read_it(encoding), sums):
        warn(
            f"The formula {encoding.formula!r} was misread when this fit was made, so it cannot encode new rows. The "
            f"fit keeps the covariates that it had. Make the data and the fit again.{problem}",
            AccuracyWarning,
        )
        return dataclasses.replace(encoding, formula=None, seen=pd.DataFrame(misread))
    raise DataError(
        f"The formula {encoding.formula!r} gives other covariates than it did. Pass the context= that it had.{problem}"
    )


def _pack_encoding(encoding: Encoding, arrays: dict[str, Array]) -> dict[str, Any]:
    levels: dict[str, Any] = {}
    for k, (name, series) in enumerate(encoding.seen.items()):
        if hasattr(series, "cat"):
            levels[name] = [[label_to_json(level) for level in series.cat.categories], bool(series.cat.ordered)]
            arrays[f"seen.{k}"] = series.cat.codes.to_numpy()
        else:
            levels[name], values = None, series.to_numpy()
            arrays[f"seen.{k}"] = values if values.dtype.kind in "biuf" else values.astype(float)
    names = {"formula": encoding.formula, "strata": encoding.strata, "offset": encoding.offset}
    return names | {"levels": levels, "check": _check_sums(encoding.covariates()) if encoding.formula else []}


def _unpack_encoding(
    stored: dict[str, Any], arrays: dict[str, Array], formula: str | None, context: Mapping[str, Any], version: int
) -> Encoding:
    import pandas as pd

    seen = {}
    for k, (name, levels) in enumerate(stored["levels"].items()):
        values = arrays[f"seen.{k}"]
        seen[name] = (
            pd.Categorical.from_codes(values, [*map(label_from_json, levels[0])], levels[1]) if levels else values
        )
    encoding = Encoding(stored["formula"], pd.DataFrame(seen), tuple(stored["strata"]), stored["offset"], dict(context))
    return encoding if encoding.formula is None else _verified(encoding, stored["check"], formula, version)


def pack_data(data: Data) -> tuple[dict[str, Any], dict[str, Array]]:
    """A header and arrays."""
    arrays = data.given(*BY_ROW)
    header: dict[str, Any] = {"covariate_names": data.covariate_names, "dropped": data.dropped}
    for name, labels in data.given("strata_labels", "state_labels").items():
        header[name] = [label_to_json(label) for label in labels]
    header |= data.given(*FLAGS)
    for name, labels in data.given(*_UNIT_LABELS).items():
        if labels.dtype.kind in "OT":
            header[name] = [label_to_json(label) for label in labels]
        else:
            arrays[name] = labels
    if data.encoding is not None:
        header["encoding"] = _pack_encoding(data.encoding, arrays)
    return header, {f"data.{name}": values for name, values in arrays.items()}


def _sources_of_pieces(arrays: dict[str, Array]) -> dict[str, Array]:
    """Formats 1 and 2 only mark the later pieces of a row. That says whose they are, if each follows the one before."""
    later = np.flatnonzero(arrays["continues"])
    meet = arrays["entry"][later] == arrays["time"][later - 1]
    in_order = meet & (arrays["cluster"][later] == arrays["cluster"][later - 1])
    return {"source": np.cumsum(~arrays["continues"])} if in_order.all() else {}


def unpack_data(
    header: dict[str, Any], arrays: dict[str, Array], formula: str | None, context: Mapping[str, Any], version: int
) -> Data:
    """The inverse of `pack_data`."""
    arrays = {name.removeprefix("data."): values for name, values in arrays.items() if name.startswith("data.")}
    fields = {name: arrays[name] for name in (*BY_ROW, *_UNIT_LABELS) if name in arrays}
    if "continues" in arrays:
        fields |= _sources_of_pieces(arrays)
    for values in fields.values():
        values.flags.writeable = False
    for name in ("covariate_names", "strata_labels", "state_labels"):
        if header.get(name) is not None:
            fields[name] = label_from_json(header[name])
    for name in _UNIT_LABELS:
        if name in header:
            fields[name] = np.fromiter(map(label_from_json, header[name]), object)
    fields |= {name: bool(header.get(name)) for name in FLAGS}
    if "encoding" in header:
        fields["encoding"] = _unpack_encoding(header["encoding"], arrays, formula, context, version)
    return object.__new__(Data).unchecked(**fields, dropped=header["dropped"])
