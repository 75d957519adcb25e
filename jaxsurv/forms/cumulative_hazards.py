"""The cumulative hazards of any subjects, over any stretch of time, with the grid's error control.

Under proportional hazards or accelerated time, all subjects of a stratum follow one base curve, scaled. In the
general form each subject is its own base.
"""

import dataclasses
from typing import Self

import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.forms.curves import Curves, integrand_of
from jaxsurv.forms.parametric import SAMPLE, ParametricForm
from jaxsurv.grid import quadrature
from jaxsurv.grid.cumulative import Cumulative
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.grid.refine import refine
from jaxsurv.support.arrays import in_chunks, max_by, pad, power_above, rows_of
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats, pytree

# No curve is followed further than this many e-folds past the times of interest.
FURTHEST = 160.0
# A cumulative hazard that gains less than this, relatively, over a long step has reached its limit.
EXHAUSTED = 1e-13
CURVES_AT_ONCE = 1024


@pytree
class Profiles:
    """Base curves on a grid."""

    form: ParametricForm  # the model
    bases: Subjects  # the subjects whose curves they are
    first: Array  # the time from which each is integrated
    last: Array  # the time up to which each is
    edges: Array  # the edges of the panels

    def _log_hazard(self, x: Array) -> Array:
        return self.form.between(x, self.edges, self.first, self.last, self.bases)

    def table(self, x: Array) -> Cumulative:
        """The bases' cumulative hazards."""
        return Cumulative.of(self.edges, self._log_hazard(x), self.first == 0)

    def errors(self, x: Array) -> Array:
        """The estimated relative error of each."""
        return quadrature.largest_error(self.edges, self._log_hazard(x), self.first == 0)

    def some(self, chosen: Array) -> Self:
        """With only these bases."""
        bases, first, last = rows_of((self.bases, self.first, self.last), chosen)
        return dataclasses.replace(self, bases=bases, first=first, last=last)

    @property
    def is_light(self) -> bool:
        """Whether the host makes them sooner than a program for them is compiled."""
        return self.form.baselines.is_light(len(self.last) * len(self.edges) * 4)


@eagerly_if(lambda profiles, x: profiles.is_light, quick_if_small)
def _totals_and_errors(profiles: Profiles, x: Array) -> tuple[Array, Array]:
    return profiles.table(x).between(profiles.first, profiles.last, np.arange(len(profiles.last))), profiles.errors(x)


class Resolver:
    """Makes `Profiles` for some subjects on the host, and extends them as far as is needed.

    Attributes:
        curve: The base of each subject.
        log_factor: The logarithm of the factor on that base's cumulative hazard.
        speed: The factor on the subject's time that gives the base's.
        totals: Each base's cumulative hazard from `first` to `last`.
        error: The estimated relative error of the integrals.
        obstacle: What stopped `reach`, if the hazard became negative or NaN.
    """

    obstacle: Unusable | None = None
    grid: Grid | None
    totals: Floats
    error: float

    def __init__(
        self,
        form: ParametricForm,
        x: Floats,
        subjects: Subjects,
        start: Floats,
        end: Floats,
        lowest: float,
        margin: float = 1.0,
    ) -> None:
        """For each subject from `start` to `end`, with no positive time below `lowest`.

        Under accelerated time the range is widened by the factor `margin`, for other values of β.
        """
        self.form, self.x, self.grid = form, x, None
        self.bases = form.bases(subjects)
        self.curve, self.log_factor, log_speed = form.scaling(x, subjects, self.bases)
        self.speed, count = np.exp(log_speed), len(self.bases.stratum)
        margin = margin if np.any(log_speed) else 1.0
        self.first = -max_by(-start * self.speed, self.curve, count) / margin
        self.last = np.maximum(max_by(end * self.speed, self.curve, count), 0) * margin
        self.first[self.last == 0] = 0
        self.lowest = lowest * np.min(self.speed) / margin
        self.refine(x)

    @property
    def profiles(self) -> Profiles:
        """For compiled code."""
        assert self.grid is not None
        return Profiles(self.form, self.bases, self.first, self.last, self.grid.padded_edges())

    def _inspect(self, x: Floats) -> tuple[Floats, Floats]:
        profiles, count = self.profiles, len(self.last)
        size = min(power_above(count), CURVES_AT_ONCE)
        blocks = in_chunks(np.arange(count), size)
        parts = [_totals_and_errors(profiles.some(block), x) for block in blocks]
        totals, errors = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
        return totals, np.where(self.last > 0, np.nan_to_num(errors, nan=np.inf), 0)

    def _refine(self, x: Floats) -> None:
        count, badness = len(self.last), self.last
        for _ in range(4):
            chosen = np.arange(count)
            if count > SAMPLE:
                chosen = np.append(np.argsort(-badness)[: SAMPLE - 2], [self.first.argmin(), self.last.argmax()])
            chosen = pad(chosen, power_above(len(chosen)), chosen[0])
            curves = Curves(
                *rows_of((self.bases, self.first, self.last), chosen), self.lowest, self.form.breaks_for(x, self.bases)
            )
            self.grid = refine(integrand_of(self.form, x, curves), self.grid, least=1e-12)
            totals, badness = self._inspect(x)
            if count <= SAMPLE or badness.max() <= TOLERANCE:
                break
        assert self.grid is not None
        self.error = max(float(self.grid.error), badness.max())
        if x is self.x:
            self.totals = totals

    def refine(self, x: Floats) -> None:
        """Make the grid accurate at x too."""
        try:
            self._refine(x)
        except Unusable as error:
            raise self.refusal(error, x) from None

    def refusal(self, error: Unusable, x: Floats) -> ModelError:
        """The error for a hazard that cannot be integrated at x."""
        return ModelError(f"With {self.form.parameters.describe(x)}, {error.problem}. {error.remedy}")

    def gains(self) -> Floats:
        """Each subject's cumulative hazard over the whole of its base."""
        return self.totals[self.curve] * np.exp(self.log_factor)

    def reach(self, targets: Floats, ceiling: float = np.inf) -> np.ndarray:
        """Extend the bases until each subject's cumulative hazard from `first` is at its target, or can gain no more.

        Returns which subjects got there. No subject is followed past the time `ceiling`.
        """
        count = len(self.last)
        wanted = max_by(targets * np.exp(-self.log_factor), self.curve, count)
        limit = np.minimum(ceiling * max_by(self.speed + 0 * targets, self.curve, count), self.last * np.exp(FURTHEST))
        growing, step = (self.totals < wanted) & (self.last < limit), 0.5
        while growing.any() and step > 1e-3:
            last, totals, grid = self.last, self.totals, self.grid
            self.last = np.where(growing, np.minimum(last * np.exp(step), limit), last)
            try:
                self._refine(self.x)
            except Unusable as error:
                self.obstacle = None if error.too_large else error
                self.last, self.totals, self.grid, step = last, totals, grid, step / 4
                continue
            past_breaks = last >= max(self.form.breaks_for(self.x, self.bases), default=0)
            exhausted = (self.totals - totals <= EXHAUSTED * self.totals) & (totals > 0) & past_breaks & (step >= 2)
            growing &= (self.totals < wanted) & (self.last < limit) & ~exhausted
            # A hazard that grows fast is approached in short steps, or it would overflow.
            step = min(2 * step, 32) if (self.totals < 30 * totals)[growing].all() else step
        return self.gains() >= targets
