"""`Question`: the arguments of `predict`, checked, and the people that they describe."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.new_rows import Newcomers, read_newcomers
from jaxsurv.data.persons import first_rows
from jaxsurv.forms.form import needs_grid
from jaxsurv.inference.fitted import Fitted
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.derived import Shown
from jaxsurv.support.errors import DataError, ModelError, one_of, warn
from jaxsurv.support.limits import check_memory, check_rows
from jaxsurv.support.runtime import Array, Floats
from jaxsurv.support.tables import short_name


class Audience(NamedTuple):
    """The people on each side, whether they are pooled, and the leading shape and labels of the result."""

    sides: list[People]
    pooled: bool
    shape: tuple[int, ...]
    labels: dict[str, Array]

    def without_repeats(self) -> "Audience":
        """In an average, with people who are alike as one. It is for curves that cost more than sorting the people."""
        return self._replace(sides=[people.distinct() for people in self.sides]) if self.pooled else self

    def parts(self, size: int) -> list[tuple[list[People], int]]:
        """The sides, cut into at most `size` curves at a time, with that number."""
        if self.pooled:
            return [(self.sides, 1)]
        count = len(self.sides[0].given)
        stretches = [range(start, min(start + size, count)) for start in range(0, count, size)]
        return [([side.some(np.array(rows)) for side in self.sides], len(rows)) for rows in stretches]


def _each_person_once(found: Newcomers, rows: Any) -> Newcomers:
    """In an average over a `Data`, a person is their first row, however many they have."""
    if not isinstance(rows, Data) or len(rows) != len(found.weights):
        return found
    return found._replace(weights=found.weights * first_rows(rows.on_host(), "The average"))


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """See `Fit.predict`."""

    quantity: str
    at: Any
    covariates: Any
    given: Any = None
    average: Any = False
    versus: Any = None
    contrast: str = "difference"
    strata: Any = None
    offset: Any = None
    origin: Any = None
    paths: int | None = None
    seed: int = 0
    frailty: Any = None

    def values(self) -> Floats:
        """`at`, checked, in its own shape."""
        if self.at is None:
            raise DataError(
                f"{self.quantity!r} needs at=: " + ("probabilities." if self.quantity == "quantile" else "times.")
            )
        if isinstance(self.at, Mapping) or hasattr(self.at, "columns"):
            raise DataError("The second argument is at, the times. Pass the rows after it, or as covariates=.")
        check_rows(self.at)
        values = columns.non_negative("at", np.ravel(self.at))
        if not len(values):
            raise DataError("at is empty. Give at least one value.")
        if self.quantity == "quantile":
            remedy = "Give the shares who have had the event, as 0.5 for the median."
            columns.refuse("at", (values <= 0) | (values >= 1), "is not strictly between 0 and 1", remedy)
        elif self.given is not None and values.max() < columns.non_negative("given", np.ravel(self.given)).min():
            warn(
                "Every time in at is before given. They are on one scale: for t after it, pass given + t.", UserWarning
            )
        return values.reshape(np.shape(self.at))

    def shows(self, fit: Fitted) -> Shown:
        """What the answer is of."""
        title = "chance of being in the state" if self.quantity == "occupation" else self.quantity.replace("_", " ")
        if fit.data.background is not None:
            title = title.replace("hazard", "excess hazard") if "hazard" in title else f"net {title}"
        if self.versus is not None:
            title = f"{self.contrast} of {title}"
        if np.any(self.given) and self.quantity not in ("hazard", "occupation"):
            title += ", given survival to " + ("each row's time" if np.ndim(self.given) else f"{float(self.given):g}")
        return Shown(self.quantity, not needs_grid(fit.form), title.capitalize(), rows=self._telling_columns(fit))

    def _telling_columns(self, fit: Fitted) -> dict[str, Array]:
        """The first few covariates that differ among the rows, as they were given."""
        table, encoding = named_columns(self.covariates), fit.data.encoding
        if table is None and fit.data.covariates is not None and self.covariates is not None:
            matrix: Any = self.covariates.covariates if isinstance(self.covariates, Data) else self.covariates
            if np.size(matrix) % len(fit.data.names) == 0:
                table = dict(zip(fit.data.names, np.reshape(matrix, (-1, len(fit.data.names))).T, strict=True))
        known = {*fit.data.names, *(() if encoding is None else encoding.seen.columns)}
        found = {short_name(name): np.ravel(column) for name, column in (table or {}).items() if name in known}
        varying = {name: column for name, column in found.items() if (column != column[0]).any()}
        return dict(itertools.islice(varying.items(), 5))

    def _people(self, found: Newcomers, count: int, pooled: bool, beginning: float) -> People:
        own = len(found.weights)
        given = np.full(count, beginning) if self.given is None else columns.non_negative("given", self.given, count)
        weights = found.weights
        if pooled and np.ndim(self.average):
            weights = columns.non_negative("average", self.average, own)
        rows = np.arange(count) % own
        people = People.of(found.subjects, np.zeros(own), weights).some(rows if own < count else slice(None))
        if (frailty := self.frailty) is not None:
            frailty = columns.numeric("frailty", frailty, count)
            columns.refuse("frailty", frailty <= 0, "is not positive", "It is a factor on the hazard, such as 1.")
        people = dataclasses.replace(people, given=given, frailty=frailty)
        if not pooled:
            return dataclasses.replace(people, weight=np.ones(count))
        if not people.weight.any():
            raise DataError("The weights of the average are all 0. Give some rows a positive weight.")
        return people if people.weight.all() else people.some(people.weight > 0)

    def audience(self, fit: Fitted, entries: int) -> Audience:
        """Whom the prediction is for, given the number of entries in each curve."""
        data, problem = fit.data, fit.problem
        one_of("contrast", self.contrast, ("difference", "ratio"))
        if self.frailty is not None and fit.form.conditional is fit.form:
            raise ModelError("This model has no frailty. Leave that argument out.")
        pooled = bool(np.ndim(self.average) or self.average)
        first = data if pooled and self.covariates is None else self.covariates
        groups = [first] if self.versus is None else [first, self.versus]
        found = [read_newcomers(data, group, self.strata, self.offset) for group in groups]
        found = [group._replace(subjects=group.subjects.less(problem.origin)) for group in found]
        if pooled and not np.ndim(self.average):
            found = [*map(_each_person_once, found, groups)]
        counts = [len(group.weights) for group in found]
        if not pooled and len(set(counts) - {1}) > 1:
            raise DataError(
                f"covariates has {counts[0]} rows and versus {counts[1]}. Give as many, or one, or average."
            )
        rows = max(*counts, np.size(self.given), np.size(self.frailty))
        sides = [
            self._people(group, rows if n == 1 or not pooled else n, pooled, problem.rows.beginning)
            for group, n in zip(found, counts, strict=True)
        ]
        if pooled or (all(group.single for group in found) and not np.ndim(self.given) + np.ndim(self.frailty)):
            return Audience(sides, pooled, (), {})
        check_memory(f"Predicting {rows * entries:,} values", 80 * rows * entries, "Ask for fewer rows at a time.")
        labels = {"row": np.arange(rows)}
        if data.strata_labels is not None:
            labels["stratum"] = np.array(data.strata_labels)[sides[0].subjects.stratum]
        return Audience(sides, pooled, (rows,), labels)
