"""What the plots share: the Axes, the colours, and users' text kept as text."""

import numbers
import textwrap
from typing import Any

import numpy as np

from jaxsurv.support.errors import require

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "0.35"
_OURS = "jaxsurv"
# A legend may take this share of the Axes' width. Its lines are not cut shorter than so many characters.
WIDEST_LEGEND = 0.9
SHORTEST_LINE = 12


def axes(ax: Any) -> Any:
    """The user's Axes, or those of a new figure."""
    if ax is None:
        ax = require("matplotlib.pyplot", 'pip install "jaxsurv[plot]"').subplots(layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: Any) -> str:
    """A label that matplotlib neither reads as mathematics nor hides from a legend."""
    label = str(value).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def group_mark(group: Any) -> str | None:
    """What a group's lines are known by. 1, 1.0 and True are one group."""
    number = isinstance(group, numbers.Real | np.bool_)
    return None if group is None else f"{_OURS} {float(group):g}" if number else f"{_OURS} {group}"


def next_colour(ax: Any, group: Any = None) -> str:
    """That of the group's lines; or the least used, so that several calls can share the Axes."""
    if own := [line for line in ax.get_lines() if group is not None and line.get_gid() == group_mark(group)]:
        return own[0].get_color()
    used = [line.get_color() for line in ax.get_lines()]
    return min(COLOURS, key=used.count)


def _wrap_to_fit(legend: Any, ax: Any) -> None:
    """Break the legend's long labels into lines, until it is narrower than the Axes."""
    labels = {entry: entry.get_text() for entry in legend.get_texts()}
    length = max(map(len, labels.values()))
    while length > SHORTEST_LINE and (share := legend.get_window_extent().width / ax.bbox.width) > WIDEST_LEGEND:
        length = max(int(length * WIDEST_LEGEND / share), SHORTEST_LINE)
        for entry, label in labels.items():
            entry.set_text("\n".join(textwrap.fill(line, length) for line in label.splitlines()))


def finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    """With its labels, and a legend if anything has one."""
    # The Axes may already hold another quantity, which must keep its name.
    earlier = ax.get_ylabel().split(" / ") if ax.get_gid() == _OURS else []
    ax.set(xlabel=xlabel, ylabel=" / ".join(dict.fromkeys(filter(None, [*earlier, ylabel]))), gid=_OURS)
    if ax.get_legend_handles_labels()[0]:
        _wrap_to_fit(ax.legend(frameon=False), ax)
    return ax
