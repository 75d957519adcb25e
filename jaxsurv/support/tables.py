"""`Table`: a result's figures as text, as HTML and as a frame."""

import html
import operator
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxsurv.support.errors import one_of, require

MOST_LINES = 60


def _cell(value: Any, column: str) -> str:
    if not isinstance(value, float | np.floating):
        return " ".join(str(value).split())
    value = float(value)
    if np.isnan(value):
        return ""
    if column == "p":
        return f"{value:.3f}" if value >= 0.001 else f"{value:.0e}" if value > 1e-99 else "<1e-99"
    if column in ("loglik", "AIC", "BIC", "robust AIC"):
        return f"{value:.2f}"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}" if value else "0"


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


class Table(str):
    """A table that is its own text. It also displays in a notebook, and converts to a frame.

    Attributes:
        columns: The figures, unrounded, by column name.
    """

    columns: dict[str, Any]
    _above: tuple[str, ...]
    _below: tuple[str, ...]

    def __new__(cls, columns: Mapping[str, Any], above: Sequence[str] = (), below: Sequence[str] = ()) -> Self:
        cells = cls._cells(columns)
        widths = [max(map(_width, column)) for column in cells]
        lines = []
        for row in zip(*cells, strict=True):
            gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip())
        table = super().__new__(cls, "\n\n".join("\n".join(part) for part in (above, lines, below) if part))
        table.columns, table._above, table._below = dict(columns), tuple(above), tuple(below)
        return table

    @staticmethod
    def _cells(columns: Mapping[str, Any]) -> list[list[str]]:
        cells = []
        for name, values in columns.items():
            if len(values) > MOST_LINES:
                values = [*values[: MOST_LINES // 2], "...", *values[-MOST_LINES // 2 :]]
            cells.append([name, *(_cell(value, name) for value in values)])
        return cells

    def to_frame(self, library: str = "pandas") -> Any:
        """The figures as a `"pandas"` frame, indexed by the first column, or as a `"polars"` frame."""
        one_of("library", library, ("pandas", "polars"))
        frame = require(library, f"pip install {library}").DataFrame(self.columns)
        return frame.set_index(next(iter(self.columns))) if library == "pandas" else frame

    def _repr_html_(self) -> str:
        def paragraph(lines: Sequence[str]) -> str:
            return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

        def line(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head, *body = zip(*self._cells(self.columns), strict=True)
        table = f"<thead>{line(head, 'th')}</thead><tbody>{''.join(line(row, 'td') for row in body)}</tbody>"
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{paragraph(self._above)}'
            f"<table>{table}</table>{paragraph(self._below)}</div>"
        )

    def __repr__(self) -> str:
        return str(self)

    def __getnewargs__(self) -> Any:
        return self.columns, self._above, self._below


def forwarded(path: str, doc: str) -> Any:
    """A result's read-only member that is found at a dotted path."""
    return property(operator.attrgetter(path), doc=doc)


class Summarised:
    """A result that prints, displays and converts as its `summary()` does."""

    def summary(self) -> Table:
        """The result as a table."""
        raise NotImplementedError

    def to_frame(self, library: str = "pandas") -> Any:
        """The summary's figures as a `"pandas"` or a `"polars"` frame."""
        return self.summary().to_frame(library)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        return str(self.summary())
