"""`Formula`: from the text of a formula to its terms, and from a table to its covariates."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term

from jaxsurv.data import columns
from jaxsurv.data.backticks import Aliases, with_names_replaced
from jaxsurv.data.expressions import Expression, as_levels
from jaxsurv.data.labels import warn_of_slips
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.limits import MOST_PARAMETERS, check_count, check_memory
from jaxsurv.support.runtime import Floats


def _for_formulaic(text: str, aliases: Aliases) -> str:
    """A formula with aliases for the names in backticks that formulaic would misread.

    Inside a call it makes aliases of its own, which may be no identifiers, clash, or draw on NumPy's global generator.
    A name that is a whole factor is left as it is, so that `age` and age stay one term.
    """
    # Each occurrence is first given an alias, to see which of them come out as whole factors.
    occurrences = Aliases(text)
    marked = with_names_replaced(text, lambda name: f"`{occurrences.new(name)}`")
    whole_factors = {token.token for token in tokenize(marked) if token.kind.value == "name"}

    def spelling(occurrence: str) -> str:
        name = occurrences.names[occurrence]
        is_syntax = name in (".", "") or "\\" in name
        return f"`{name if occurrence in whole_factors and not is_syntax else aliases.of(name)}`"

    return with_names_replaced(marked, spelling)


def _check_syntax(text: str, aliased: str) -> None:
    """Refuse the parts of formulaic's syntax that have no meaning here."""
    tokens = list(tokenize(aliased))
    # formulaic would evaluate a left-hand side while it parses.
    operators = "".join(token.token for token in tokens if token.kind.value == "operator")
    if "~" in operators or "|" in operators:
        raise DataError(
            f"The formula {text!r} must be a right-hand side only, in one part, such as 'age + C(stage)'. "
            "For groups, pass strata= or cluster=."
        )
    if any(token.token == "." for token in tokens):
        raise DataError(
            f"The formula {text!r} uses a dot for all other columns, which would take in ids and other outcomes too. "
            "Name the columns, as in 'age + C(stage)'."
        )


def _with_names(term: Term, aliases: Aliases) -> Term:
    return Term(
        Factor(aliases.restored(factor.expr), eval_method=factor.eval_method, kind=factor.kind)
        for factor in term.factors
    )


def _terms(node: Any) -> set[frozenset[str]]:
    """Those that a part of a formula stands for, without the intercept."""
    return {frozenset(factor.expr for factor in term.factors) for term in node.to_terms()} - {frozenset("1")}


def _vanishing(node: Any) -> list[str]:
    """The operations that look like arithmetic, but that a formula reads as doing nothing."""
    if not isinstance(node, ASTNode):
        return []
    found, symbol = [slip for part in node.args for slip in _vanishing(part)], node.operator.symbol
    if len(node.args) != 2 or symbol not in ("**", "^", "*", ":", "/", "-"):
        return found
    left, right = map(_terms, node.args)
    texts = [" + ".join(sorted(":".join(sorted(term)) for term in side)) for side in (left, right)]
    if symbol in ("**", "^"):
        power = min(int(texts[1]), 64) if texts[1].isdigit() else 1
        check_count("products of terms", len(left) ** power, MOST_PARAMETERS, "Use a lower power.")
        vanishes = len(left) == 1 and power > 1
    else:
        vanishes = not right <= left if symbol == "-" else len(left) == 1 and left == right
    return found + [f"{texts[0]} {symbol} {texts[1]}"] * vanishes


def _width(values: Any) -> int:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return len(values.dtype.categories)
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


