"""Reading data frames: columns by name, missing values, and formulas that remember their encoding."""

import ast
import dataclasses
import difflib
import warnings
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.covariates import named_columns
from jaxsurv.errors import DataError, listed, one_of, which_rows
from jaxsurv.runtime import Array

_FROM_R = {"factor": "write C(...)"} | {role: f"pass {role}=" for role in ("strata", "cluster", "offset")}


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
        return pd.Series(series.to_numpy()).infer_objects()
    return pd.Series(column if isinstance(column, list | pd.Categorical) else np.atleast_1d(column))


def select(frame: Any, names: Iterable[str]) -> Any:
    """These columns of any frame or mapping, as a pandas frame. A single value is repeated."""
    import pandas as pd

    table = named_columns(frame)
    if table is None:
        raise DataError(f"Expected a pandas or Polars frame, or a dict of columns, not {type(frame).__name__}.")
    chosen = {}
    for name in names:
        if not isinstance(name, str):
            raise DataError(f"from_frame takes the names of columns, not {type(name).__name__}. Pass values to Data.")
        if name not in table:
            close = difflib.get_close_matches(name, table, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(map(repr, table), 20)}."
            raise DataError(f"There is no column {name!r}. {hint}")
        chosen[name] = _series(table[name])
    longest = max(map(len, chosen.values()), default=0)
    for name, series in chosen.items():
        if len(series) == 1:
            chosen[name] = series.repeat(longest).reset_index(drop=True)
        elif len(series) != longest:
            raise DataError(f"{name!r} has {len(series)} values but there are {longest} rows.")
    return pd.DataFrame(chosen)


def _parsed(formula: str) -> Any:
    import formulaic

    if "~" in formula.strip().removeprefix("~"):
        raise DataError(f"The formula {formula!r} must be a right-hand side only, such as 'age + C(stage)'.")
    try:
        return formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise DataError(f"The formula cannot be read. Put odd column names in `backticks`. {error}") from None


def _sanitised(expression: str) -> tuple[str, dict[str, str]]:
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    return sanitize_variable_names(expression, {}, aliases), aliases


def _factors(formula: str) -> list[Any]:
    return list(dict.fromkeys(factor for term in _parsed(formula) for factor in term.factors))


def python_factors(formula: str) -> list[tuple[str, dict[str, str]]]:
    """The Python expressions of a formula, with the names that stand for columns in backticks."""
    return [_sanitised(factor.expr) for factor in _factors(formula) if factor.eval_method.value == "python"]


def _refuse_r_syntax(expression: str, code: str, context: Mapping[str, Any]) -> None:
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"In {expression}, ^ is Python's exclusive or. Write ** for a power.")
        name = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
        if name in _FROM_R and name not in context:
            raise DataError(f"A formula has no {name}(). In place of {expression}, {_FROM_R[name]}.")


def _variables(formula: str, available: Iterable[str], context: Mapping[str, Any]) -> list[str]:
    """The columns that a formula reads."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.variables import get_expression_variables

    available, found = set(available), []
    for factor in _factors(formula):
        if factor.eval_method.value == "lookup":
            found.append(factor.expr)
        elif factor.eval_method.value == "python":
            code, aliases = _sanitised(factor.expr)
            _refuse_r_syntax(factor.expr, code, context)
            for variable in sorted(get_expression_variables(code, {})):
                name = aliases.get(variable.split(".")[0], variable.split(".")[0])
                if name in available or not (
                    name in TRANSFORMS or name in context or "callable" in {r.value for r in variable.roles}
                ):
                    found.append(name)
    return list(dict.fromkeys(found))


def _plain(table: Any) -> Any:
    """With text as categories, no unused levels, and numbers in NumPy's types."""
    import pandas as pd

    table = table.copy()
    for name, series in table.items():
        if series.dtype.kind in "mM":
            columns.numeric(f"covariate {name!r}", series)
        elif series.dtype.kind in "biuf":
            table[name] = series.to_numpy({"b": bool, "f": float}.get(series.dtype.kind, np.int64))
        elif isinstance(series.dtype, pd.CategoricalDtype):
            table[name] = series.cat.remove_unused_categories()
        else:
            plain = series.astype(object).infer_objects()
            table[name] = plain if plain.dtype.kind in "biuf" else plain.astype("category")
    return table


def as_known(label: Any, known: Container[Any]) -> Any:
    """A label; or its text if only that is known, as after saving a label that is neither number, text nor date."""
    plain = isinstance(label, int | float)
    return str(label) if not plain and label not in known and str(label) in known else label


