"""The changes that must not matter. Each makes two statements of one problem from a `Case`."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from invariances.forms import Writing
from invariances.kinds import PEOPLE, TIME_POWERS, cut_by_hand

# The first two are times at which relatives enter and leave.
CUTS = (1.0, 2.5, 4.321)
DAYS = 365.25
YEAR = 1990.0


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem as a user might state it."""

    rows: pd.DataFrame
    writing: Writing = dataclasses.field(default_factory=Writing)
    shift: float = 0.0  # what has been added to x
    cuts: tuple = ()  # for `Data.split`
    is_saved: bool = False

    def with_(self, **fields):
        return dataclasses.replace(self, **fields)


def _with_ids(rows):
    return rows if "id" in rows else rows.assign(id=rows.person)


def _repeated(rows, times):
    """Each row so many times. Each copy of a person is another person, in the same cluster."""
    rows = rows.iloc[np.repeat(np.arange(len(rows)), times)]
    rows = rows.assign(copy=rows.groupby(level=0).cumcount()).reset_index(drop=True)
    if "id" not in rows and "cluster" not in rows:
        return rows
    return rows.assign(cluster=rows.get("cluster", rows.person), id=rows.person + PEOPLE * rows["copy"])


def split(case, rng):
    return case, case.with_(cuts=CUTS)


def split_by_hand(case, rng):
    rows = _with_ids(case.rows)
    cuts = np.where(rng.random(len(rows)) < 0.5, CUTS[1], rows.time * rng.uniform(0.1, 0.9, len(rows)))
    return case, case.with_(rows=pd.concat(cut_by_hand(rows, cuts), ignore_index=True))


def row_order(case, rng):
    return case, case.with_(rows=case.rows.iloc[rng.permutation(len(case.rows))])


def shifted_covariate(case, rng):
    return case, case.with_(rows=case.rows.assign(x=case.rows.x + YEAR), shift=YEAR)


def unit_of_time(case, rng):
    scaled = {name: case.rows[name] * DAYS**power for name, power in TIME_POWERS.items() if name in case.rows}
    return case, case.with_(rows=case.rows.assign(**scaled), writing=Writing(unit=DAYS))


def rewritten_parameter(case, rng):
    return case, case.with_(writing=Writing(rewritten=True))


def counts(case, rng):
    times = rng.choice([1, 2], PEOPLE, p=[0.9, 0.1])[case.rows.person]
    return case.with_(rows=_repeated(case.rows, times)), case.with_(rows=case.rows.assign(counts=times))


def weights(case, rng):
    """A sampling weight scales a unit's score, so it stands for copies within that unit."""
    rows = _with_ids(case.rows)
    times = rng.choice([1, 2], PEOPLE, p=[0.9, 0.1])[rows.person]
    return case.with_(rows=_repeated(rows, times)), case.with_(rows=rows.assign(weights=times * rows.get("weights", 1)))


def saved(case, rng):
    return case, case.with_(is_saved=True)


@dataclasses.dataclass(frozen=True)
class Change:
    """One change.

    Attributes:
        pair: Makes the two cases from one, and a generator.
        moves: The parameters that it is meant to change, by the last part of their names.
        alters: The other figures that it is meant to change.
        unless: Tags of the forms and kinds for which it is another problem, or no change at all.
    """

    pair: Callable
    moves: tuple = ()
    alters: tuple = ()
    unless: tuple = ()


CHANGES = {
    "split": Change(split),
    "split-by-hand": Change(split_by_hand),
    "row-order": Change(row_order),
    "shifted-covariate": Change(shifted_covariate, ("scale", "log_scale", "level", "rate")),
    "unit-of-time": Change(unit_of_time, ("scale", "log_scale", "rate"), alters=("loglik",)),
    "rewritten-parameter": Change(rewritten_parameter, ("shape", "root"), unless=("built-in",)),
    "counts": Change(counts),
    # As in R, Efron's rule counts tied rows and not their weights, and Fine and Gray's censoring curve takes none.
    # Under a frailty a weight is a power of the cluster's likelihood, where copies within it would share the frailty.
    # The corrected degrees of freedom take copies as independent, and the n of a weight n / Y(s) counts them once.
    "weights": Change(
        weights,
        alters=("corrected intervals", "corrected prediction", "loglik"),
        unless=("efron", "fine-gray", "frailty"),
    ),
    "saved": Change(saved),
}
