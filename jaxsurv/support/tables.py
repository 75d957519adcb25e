"""`Table`: a result's figures as text, as HTML and as a frame."""

import html
import operator
import re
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
    return number_text(value)


def number_text(value: float) -> str:
    """A figure as a table shows it."""
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}" if value else "0"


def ratio_text(value: float, digits: int = 4) -> str:
    """A ratio or one of its limits, with enough digits to show which side of 1 it is on."""
    return next((t for k in range(digits, 17) if float(t := f"{value:#.{k}g}".rstrip(".")) != 1), "1")


def short_name(name: str) -> str:
    """A covariate's name as people write it: `stage: II` for ``C(`stage`)[T.II]``."""
    coded, plain = r"C\(`?([^`(),]+)`?(?:,[^\[]*(?:\[[^\]]*\])?)?\)\[(?:T\.)?", r"`?([\w.][^`:()\[\]]*)`?\[T\."
    level = rf"(?:{coded}|{plain})(.*?)(?:(?<=\d)\.0)?\](?=:|$)"
    parts = re.sub(level, lambda found: f"{found[1] or found[2]}\0{found[3].replace(':', chr(1))}", name)
    return (
        name if parts == name else parts.replace(":", " × ").replace("\0", ": ").replace(chr(1), ":").replace("`", "")
    )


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
    _blocks: tuple[Mapping[str, Any], ...]

    def __new__(
        cls,
        columns: Mapping[str, Any],
        above: Sequence[str] = (),
        below: Sequence[str] = (),
        blocks: Sequence[Mapping[str, Any]] = (),
    ) -> Self:
        """`blocks` are the tables to show, if they differ from the columns."""
        blocks = tuple(blocks or [dict(columns)])
        table = super().__new__(cls, "\n\n".join("\n".join(p) for p in (above, *map(cls._lines, blocks), below) if p))
        table.columns, table._above, table._below, table._blocks = dict(columns), tuple(above), tuple(below), blocks
        return table

    @classmethod
    def _lines(cls, columns: Mapping[str, Any]) -> list[str]:
        cells = cls._cells(columns)
        widths, lines = [max(map(_width, column)) for column in cells], []
        for row in zip(*cells, strict=True):
            gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip())
        return lines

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

        def table(columns: Mapping[str, Any]) -> str:
            head, *body = zip(*self._cells(columns), strict=True)
            return (
                f"<table><thead>{line(head, 'th')}</thead><tbody>{''.join(line(r, 'td') for r in body)}</tbody></table>"
            )

        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{paragraph(self._above)}'
            f"{''.join(map(table, self._blocks))}{paragraph(self._below)}</div>"
        )

    def __repr__(self) -> str:
        return str(self)

    def __getnewargs__(self) -> Any:
        return self.columns, self._above, self._below, self._blocks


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
