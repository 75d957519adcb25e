"""Exceptions and warnings, and the helpers that word them."""

import importlib
import math
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and the remedy."""


class ModelError(ValueError):
    """The model cannot be used as it is, or not for what was asked of it."""


class TooLargeError(ModelError, MemoryError):
    """The request is past a limit, or would not fit in memory. The message gives its size."""


class ConvergenceWarning(UserWarning):
    """A fit, or some replicates of a bootstrap, did not reach a maximum."""


class AccuracyWarning(ConvergenceWarning):
    """A result was reached, but is less accurate or less stable than it should be."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], most: int = 6) -> str:
    """'a, b and c', cut short after `most` items."""
    words = [str(item) for item in items]
    if len(words) > most:
        return ", ".join(words[:most]) + f" and {len(words) - most} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def which_rows(mask: ArrayLike) -> str:
    """How many rows a mask marks, and the first of them."""
    rows = np.flatnonzero(mask)
    if len(rows) == 1:
        return f"1 row (row {rows[0]}, counting from 0)"
    first = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
    return f"{len(rows)} rows (rows {first}, counting from 0)"


def one_of(name: str, value: object, choices: Iterable[str], error: type[ValueError] = ValueError) -> None:
    """Refuse an option that is not among its choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """An option that must be a whole number in a range."""
    # NumPy has no type for such a number, and nothing can be counted to it.
    if isinstance(value, int) and 2**64 <= value <= most:
        raise TooLargeError(f"{name} is at least 2**64, which is past every limit. Give a smaller number.")
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and least <= value <= most and value % 1 == 0):
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def require(module: str, command: str) -> Any:
    """An optional dependency, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This needs {module.partition('.')[0]}. Install it with: {command}") from error
