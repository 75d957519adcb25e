"""Labels of strata, clusters, states and levels: coding them, finding them again, and spotting slips."""

import datetime
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import as_column, missing, refuse
from jaxsurv.support.errors import DataError, listed, warn
from jaxsurv.support.runtime import Array, is_traced


def labelled(name: str, values: Any, length: int) -> tuple[Array, Array]:
    """Integer codes for any labels, and the labels, in sorted order."""
    column = as_column(name, values, length)
    refuse(name, missing(column), "is missing", "Give those rows a label, or drop them.")
    try:
        labels, codes = np.unique(column, return_inverse=True)
    except TypeError:
        seen = listed(map(repr, dict.fromkeys(column.tolist())))
        raise DataError(f"{name} mixes kinds of label ({seen}). Make them all text.") from None
    if labels.dtype.kind in "mM" and np.datetime_data(labels.dtype)[0] == "ns":
        # In nanoseconds they would be listed as bare integers.
        coarser = labels.astype(f"{labels.dtype.kind}8[us]")
        labels = coarser if (coarser == labels).all() else labels
    return codes.astype(np.int32), labels


def in_users_order(name: str, values: Any, length: int) -> tuple[Array, Array]:
    """As `labelled`, but categories keep the order that they were given."""
    codes, labels = labelled(name, values, length)
    categories = getattr(getattr(values, "dtype", None), "categories", None)
    if categories is None or callable(categories) or not hasattr(categories, "to_list"):
        return codes, labels
    places = {label: k for k, label in enumerate(categories.to_list())}
    order = np.argsort([places.get(label, len(places)) for label in labels.tolist()], kind="stable")
    return np.argsort(order).astype(np.int32)[codes], labels[order]


def by_first_appearance(name: str, values: Any, length: int) -> tuple[Array, Array | None]:
    """As `labelled`, in the order in which the labels first occur."""
    if is_traced(values):
        column = as_column(name, values, length)
        return jnp.unique(column, return_inverse=True, size=length)[1].astype(np.int32), None
    codes, labels = labelled(name, values, length)
    order = np.argsort(np.unique(codes, return_index=True)[1])
    return np.argsort(order).astype(np.int32)[codes], labels[order]


def as_it_reads(label: str) -> str:
    """Text without what a reader would not notice: case, spaces, a last full stop, and how its letters are stored."""
    if not label.isascii():
        visible = "".join(character for character in label if unicodedata.category(character) != "Cf")
        label = unicodedata.normalize("NFKD", visible)
    return " ".join(label.split()).casefold().removesuffix(".")


def warn_of_slips(what: str, labels: Array | Iterable[Any]) -> None:
    """Of distinct labels that were probably meant to be one, or that rounding may have made of several."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind not in "OUT":
        if labels.dtype.kind == "f" and abs(labels).max(initial=0) >= 2.0 ** (np.finfo(labels.dtype).nmant + 1):
            warn(
                f"{what} are floats too large to tell neighbouring whole numbers apart, so some may have merged. "
                "Read them from their source as integers or as text.",
                UserWarning,
            )
        return
    groups = defaultdict(list)
    for label in labels.tolist() if isinstance(labels, np.ndarray) else labels:
        if isinstance(label, str):
            groups[as_it_reads(label)].append(label)
    alike = [label for key, group in groups.items() if len(group) > 1 or not key for label in group]
    # Those that stay apart once spaces and case are mended need another remedy.
    mended = {" ".join(label.split()).casefold() for label in alike}
    if len(mended - {""}) > len({*map(as_it_reads, alike)} - {""}):
        warn(
            f"{what} include {listed(map(ascii, alike))}, which differ only by invisible marks, a last full stop, or "
            "how an accent or a letter is stored. Each counts as a level of its own. If that is a slip, use "
            r"`column.str.normalize('NFKC').str.replace('[\xad\u200b-\u200f\u2060\ufeff]|[.]$', '', regex=True)`.",
            UserWarning,
        )
    elif alike:
        warn(
            f"{what} include {listed(map(repr, alike))}, which are blank or differ only by spaces or case. Each counts "
            "as a level of its own. If that is a slip, use `column.str.strip().str.lower().replace('', None)`.",
            UserWarning,
        )


def _same_moment(label: Any) -> list[Any]:
    """A date or a duration in the other types that can hold it, with nanoseconds last."""
    if isinstance(label, datetime.timedelta):
        return [label // datetime.timedelta(microseconds=1) * 1000]
    if not isinstance(label, datetime.date) or getattr(label, "tzinfo", None):
        return []
    moment = np.datetime64(label, "us")
    day = moment.astype("M8[D]")
    return [*[day.item()] * bool(day == moment), moment.item(), moment.astype("M8[ns]").item()]


def as_known(label: Any, known: Container[Any]) -> Any:
    """A label in the type in which it is known. Saving keeps only the text of one that is no number or date."""
    text = [] if isinstance(label, int | float) else [str(label)]
    # An accent may be stored with its letter or after it.
    text += [unicodedata.normalize(form, label) for form in ("NFC", "NFD") if isinstance(label, str)]
    return next((other for other in (label, *_same_moment(label), *text) if other in known), label)


def spellings(label: Any) -> list[str]:
    """The texts of a value, and of the equal values of other types."""
    equal = [label, *_same_moment(label)]
    if isinstance(label, int | float) and label % 1 == 0:
        equal += [other for other in (int(label), float(label), bool(label)) if other == label]
    return [*map(str, equal)]