class Formula:
    """A parsed formula. Nothing in it is run before `learn`.

    Attributes:
        text: As the user wrote it.
        factors: Its factors.
        vanishing: Its operations that have no effect.
    """

    _spec: Any

    def __init__(self, text: str, available: Collection[str], context: Mapping[str, Any]) -> None:
        self.text = text
        aliases = Aliases(text)
        try:
            right = _for_formulaic(text.strip().removeprefix("~"), aliases)
            _check_syntax(text, right)
            self.vanishing = [*map(aliases.restored, _vanishing(DefaultFormulaParser().get_ast(right)))]
            self._terms = [_with_names(term, aliases) for term in formulaic.Formula(right)]
            ways = {factor.expr: factor.eval_method.value for term in self._terms for factor in term.factors}
            self.factors = [
                Expression(name, way == "lookup", available, context) for name, way in ways.items() if way != "literal"
            ]
        except (FormulaicError, SyntaxError) as error:
            cause = aliases.restored(str(error))
            raise DataError(f"The formula cannot be read. Put odd column names in `backticks`. {cause}") from None

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def _values(self, factor: Expression, table: pd.DataFrame, states: dict[int, Any], levels: Any) -> Any:
        """A factor as floats, as categories with the levels that are known or else used, or as several columns."""
        name = factor.text
        try:
            result = factor(table, states)
        except Exception as error:  # The user's own code can raise anything.
            raise ValueError(f"{name} raised {type(error).__name__}: {error}") from None
        marked = isinstance(result, formulaic.FactorValues)
        values = result.__wrapped__ if marked else result
        if isinstance(values, dict) or np.ndim(values) == 2:
            return result
        if np.shape(values) != (len(table),):
            raise ValueError(f"{name} must give one value for each of the {len(table)} rows.")
        series = pd.Series(values).reset_index(drop=True).infer_objects()
        categorical = marked and result.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
        if not categorical and (series.dtype.kind in "biufmM" or columns.holds_quantities(series)):
            remedy = "Change the formula, or leave those rows out of the frame."
            columns.refuse(f"covariate {name!r}", series.isna().to_numpy(), "is missing (NaN)", remedy)
            series = pd.Series(columns.numeric(f"covariate {name!r}", series))
        else:
            columns.refuse(name, series.isna().to_numpy(), "is missing", "Give those rows a level, or drop them.")
            if levels is None:
                series = series.astype("category")
                series = series if marked and "levels=" in name else series.cat.remove_unused_categories()
            else:
                series = as_levels(name, series, levels)
        return formulaic.FactorValues(series, metadata=result.__formulaic_metadata__) if marked else series

    def _check_levels(self, values: Mapping[str, Any], rows: int) -> None:
        widths = {name: _width(own) for name, own in values.items()}
        width = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._terms)
        size = 32 * (rows * width + max(widths.values(), default=0) ** 2)
        check_memory(f"A formula of {width:,} columns on {rows:,} rows", size, "Pass ids as strata= or cluster=.")
        for name, own in values.items():
            if not isinstance(getattr(own, "dtype", None), pd.CategoricalDtype):
                continue
            levels = own.dtype.categories.tolist()
            if len(levels) == 1:
                raise DataError(f"{name} is constant: it has the one level {levels[0]!r}. Leave it out.")
            is_text = name in self.columns and any(isinstance(level, str) for level in levels)
            if is_text and np.mean([*map(columns.reads_as_number, levels)]) > 0.7:
                raise DataError(
                    f"covariate {name!r} holds numbers as text ({listed(map(repr, levels))}). {columns.FROM_TEXT} "
                    f"For categories, write C({name})."
                )
            self.levels[name] = levels

    def _expanded(self, table: pd.DataFrame, learning: bool) -> dict[str, Floats]:
        states = self._states if learning else copy.deepcopy(self._states)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                values = {f.text: self._values(f, table, states[f.text], self.levels.get(f.text)) for f in self.factors}
                if learning:
                    self._check_levels(values, len(table))
                matrix = formulaic.model_matrix(self._spec, table[[]], context=values, na_action="ignore")
            except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
                if isinstance(error, DataError | MemoryError):
                    raise
                raise DataError(f"The formula {self.text!r} cannot be applied to these data. {error}") from None
        self._spec = matrix.model_spec
        names = Counter(name for term in self._spec.structure for name in term.columns)
        if repeated := [name for name, count in names.items() if count > 1]:
            raise DataError(f"The formula makes two covariates named {listed(map(repr, repeated))}. Rename a column.")
        self.terms = {name: str(term.term) for term in self._spec.structure for name in term.columns}
        # The baseline is the intercept.
        return {name: matrix[name].to_numpy() for name in names if name != "Intercept" or name in self.columns}

    def learn(self, table: pd.DataFrame) -> dict[str, Floats]:
        """The covariates of the rows that set the levels and the states of the transforms."""
        self._states: dict[str, dict[int, Any]] = {factor.text: {} for factor in self.factors}
        self.levels: dict[str, list[Any]] = {}

        def looked_up(factor: Factor) -> Factor:
            return Factor(factor.expr, eval_method="lookup") if factor.expr in self._states else factor

        terms = [Term(map(looked_up, term.factors)) for term in self._terms]
        self._spec = formulaic.Formula(terms, _ordering="none")
        return self._expanded(table, learning=True)

    def apply(self, table: pd.DataFrame) -> dict[str, Floats]:
        """The covariates of any rows, with what was learnt."""
        return self._expanded(table, learning=False)

    def absorbed_by(self, strata: Collection[str]) -> set[str]:
        """The terms that read only these columns, and are there as the main effects of an interaction."""
        alone = {factor.text for factor in self.factors if factor.columns and set(factor.columns) <= set(strata)}
        terms = {str(term): {factor.expr for factor in term.factors} for term in self._terms}
        return {
            name for name, own in terms.items() if own <= alone and any(own < t - (alone - own) for t in terms.values())
        }

    def warn_of_slips(self) -> None:
        """In the levels that were learnt."""
        for name, levels in self.levels.items():
            warn_of_slips(f"The levels of {name}", levels)
