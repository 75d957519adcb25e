"""The Python expressions of a formula: the columns that they read, whether they are safe to run, and their values."""

import ast
import builtins
import functools
import operator
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxsurv.data.backticks import Aliases, with_names_replaced
from jaxsurv.support.errors import DataError, listed, which_rows

_FROM_R = {"factor": "write C(...)"} | {role: f"pass {role}=" for role in ("strata", "cluster", "offset")}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}

# The closed list. All of it works row by row, once a transform has learnt its state from the first argument.
_ELEMENTWISE = {"I", "abs", "exp", "exp10", "exp2", "log", "log10", "log2", "np.where", "np.clip"} | {
    f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc) and value.signature is None
}
_CONTRASTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff"} | {
    f"contr.{name}" for name in ("helmert", "poly", "sum", "treatment", "SAS", "diff", "custom")
}
_TRANSFORMS = {"C", "bs", "cc", "cr", "cs", "center", "hashed", "poly", "scale", "standardize", *_CONTRASTS}
_CONSTANTS = {"np.pi", "np.e", "np.inf", "np.nan", *_CONTRASTS}
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


def as_levels(name: str, values: Any, levels: Collection[Any]) -> pd.Series:
    """Values as categories with these levels, matched by equality: pandas alone would tell True from 1."""
    codes, found = pd.factorize(pd.Series(values), use_na_sentinel=False)
    places = {level: place for place, level in enumerate(levels)}
    if unseen := [level for level in found.tolist() if level not in places]:
        raise ValueError(
            f"{name} has the level {listed(map(repr, unseen))}. Use one of {listed(map(repr, places), 12)}."
        )
    return pd.Series(pd.Categorical.from_codes(np.array([places[level] for level in found], int)[codes], list(places)))


