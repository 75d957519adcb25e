"""The accelerated form. Every row's integral is the baseline's, read at the row's own rescaled times.

Those times move with β, so the grid moves with them: its last edge always stands for the largest of them.
"""

import dataclasses
from typing import ClassVar, Self

import jax
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.curves import Curves, integrand_of
from jaxsurv.forms.form import Effort, Moving, Refined
from jaxsurv.forms.parametric import ParametricForm, refined_for
from jaxsurv.forms.smoothness import has_kink, jump_sizes
from jaxsurv.grid import quadrature
from jaxsurv.grid.cumulative import Cumulative
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.lifetime_terms import row_by_row
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.termwise import Termwise, by_row
from jaxsurv.likelihoods.weighted import WeightedRows
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.arrays import max_by
from jaxsurv.support.errors import ModelError
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, Floats, namespace, pytree


@pytree
class Frame:
    """How the rows lie on the grid at one β."""

    shift: Array  # the η of the subject whose time is the grid's
    first: Array  # the earliest rescaled entry in each stratum
    last: Array  # the latest rescaled time in each stratum
    lowest: Array  # the least positive rescaled time or entry


@pytree
class AcceleratedForm(ParametricForm):
    """α(s e^−η, θ) e^−η."""

    ratio: ClassVar[str] = "time ratio"
    in_log_time = True

    def closed_form(self, x: Array, times: Array, subjects: Subjects) -> list[Array]:
        own, eta = self._own(x, times, subjects)
        eta = 0.0 if eta is None else eta
        log_hazard, *cumulative = self.baselines(namespace(times).log(times) - eta, own)
        return [log_hazard - eta, *cumulative]

    def switches(self, x: Array, times: Array, subjects: Subjects) -> Array:
        own, eta = self._own(x, times, subjects)
        return self.baselines.switches_at(namespace(times).log(times) - (0.0 if eta is None else eta), own, None)

    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        return subjects.stratum, 0.0, self.eta(x, bases)[0] - self.eta(x, subjects)

    def breaks_for(self, x: Floats, bases: Subjects) -> tuple[float, ...]:
        return tuple(np.array(self.baselines.breaks) * np.exp(self.eta(x, bases)[0]))

    def frame(self, x: Array, rows: Rows, top: Array) -> Frame:
        """With the largest rescaled time at `top`."""
        xp, eta, stratum = namespace(x, rows.time), self.eta(x, rows.subjects), rows.subjects.stratum
        shift = xp.log(top) - xp.where(rows.live, xp.log(rows.time) - eta, -np.inf).max()
        speed = xp.exp(shift - eta)
        start, end = (xp.where(rows.live, rows.start * speed, np.inf), xp.where(rows.live, rows.time * speed, 0))
        lowest = xp.where(start > 0, start, end).min()
        return Frame(
            shift, -max_by(-start, stratum, rows.strata), xp.minimum(max_by(end, stratum, rows.strata), top), lowest
        )

    def standard_subjects(self, shift: Array, strata: int) -> Subjects:
        """One subject in each stratum, with this η."""
        xp = namespace(shift)
        return Subjects(xp.zeros((strata, self.effects)), xp.full(strata, shift), np.arange(strata, dtype=np.int32))

    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        frame = self.frame(x, rows, rows.spans[1].max() if grid is None else grid.edges[-1])
        frame.last[frame.last.argmax()] = rows.spans[1].max() if grid is None else grid.edges[-1]
        # Rounded, so that a tiny change of β leaves the grid as it is.
        lowest = 2 ** (np.floor(8 * np.log2(max(frame.lowest, 1e-200))) / 8)
        subjects = self.standard_subjects(frame.shift, rows.strata)
        return Curves(subjects, frame.first, frame.last, lowest, self.breaks_for(x, subjects))

    def refined(
        self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight | None = None
    ) -> Refined:
        if weight is not None or self.cuts_rows:
            return super().refined(x, rows, grid, effort, weight)
        curves = self.curves(x, rows, grid)
        finer, jumpy, moving = refined_for(self, x, curves, grid, effort)
        assert finer is not None
        if len(finer.breaks) and (self.effects or curves.breaks):
            sizes, continuous = jump_sizes(integrand_of(self, x, curves), finer.breaks)
            sizes[continuous] = 0
            if self.effects and sizes.max() > 1e-6:
                time = finer.breaks[sizes.argmax()] * np.exp(-self.eta(x, curves.subjects)[0])
                raise ModelError(
                    f"The baseline jumps at s = {time:.6g}. Under accelerated time the likelihood then jumps "
                    "whenever an event crosses that time, so it has no derivative in β. Use "
                    "ProportionalHazards, or a continuous baseline such as families.spline()."
                )
        if self.effects and effort.thorough and not self.baselines.trusted and self._bends(x, curves, finer):
            moving = Moving.BEND
        # Breaks move with β. They are put back at each evaluation.
        on_break = np.isin(finer.edges, curves.breaks)
        on_break[[0, -1]] = False
        return Refined(Grid.of(finer.edges[~on_break], (), finer.from_zero, error=finer.error), jumpy, moving)

    def _bends(self, x: Floats, curves: Curves, grid: Grid) -> bool:
        """Whether the baseline has a kink. In each row that lies at a time that moves with β."""
        # With a last covariate of 1, the last coefficient moves η, and so shows the slope in log time.
        z = curves.subjects.z + np.eye(self.effects)[-1]
        subjects = Subjects(z, curves.subjects.offset - x[-1], curves.subjects.stratum)
        return has_kink(integrand_of(self, x, curves._replace(subjects=subjects), np.eye(len(x))[-1]), grid)

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Likelihood:
        assert grid is not None
        if weight is not None:
            return WeightedRows.of(self, rows, grid, weight)
        if self.exact or self.cuts_rows:
            return row_by_row(self, rows, None if self.exact else grid.edges)
        return Rescaled(self, rows, *by_row(rows, evaluations=4), grid.padded_edges(tight=True))