def _reads_as_number(text: Any) -> bool:
    try:
        return bool(np.isfinite(float(str(text).replace(",", "."))))
    except ValueError:
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """How a frame became covariates, strata and an offset, so that new data are read in the same way.

    Attributes:
        formula: The formula, or None if the covariates are plain columns.
        seen: The columns that the covariates were made from.
        strata: The columns that make the strata.
        offset: The column of the offset.
        context: Functions and values that the formula may use.
    """

    formula: str | None
    seen: Any
    strata: tuple[str, ...]
    offset: str | None
    context: Mapping[str, Any]

    def _evaluate(self, specification: Any, table: Any) -> Any:
        import formulaic
        from formulaic.errors import DataMismatchWarning, FormulaicError

        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return formulaic.model_matrix(specification, table, context=dict(self.context), na_action="ignore")
            except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
                raise DataError(f"The formula {self.formula!r} cannot be applied to these data. {error}") from None

    @cached_property
    def _matrix(self) -> Any:
        assert self.formula is not None
        matrix = self._evaluate(_parsed(self.formula), self.seen)
        for factor, (kind, state) in matrix.model_spec.encoder_state.items():
            levels: Any = state.get("categories", ()) if kind.value == "categorical" else ()
            if len(levels) == 1:
                raise DataError(f"{factor} is constant: it has the one level {levels[0]!r}. Leave it out.")
            if (
                factor in self.seen
                and any(isinstance(level, str) for level in levels)
                and np.mean([*map(_reads_as_number, levels)]) > 0.7
            ):
                raise DataError(
                    f"covariate {factor!r} holds numbers as text ({listed(map(repr, levels))}). Convert them, as in "
                    f"pd.to_numeric(column.str.replace(',', '.')), or write C({factor}) for categories."
                )
        return matrix

    def _with_known_levels(self, table: Any) -> Any:
        for name, series in table.items():
            if self.seen[name].dtype.kind in "biuf":
                columns.numeric(f"covariate {name!r}", series)
                continue
            known = list(self.seen[name].cat.categories)
            levels = {level: as_known(level, known) for level in dict.fromkeys(series.tolist())}
            if unseen := [level for level in levels.values() if level not in known]:
                raise DataError(
                    f"{name!r} has the level {listed(map(repr, unseen))}, which the fit never saw. "
                    f"Use one of {listed(map(repr, known), 12)}."
                )
            table[name] = series.astype(object).map(levels).astype(self.seen[name].dtype)
        return table

    @cached_property
    def _is_rowwise(self) -> bool:
        """Whether a row's covariates are the same among other rows."""
        few = self._evaluate(self._matrix.model_spec, self.seen[1:4])
        return np.allclose(few.to_numpy(float), self._matrix.to_numpy(float)[1:4], rtol=1e-9, atol=1e-12)

    def covariates(self, frame: Any = None) -> dict[str, Any]:
        """The covariates of the data that were seen, or of a new frame."""
        table = self.seen if frame is None else select(frame, self.seen.columns)
        if self.formula is None:
            return dict(table.items())
        matrix = self._matrix
        if frame is not None:
            _refuse_missing(table, "Fill them in.")
            table = self._with_known_levels(_plain(table))
            if not (self._is_rowwise or table.equals(self.seen)):
                raise DataError(
                    f"The formula {self.formula!r} reads whole columns, as a mean does, so it would encode new rows "
                    "differently. Use center(), scale(), or a column that you made beforehand."
                )
            matrix = self._evaluate(matrix.model_spec, table)
        # The baseline is the intercept.
        return {name: matrix[name].to_numpy() for name in matrix.columns if name != "Intercept" or name in self.seen}

    def strata_of(self, frame: Any) -> Array | None:
        """The stratum of each row. Several columns make one label."""
        if not self.strata:
            return None
        table = select(frame, self.strata)
        return table.iloc[:, 0] if len(self.strata) == 1 else table.astype(str).agg(", ".join, axis=1)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _refuse_missing(table: Any, remedy: str) -> None:
    absent = table.isna()
    if absent.any(axis=None):
        causes = [f"{name!r} is missing in {which_rows(absent[name])}" for name in absent if absent[name].any()]
        raise DataError(f"{'; '.join(causes)}. {remedy}")


def read_frame(
    frame: Any,
    roles: Mapping[str, str | None],
    covariates: str | Sequence[str] | None,
    strata: str | Sequence[str] | None,
    missing: str,
    context: Mapping[str, Any] | None,
) -> tuple[dict[str, Any], Encoding, Array]:
    """The arguments of `Data`, the encoding, and which of the frame's rows were kept."""
    one_of("missing", missing, ("error", "drop"))
    context, available = dict(context or {}), named_columns(frame) or ()
    formula = covariates if isinstance(covariates, str) else None
    if formula is not None and formula in available and not formula.isidentifier():
        formula = f"`{formula}`"
    read = list(covariates or ()) if formula is None else _variables(formula, available, context)
    groups = (strata,) if isinstance(strata, str) else tuple(() if strata is None else strata)
    named = {role: name for role, name in roles.items() if name is not None}
    table = select(frame, [*named.values(), *read, *groups])
    # A missing destination is a censoring.
    needed = table.drop(columns=[named["to"]] if "to" in named else [])
    if missing == "error":
        _refuse_missing(needed, "Fill them in, or pass missing='drop'.")
    kept = needed.notna().all(axis=1).to_numpy()
    if len(kept) and not kept.any():
        _refuse_missing(table, "No row is complete.")
    table = table[kept].reset_index(drop=True)
    seen = table[read] if formula is None else _plain(table[read])
    encoding = Encoding(formula if read else None, seen, groups, named.get("offset"), context)
    arguments = {role: table[name] for role, name in named.items()}
    return (
        arguments | {"covariates": encoding.covariates() or None, "strata": encoding.strata_of(table)},
        encoding,
        kept,
    )
