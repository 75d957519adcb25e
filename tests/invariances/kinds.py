"""The kinds of data, as frames whose columns are named after the arguments of `Data`."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxsurv as js

PEOPLE = 240
FAMILY = 4
# With these variances of the frailty and numbers of people, every form has its maximum inside its bounds.
FRAILTY_VARIANCE = 1.0
# The columns that are in the unit of time, and to which power.
TIME_POWERS = {"time": 1, "entry": 1, "upper": 1, "truncation": 1, "background": -1}


def _waits(rng, people):
    """Weibull times given the frailty, which are log-logistic without it."""
    risk = people.frailty * np.exp(0.04 * people.x - 0.5 * people.g)
    return 3 * (rng.exponential(size=len(people)) / risk) ** (1 / 2)


def lifetimes(rng):
    """One row for each person. Relatives share a frailty, so no model without one is right."""
    person = np.arange(PEOPLE)
    people = pd.DataFrame({"person": person, "family": person // FAMILY})
    # Rows with equal covariates share their integrals, which keeps the table quick. See the kind "continuous".
    people["x"] = rng.choice([-15.0, -5, 5, 15], PEOPLE)
    people["g"] = 1.0 * (rng.random(PEOPLE) < 0.5)
    people["frailty"] = rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE, PEOPLE // FAMILY)[people.family]
    people["end"] = rng.uniform(2, 14, PEOPLE).clip(max=10)
    life = _waits(rng, people)
    return people.assign(time=np.minimum(life, people.end), event=life <= people.end)


def causes(rng):
    people = lifetimes(rng)
    return people.assign(to=rng.choice([1, 2], PEOPLE, p=[0.6, 0.4]))


def _next_spell(rng, rows):
    """The rows that follow those that end in an event."""
    rows = rows[rows.event]
    life = rows.time + _waits(rng, rows)
    return rows.assign(entry=rows.time, time=np.minimum(life, rows.end), event=life <= rows.end)


def histories(rng):
    """Illness is state 1, and death state 2."""
    well = causes(rng).assign(origin="start", entry=0.0)
    ill = _next_spell(rng, well[well.to == 1]).assign(origin=1, to=2)
    return pd.concat([well, ill], ignore_index=True).eval("id = person")


def recurrences(rng):
    spells = [lifetimes(rng).iloc[: PEOPLE // 2].assign(entry=0.0)]
    while spells[-1].event.any():
        spells.append(_next_spell(rng, spells[-1]))
    return pd.concat(spells, ignore_index=True).eval("id = person")


OUTCOMES = {"lifetime": lifetimes, "causes": causes, "histories": histories, "recurrences": recurrences}


def cut_by_hand(rows, cuts):
    """Each row in two, where its cut lies inside it. The index of the later pieces is that of their rows."""
    rows = rows.assign(entry=rows.get("entry", 0.0), cut=cuts)
    inside = (rows.entry < rows.cut) & (rows.cut < rows.time)
    early = rows[inside].assign(time=rows.cut[inside], event=False)
    if "upper" in rows:
        early["upper"] = np.inf
    return early, rows.assign(entry=rows.cut.where(inside, rows.entry))


def _per_person(rows, values):
    return values[rows.person]


def continuous(rows, rng):
    return rows.assign(x=rows.x + _per_person(rows, rng.uniform(-5, 5, PEOPLE)))


def delayed(rows, rng):
    """Some enter late, and those who do not last until then are never seen."""
    entry = _per_person(rows, rng.uniform(0, 1.5, PEOPLE) * (rng.random(PEOPLE) < 0.5))
    return rows.assign(entry=np.maximum(rows.get("entry", 0.0), entry)).query("time > entry")


def families(rows, rng):
    return rows.assign(cluster=rows.family)


def relatives(rows, rng):
    """Families with ids, late entries and heavy ties, so that one often enters as another leaves."""
    rows = delayed(rows, rng)
    rows = rows.assign(entry=np.ceil(2 * rows.entry) / 2, time=np.ceil(2 * rows.time) / 2)
    # A spell that rounding has emptied would tear a history, so that person is left out.
    return rows[~rows.person.isin(rows.person[rows.time == rows.entry])].eval("id = person\ncluster = family")


def start_stop(rows, rng):
    """g changes with time. As in programs that know no id, the person is given as the cluster."""
    early, late = cut_by_hand(rows, _per_person(rows, rng.uniform(0.5, 6, PEOPLE)))
    early["g"] = 1.0 * (rng.random(len(early)) < 0.5)
    return pd.concat([early, late], ignore_index=True).drop(columns="id", errors="ignore").eval("cluster = person")


def weighted(rows, rng):
    return rows.assign(weights=_per_person(rows, rng.uniform(0.5, 2, PEOPLE)))


def survey(rows, rng):
    """Weights that differ within a cluster."""
    return weighted(families(rows, rng), rng)


def stratified(rows, rng):
    return rows.assign(strata=rows.person % 2, offset=_per_person(rows, rng.choice([-0.2, 0.2], PEOPLE)))


def intervals(rows, rng):
    upper = np.where(rows.event, rows.time * rng.uniform(1, 1.4, len(rows)), np.inf)
    lower = rows.time - 0.3 * rows.event * (rows.time - rows.get("entry", 0.0))
    return rows.assign(time=lower, upper=upper)


def truncated(rows, rng):
    limited = rng.random(len(rows)) < 0.3
    return rows.assign(truncation=np.where(limited, rows.time + rng.uniform(4, 12, len(rows)), np.inf))


def background(rows, rng):
    return rows.assign(background=rng.uniform(0, 0.03, len(rows)))


def fine_gray(rows, rng):
    """Whole years keep the rows few."""
    return rows.assign(to=rng.choice([1, 2], len(rows), p=[0.8, 0.2]), time=rows.time.where(rows.event, rows.time // 1))


@dataclasses.dataclass(frozen=True)
class Kind:
    """One kind of data.

    Attributes:
        rows: Makes it from the frame of an outcome and a generator.
        tags: The words by which `refusals.py` and the changes know it.
        only_lifetimes: Whether the forms for other outcomes leave it out.
        finish: What is done to the `Data` before the fit.
    """

    rows: Callable
    tags: str = ""
    only_lifetimes: bool = False
    finish: Callable = lambda data: data


KINDS = {
    "plain": Kind(lambda rows, rng: rows),
    "continuous": Kind(continuous, only_lifetimes=True),
    "delayed": Kind(delayed),
    "families": Kind(families),
    "relatives": Kind(relatives),
    "start-stop": Kind(start_stop, "changing"),
    "weighted": Kind(weighted),
    "survey": Kind(survey, "uneven"),
    "stratified": Kind(stratified, "strata"),
    "intervals": Kind(intervals, "indirect intervals"),
    "right-truncated": Kind(truncated, "indirect truncated"),
    "background": Kind(background, "indirect"),
    "fine-gray": Kind(fine_gray, "changing uneven fine-gray", True, lambda data: data.subdistribution("1")),
}


def as_data(rows):
    roles = [*TIME_POWERS, "event", "id", "cluster", "weights", "counts", "strata", "offset"]
    columns = {role: rows[role] for role in roles if role in rows}
    if "to" in rows:
        # The states are text, since "start" is.
        columns |= {role: rows[role].astype(str) for role in ("origin", "to") if role in rows}
    return js.Data(**columns, covariates=rows[["x", "g"]])
