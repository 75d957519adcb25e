"""Events that are only known to lie in an interval."""

from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.support.runtime import Array, is_traced, namespace


def read_intervals(lower: Array, upper: Any, event: Array, entry: Array | None) -> tuple[Array, Array, Array]:
    """The two limits, which are equal in a censored row, and which rows have an event."""
    column = columns.as_column("upper", upper, len(lower))
    xp = namespace(lower, column, event, entry)
    if not is_traced(column):
        columns.refuse("upper", columns.missing(column), "is missing", "Write np.inf for a row without an event.")
    never = column == np.inf
    finite = columns.non_negative("upper", xp.where(never, lower, column))
    event = event * ~never
    if entry is not None:
        lower = xp.where((lower == 0) & (finite >= entry), entry, lower)
    return lower, xp.where(event != 0, finite, lower), event


def typical_times(lower: Array, upper: Array) -> Array:
    """The middle of each interval, or of its first part if it is far longer than most. For starts and knots."""
    xp = namespace(lower, upper)
    usual = xp.median(xp.where(lower > 0, lower, xp.minimum(upper, xp.where(lower.max() > 0, lower.max(), np.inf))))
    return xp.where(
        upper > lower, (lower + xp.minimum(upper, 4 * xp.maximum(lower, usual + (usual == 0) * upper))) / 2, lower
    )
