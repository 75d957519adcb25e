"""The accelerated form. Every row's integral is the baseline's, read at the row's own rescaled times.

Those times move with β, so the grid moves with them: its last edge always stands for the largest of them.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.form import Effort, Refined
from jaxsurv.forms.parametric import Curves, ParametricForm
from jaxsurv.forms.proportional import Terms, row_by_row
from jaxsurv.forms.smoothness import jump_sizes
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrate import Table
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.rowwise import RowWise
from jaxsurv.support.arrays import max_by
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, Floats, namespace, pytree


@pytree
class Frame:
    """How the rows lie on the grid at one β.

    Attributes:
        shift: The η of the subject whose time is the grid's.
        first: The earliest rescaled entry in each stratum.
        last: The latest rescaled time in each stratum.
        lowest: The least positive rescaled time or entry.
    """

    shift: Array
    first: Array
    last: Array
    lowest: Array


@pytree
class AcceleratedForm(ParametricForm):
    """α(s e^−η, θ) e^−η."""

    ratio: ClassVar[str] = "time ratio"
    in_log_time = True

    def log_hazard(self, x: Array, s: Array, subject: Subjects) -> Array:
        eta = self.eta(x, subject)
        return self.baselines.at(x, jnp.log(s) - eta, subject.stratum) - eta

    def closed_form(self, x: Array, t: Array, subject: Subjects) -> Array:
        return self.baselines.closed_form(x, jnp.log(t) - self.eta(x, subject), subject.stratum)

    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        return subjects.stratum, 0.0, self.eta(x, bases)[0] - self.eta(x, subjects)

    def breaks_for(self, x: Floats, bases: Subjects) -> tuple[float, ...]:
        return tuple(np.array(self.breaks) * np.exp(self.eta(x, bases)[0]))

    def frame(self, x: Array, rows: Rows, top: Array) -> Frame:
        """With the largest rescaled time at `top`."""
        xp, eta, stratum = namespace(x, rows.time), self.eta(x, rows.subjects), rows.subjects.stratum
        shift = xp.log(top) - xp.where(rows.live, xp.log(rows.time) - eta, -np.inf).max()
        speed = xp.exp(shift - eta)
        start, end = (
            xp.where(rows.live, rows.start * speed, np.inf),
            xp.where(rows.live, rows.time * speed, 0),
        )
        lowest = xp.where(start > 0, start, end).min()
        return Frame(
            shift,
            -max_by(-start, stratum, rows.strata),
            xp.minimum(max_by(end, stratum, rows.strata), top),
            lowest,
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
        return Curves(subjects, frame.first, frame.last, lowest, np.zeros(0), self.breaks_for(x, subjects))

    def refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
        curves = self.curves(x, rows, grid)
        finer, jumpy, onset = self.refined_for(x, curves, grid, effort)
        assert finer is not None
        if len(finer.breaks) and (self.effects or self.breaks):
            sizes, continuous = jump_sizes(self.integrand_for(x, curves, np.zeros(len(x))), finer.breaks)
            sizes[continuous] = 0
            if self.effects and sizes.max() > 1e-6:
                time = finer.breaks[sizes.argmax()] * np.exp(-self.eta(x, curves.subjects)[0])
                raise ModelError(
                    f"The baseline jumps at s = {time:.6g}. Under accelerated time the likelihood then jumps "
                    "whenever an event crosses that time, so it has no derivative in β. Use "
                    "ProportionalHazards, or a continuous baseline such as families.spline()."
                )
        # Breaks move with β. They are put back at each evaluation.
        moving = np.isin(finer.edges, curves.breaks)
        moving[[0, -1]] = False
        return Refined(Grid.of(finer.edges[~moving], (), finer.from_zero, error=finer.error), jumpy, onset)

    def likelihood(self, rows: Rows, grid: Grid | None) -> Likelihood:
        assert grid is not None
        if self.exact:
            return row_by_row(self, rows, grid)
        return RowWise.of(TableTerms(self, grid.padded_edges(tight=True)), rows, evaluations=16)

    def table(self, x: Array, rows: Rows, edges: Array) -> tuple[Table, Array, Array]:
        """The baseline's cumulative hazard over these rows' rescaled times, its η, and its error."""
        frame = jax.lax.stop_gradient(self.frame(x, rows, edges[-1]))
        from_zero = frame.first == 0
        edges = jnp.asarray(edges).at[0].min(jnp.where(from_zero.any(), np.inf, frame.lowest))
        if self.breaks:
            moved = jnp.clip(jnp.array(self.breaks) * jnp.exp(frame.shift), edges[1], edges[-1])
            inside = jnp.array(self.breaks) * jnp.exp(frame.shift)
            edges = jnp.sort(jnp.append(edges, jnp.where((inside > edges[0]) & (inside < edges[1]), inside, moved)))
        log_hazard = self.between(x, edges, frame.first, frame.last, self.standard_subjects(frame.shift, rows.strata))
        return (
            Table.of(edges, log_hazard, from_zero),
            frame.shift,
            quadrature.largest_error(edges, log_hazard, from_zero).max(),
        )


@pytree
class TableTerms(Terms):
    """Each row's integral, from the baseline's table."""

    form: AcceleratedForm

    def shared(self, x: Array, rows: Rows) -> tuple[Table, Array]:
        return self.form.table(x, rows, self.edges)[:2]

    def exposure(self, x: Array, shared: tuple[Table, Array], row: Rows) -> Array:
        table, shift = shared
        speed = jnp.exp(jnp.where(row.live, shift - self.form.eta(x, row.subjects), 0))
        return table.between(None if row.entry is None else row.entry * speed, row.time * speed, row.subjects.stratum)

    def error(self, x: Array, row: Rows) -> Array:
        return jnp.zeros((), x.dtype)

    def shared_error(self, x: Array, rows: Rows) -> Array:
        return self.form.table(x, rows, self.edges)[2]
