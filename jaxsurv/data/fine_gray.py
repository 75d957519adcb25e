"""Fine and Gray's (1999) rows, in which someone with a competing event stays at risk with a falling weight.

That weight is the chance of still being under observation, Y(t) / Ŝ(t−), over what it was at the competing event.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data.episodes import at_risk, ranges, with_owners
from jaxsurv.data.persons import person_in_history, successive_rows, who
from jaxsurv.support.errors import warn
from jaxsurv.support.runtime import Array, Floats

# Up to so many further rows are made without being asked for: Cox fits them in a fraction of a second.
MOST_EXACT_ROWS = 250_000
# Chances of being observed whose logarithms differ by less are equal but for rounding.
SAME_CHANCE = 1e-11


class _Steps(NamedTuple):
    """One stratum's chance of being observed, as a step function, and the rows that it is to extend."""

    times: Floats  # the end of each step, rising
    chances: Floats  # its height, which holds back to the end before it
    rows: Array  # the rows with a competing event
    chance_at_event: Floats  # the chance at each one's event
    first: Array  # the first step that ends after each one's event

    @property
    def size(self) -> int:
        """How many rows the extension has."""
        return int((len(self.times) - self.first).sum())


def _steps(data: Any, own: Array, wanted: Array, exact: bool) -> _Steps:
    """For the rows `own`. Unless they are to be exact, the steps are only right at the events that are `wanted`."""
    start = data.start.clip(0)[own]
    end = data.time[own]
    counts = np.ones(len(own)) if data.counts is None else data.counts[own]
    times = np.unique(np.append(end, start[start > 0]))
    place = np.searchsorted(times, end)
    exposed = at_risk(start, end, counts, times)
    surviving = 1 - np.bincount(place, counts * data.event[own], len(times)) / np.maximum(exposed, 1)
    chances = exposed / np.append(1, np.cumprod(np.where(surviving > 0, surviving, 1))[:-1])
    ends = np.arange(len(times)) if exact else np.unique(place[wanted[own]])
    # Neighbours with the same chance share a step.
    ends = ends[~np.isclose(chances[ends], np.append(chances[ends[1:]], -1), rtol=SAME_CHANCE, atol=0)]
    competing = (data.event & ~wanted)[own]
    first = np.searchsorted(ends, place[competing], side="right")
    return _Steps(times[ends], chances[ends], own[competing], chances[place[competing]], first)


def _extension(data: Any, steps: _Steps) -> tuple[Array, Floats, Floats, Floats]:
    """The further rows: the row that each extends, its entry, its end and its weight."""
    event, step = ranges(steps.first, len(steps.times), "Extending the rows")
    source = steps.rows[event]
    entry = np.where(step == steps.first[event], data.time[source], steps.times[step - 1])
    return source, entry, steps.times[step], steps.chances[step] / steps.chance_at_event[event]


def _warn_of_changing_covariates(data: Any) -> None:
    """Nothing says how they would have gone on after a competing event."""
    before, after = successive_rows(data, person_in_history(data))
    changes = np.zeros(len(after), bool)
    for column in data.given("covariates", "offset", "strata").values():
        changes |= (column[before] != column[after]).reshape(len(after), column[:1].size).any(axis=1)
    if changes.any():
        warn(
            f"The covariates, offset or stratum change with time, for {who(data, after[changes])}. After a competing "
            "event they keep their last values, which is wrong for an effect by period. For that, take the "
            "subdistribution of the whole rows first, and then split those and add the covariate.",
            UserWarning,
        )


def subdistribution(data: Any, cause: Any, exact: bool | None) -> Any:
    """See `Data.subdistribution`."""
    data = with_owners(data)
    wanted = data.ends_in(cause)
    _warn_of_changing_covariates(data)
    strata = np.zeros(len(data), int) if data.strata is None else data.strata
    present = data.case_weights > 0
    groups = [np.flatnonzero((strata == stratum) & present) for stratum in np.unique(strata[present])]
    if exact is None:
        exact = sum(_steps(data, own, wanted, True).size for own in groups) <= MOST_EXACT_ROWS
    extensions = [_extension(data, _steps(data, own, wanted, exact)) for own in groups]
    originals = np.arange(len(data)), data.start.clip(0), data.time, np.ones(len(data))
    source, entry, time, weights = map(np.concatenate, zip(originals, *extensions, strict=True))
    return data.rows_at(source).unchecked(
        entry=entry,
        time=time,
        event=np.append(wanted, np.zeros(len(source) - len(data), bool)),
        weights=weights if data.weights is None else weights * data.weights[source],
        is_abridged=not exact,
        **dict.fromkeys(("origin", "to", "state_labels")),
    )