@pytree
class Rescaled(Termwise):
    """δ log α − A, with A read from the baseline's integral on the grid."""

    hazards: AcceleratedForm
    edges: Array
    frame: Frame | None = None

    def at(self, x: Array) -> Self:
        xp, breaks = namespace(x), np.array(self.hazards.baselines.breaks, x.dtype)
        frame, edges = jax.tree.map(constant, self.hazards.frame(x, self.rows, self.edges[-1])), self.edges
        edges = xp.append(xp.minimum(edges[0], xp.where((frame.first == 0).any(), np.inf, frame.lowest)), edges[1:])
        if len(breaks):
            moved = breaks * xp.exp(frame.shift)
            inside = xp.where((moved > edges[0]) & (moved < edges[1]), moved, xp.clip(moved, edges[1], edges[-1]))
            edges = xp.sort(xp.append(edges, inside))
        return dataclasses.replace(self, edges=edges, frame=frame)

    def _baseline(self, x: Array) -> tuple[Array, Array, Array]:
        """The arguments of `Cumulative.of`, over the rows' rescaled times."""
        assert self.frame is not None
        form, frame = self.hazards, self.frame
        subjects = form.standard_subjects(frame.shift, self.rows.strata)
        return self.edges, form.between(x, self.edges, frame.first, frame.last, subjects), frame.first == 0

    def terms(self, x: Array, rows: Rows, items: None) -> Array:
        assert self.frame is not None
        xp, form = namespace(x), self.hazards
        speed = xp.exp(xp.where(rows.live, self.frame.shift - form.eta(x, rows.subjects), 0))
        start = None if rows.entry is None else rows.entry * speed
        exposure = Cumulative.of(*self._baseline(x)).between(start, rows.time * speed, rows.subjects.stratum)
        return xp.where(rows.event, form.log_hazard(x, rows.time, rows.subjects), 0) - exposure

    def errors(self, x: Array, rows: Rows, items: None) -> Array:
        return quadrature.largest_error(*self._baseline(x)).max()
