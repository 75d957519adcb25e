"""`Data` as arrays and JSON, with the encoding of its frame."""

import ast
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsurv.data.data import COLUMNS, Data
from jaxsurv.data.frames import Encoding, python_factors
from jaxsurv.errors import DataError
from jaxsurv.numerics.linear import irregular
from jaxsurv.runtime import Array

_PLAIN_NODES = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def label_to_json(label: Any) -> Any:
    """A label as JSON. One that is neither a number, text, a date nor a tuple of those becomes its text."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    return label if isinstance(label, str | int | float) else str(label)


def label_from_json(stored: Any) -> Any:
    """The inverse of `label_to_json`."""
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        return (datetime.datetime if kind == "datetime" else datetime.date).fromisoformat(text)
    return tuple(map(label_from_json, stored)) if isinstance(stored, list) else stored


def _is_plain(node: ast.AST, known: set[str]) -> bool:
    """Whether an expression is only arithmetic on columns, NumPy's ufuncs and the formula's own transforms."""
    if isinstance(node, ast.Name):
        return node.id in known
    if isinstance(node, ast.Attribute):
        owner = node.value.id if isinstance(node.value, ast.Name) else ""
        numeric = isinstance(getattr(np, node.attr, None), np.ufunc) or node.attr in ("where", "clip", "pi")
        return (owner == "np" and numeric) or (owner == "contr" and not node.attr.startswith("_"))
    return isinstance(node, (ast.Call, *_PLAIN_NODES)) and all(_is_plain(c, known) for c in ast.iter_child_nodes(node))


def _check_formula(stored: str, columns: list[str], formula: str | None, context: Mapping[str, Any]) -> None:
    """A formula is Python, so one from a file runs only if it is plain or the user has written it again."""
    from formulaic.transforms import TRANSFORMS

    known = {*TRANSFORMS, *columns, *context, "abs"} - {"np", "contr"}
    if formula != stored and not all(
        _is_plain(ast.parse(code.strip(), mode="eval"), known | set(aliases))
        for code, aliases in python_factors(stored)
    ):
        raise DataError(
            f"The file's formula {stored!r} uses Python of its own, which is never run from a file. "
            "Pass the same text as formula=, with any context= that it had."
        )


def _check_sums(encoding: Encoding) -> list[float]:
    """What the formula makes of the rows that it saw, in brief."""
    columns = () if encoding.formula is None else encoding.covariates().values()
    return [float(column @ (2 + irregular(len(column)))) for column in columns]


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
    return names | {"levels": levels, "check": _check_sums(encoding)}


def _unpack_encoding(
    stored: dict[str, Any], arrays: dict[str, Array], formula: str | None, context: Mapping[str, Any]
) -> Encoding:
    import pandas as pd

    seen = {}
    for k, (name, levels) in enumerate(stored["levels"].items()):
        values = arrays[f"seen.{k}"]
        seen[name] = (
            pd.Categorical.from_codes(values, [*map(label_from_json, levels[0])], levels[1]) if levels else values
        )
    if stored["formula"] is not None:
        _check_formula(stored["formula"], list(seen), formula, context)
    encoding = Encoding(stored["formula"], pd.DataFrame(seen), tuple(stored["strata"]), stored["offset"], dict(context))
    sums = _check_sums(encoding)
    if len(sums) != len(stored["check"]) or not np.allclose(sums, stored["check"], rtol=1e-8):
        raise DataError(
            f"The formula {encoding.formula!r} gives other covariates than it did. Pass the context= that it had."
        )
    return encoding


def pack_data(data: Data) -> tuple[dict[str, Any], dict[str, Array]]:
    """A header and arrays."""
    arrays = {name: getattr(data, name) for name in (*COLUMNS, "frame_rows") if getattr(data, name) is not None}
    header: dict[str, Any] = {"covariate_names": data.covariate_names, "dropped": data.dropped}
    for name in ("strata_labels", "state_labels"):
        if (labels := getattr(data, name)) is not None:
            header[name] = [label_to_json(label) for label in labels]
    if data.cluster_labels is not None and data.cluster_labels.dtype == object:
        header["cluster_labels"] = [label_to_json(label) for label in data.cluster_labels]
    elif data.cluster_labels is not None:
        arrays["cluster_labels"] = data.cluster_labels
    if data._encoding is not None:
        header["encoding"] = _pack_encoding(data._encoding, arrays)
    return header, {f"data.{name}": values for name, values in arrays.items()}


def unpack_data(
    header: dict[str, Any], arrays: dict[str, Array], formula: str | None, context: Mapping[str, Any]
) -> Data:
    """The inverse of `pack_data`."""
    arrays = {name.removeprefix("data."): values for name, values in arrays.items() if name.startswith("data.")}
    fields = {name: arrays[name] for name in (*COLUMNS, "frame_rows", "cluster_labels") if name in arrays}
    for values in fields.values():
        values.flags.writeable = False
    for name in ("covariate_names", "strata_labels", "state_labels"):
        if header.get(name) is not None:
            fields[name] = label_from_json(header[name])
    if "cluster_labels" in header:
        fields["cluster_labels"] = np.fromiter(map(label_from_json, header["cluster_labels"]), object)
    if "encoding" in header:
        fields["_encoding"] = _unpack_encoding(header["encoding"], arrays, formula, context)
    return object.__new__(Data)._with(**fields, dropped=header["dropped"])