def _categorical(values: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
    levels = None if levels is None else list(levels)
    values = values if levels is None else as_levels("The column", values, levels)
    return TRANSFORMS["C"](values, *arguments, levels=levels, **options)


# formulaic's own exp10 raises x to the power of 10.
_FUNCTIONS = TRANSFORMS | {"C": _categorical, "exp10": functools.partial(np.power, 10.0)}


def _as_python_reads(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _kind(value: Any) -> str:
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray) else "?"


def _without_overflow(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result; or its result on floats, where integers would wrap around in silence."""

    def on(dtype: type) -> Any:
        try:
            return function(*(value.astype(dtype) if _kind(value) in "iu" else value for value in arguments))
        except (TypeError, ValueError, AttributeError, LookupError, ArithmeticError):
            return None

    def agree(one: Any, other: Any) -> bool:
        return np.allclose(np.asarray(one, float), np.asarray(other, float), rtol=1e-9, atol=0, equal_nan=True)

    if not any(_kind(value) in "iu" for value in arguments):
        return function(*arguments)
    rounded = on(float)
    try:
        result = function(*arguments)
    except (ValueError, OverflowError):  # as for a negative power of an integer
        if rounded is None:
            raise
        return rounded
    if not {_kind(result), _kind(rounded)} <= set("biuf") or agree(result, rounded):
        return result
    # Python's integers are exact, and so show whether it is the floats that differ, as their digits or text do.
    exact = on(object)
    return result if exact is not None and agree(result, exact) else rounded


def _widened(value: Any, counting: bool = False) -> Any:
    """With short floats as long ones; and if `counting`, with True as 1, as in R."""
    if _kind(value) == "f":
        return value.astype(float)
    return value.astype(np.int64) if counting and _kind(value) == "b" else value


def _compared(value: Any) -> Any:
    if _kind(value) == "f" and np.isnan(value).any():
        raise ValueError(f"a value that it compares is NaN in {which_rows(np.isnan(value))}. Drop those rows first.")
    return value


def _arithmetic(name: str, left: Any, right: Any) -> Any:
    left, right = _widened(left, name != "mul"), _widened(right)
    if name == "pow" and isinstance(left, int):  # which would otherwise grow without limit
        left = left if np.ndim(right) or abs(right * np.log2(abs(left) + 1.0)) < 1024 else float(left)
    return _without_overflow(getattr(operator, name), left, right)


def _call(states: dict[int, Any], place: int, function: Any, /, *arguments: Any, **options: Any) -> Any:
    if function is _categorical or function is TRANSFORMS["hashed"]:
        return function(*arguments, **options)
    if function is not TRANSFORMS["I"]:
        # Of booleans, NumPy takes a sum to mean "or", and an exponential in half precision.
        counts = isinstance(function, np.ufunc) and (function is np.add or not function.types[0].startswith("?"))
        arguments = tuple(_widened(value, counts) for value in arguments)
    if getattr(function, "__is_stateful_transform__", False):
        if function in (TRANSFORMS["cr"], TRANSFORMS["cc"], TRANSFORMS["cs"]):
            options.setdefault("constraints", "center")  # The whole basis sums to 1, which the baseline has.
        first = arguments[0].astype(float) if _kind(arguments[0]) in "biu" else arguments[0]
        return function(first, *arguments[1:], **options, _state=states.setdefault(place, {}))
    if _kind(owner := getattr(function, "__self__", None)) in "iu":
        method = operator.attrgetter(function.__name__)
        return _without_overflow(lambda owner, *rest: method(owner)(*rest, **options), owner, *arguments)
    return _without_overflow(functools.partial(function, **options), *arguments)


class _Guarded(ast.NodeTransformer):
    """Sends each call and each sum, product, power or comparison through the functions above."""

    calls = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if (name := _ARITHMETIC.get(type(node.op))) is None:
            return node
        return ast.Call(ast.Name("<arithmetic>", ast.Load()), [ast.Constant(name), node.left, node.right], [])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            return self.visit(ast.BinOp(ast.Constant(-1), ast.Mult(), node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        left, *others = (ast.Call(ast.Name("<compared>", ast.Load()), [side], []) for side in sides)
        return ast.Compare(left, node.ops, [*others])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        self.calls += 1
        return ast.Call(
            ast.Name("<call>", ast.Load()), [ast.Constant(self.calls), node.func, *node.args], node.keywords
        )


class _Columns(ast.NodeTransformer):
    """Puts the name of each column in backticks, where it can be mistaken for nothing else."""

    def __init__(self, text: str, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.text, self.columns, self.context = text, columns, context
        self.read: list[str] = []
        self.aliases = Aliases(text)
        parsed = ast.parse(with_names_replaced(text, lambda name: f" {self.aliases.of(name)} ").strip(), mode="eval")
        self.bound = {node.arg for node in ast.walk(parsed) if isinstance(node, ast.arg)}
        self.bound |= {n.id for n in ast.walk(parsed) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.tree = self.visit(parsed)

    def _column(self, name: str) -> ast.Name:
        self.read.append(name)
        return ast.Name(f"`{name}`", ast.Load())

    def _is_other(self, name: str) -> bool:
        return name not in self.columns and (name in self.context or name in _FUNCTIONS or name in vars(builtins))

    def _as_written(self, identifier: str) -> str:
        """The column that an identifier names. Python has normalised it, so that a micro sign is a Greek mu."""
        alike = [name for name in self.columns if name.isidentifier() and _as_python_reads(name) == identifier]
        if len(alike) > 1:
            raise DataError(f"Python reads {listed(sorted(map(ascii, alike)))} as one name. Put them in `backticks`.")
        return alike[0] if alike else identifier

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.aliases.names[node.id] if node.id in self.aliases.names else self._as_written(node.id)
        return node if node.id in self.bound or self._is_other(name) else self._column(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self.columns and dotted.partition(".")[0] not in self.columns:
            return self._column(dotted)
        return node if dotted in _ELEMENTWISE | _CONSTANTS else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"In {self.text}, ^ is Python's exclusive or. Write ** for a power.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name in _FROM_R and name not in self.context:
            raise DataError(f"A formula has no {name}(). In place of {self.text}, {_FROM_R[name]}.")
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        function = node.func if name else self.visit(node.func)
        return ast.Call(function, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])


class Expression:
    """One factor of a formula.

    Attributes:
        text: As formulaic writes it.
        columns: The columns that it reads.
    """

    def __init__(self, text: str, is_column: bool, columns: Collection[str], context: Mapping[str, Any]) -> None:
        self.text, self._context = text, context
        self._source = f"Q({text!r})" if is_column else text, set(columns), context
        found = _Columns(*self._source)
        self.columns, self._tree = found.read, found.tree.body

    def _is_listed(self, node: ast.AST, rowwise: bool) -> bool:
        """Whether all of it is on the closed list; or with `rowwise`, is known to read one row at a time."""

        def holds(*nodes: ast.AST, kind: Callable[[ast.AST], bool]) -> bool:
            return any(kind(part) for node in nodes for part in ast.walk(node))

        def is_column(node: ast.AST) -> bool:
            return isinstance(node, ast.Name) and node.id.startswith("`")

        def is_text(node: ast.AST) -> bool:
            return isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)

        if isinstance(node, ast.Name | ast.Attribute):
            name = ast.unparse(node)
            if name in self._context:
                return not callable(self._context[name]) and not (rowwise and np.ndim(self._context[name]))
            return is_column(node) or name in _CONSTANTS
        if isinstance(node, ast.Call):
            name, parts = ast.unparse(node.func), [*node.args, *(keyword.value for keyword in node.keywords)]
            if any((keyword.arg or "_").startswith("_") for keyword in node.keywords):
                return False
            if name in self._context:  # Text might be code to it.
                known = not rowwise and not holds(*parts, kind=is_text)
            elif name in _TRANSFORMS and rowwise:
                return not holds(*parts[1:], kind=is_column) and (name in _CONTRASTS or self._is_listed(parts[0], True))
            else:
                known = name in _ELEMENTWISE or (not rowwise and name in (*_TRANSFORMS, "lag"))
            return known and all(self._is_listed(part, rowwise) for part in parts)
        allowed = (ast.Constant, *_OPERATIONS) + (ast.List, ast.Tuple, ast.Dict, ast.Load) * (not rowwise)
        plain = isinstance(node, allowed) and not isinstance(node, ast.MatMult | ast.LShift | ast.In | ast.NotIn)
        return plain and all(self._is_listed(child, rowwise) for child in ast.iter_child_nodes(node))

    @property
    def is_closed(self) -> bool:
        """Whether it is made only of columns, constants, listed operators and functions, and the user's context."""
        return self._is_listed(self._tree, rowwise=False)

    @property
    def is_rowwise(self) -> bool:
        """Whether a row's value is known not to depend on the other rows."""
        return self._is_listed(self._tree, rowwise=True)

    def __call__(self, table: pd.DataFrame, states: dict[int, Any]) -> Any:
        """Its values. Transforms keep what they learn in `states`, and use what is there."""
        tree = ast.fix_missing_locations(_Guarded().visit(_Columns(*self._source).tree))
        names = {**_FUNCTIONS, **self._context, "<arithmetic>": _arithmetic, "<call>": functools.partial(_call, states)}
        names["<compared>"] = _compared
        return eval(compile(tree, "<formula>", "eval"), names | {f"`{n}`": table[n].copy() for n in self.columns})
