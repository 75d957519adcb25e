"""The kernel-weighted likelihood of 5C around one centre.

Rows are collapsed once, on a fine grid with an edge at every kink of every centre's kernel. A centre multiplies
those node weights by its kernel, and hands them on to the few nodes on which the hazard itself is smooth.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Units
from jaxsurv.grid import collapse, legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.collapsed import Collapsed, Totals, mean_subjects
from jaxsurv.likelihoods.coordinates import Hazards
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.arrays import sum_by
from jaxsurv.support.kernels import Kernel
from jaxsurv.support.runtime import Array, Floats, pytree, static


@pytree
class Kernelled(Likelihood):
    """Σ K D log α − K E α."""

    coarse: Collapsed  # the likelihood on the grid that resolves the hazard
    marks: collapse.Marks  # the rows on the fine grid
    fine: collapse.Nodes  # its nodes
    owner: Array  # the coarse panel that holds each fine one
    transfer: Array  # the coarse panel's Lagrange basis at the fine nodes, as (panels, fine nodes, coarse nodes)
    centre: Array  # the kernel's centre
    bandwidth: Array  # its bandwidth
    kernel: Kernel = static()  # its shape

    @classmethod
    def of(cls, hazards: Hazards, rows: Rows, grid: Grid, centres: Floats, bandwidth: float, kernel: Kernel) -> Self:
        """Ready for any of these centres."""
        coarse = Collapsed.of(hazards, mean_subjects(rows), rows, grid)
        kinks = (centres[:, None] + bandwidth * np.array(kernel.kinks)).ravel()
        fine = Grid.of(
            np.union1d(grid.edges, kinks[(kinks > grid.edges[0]) & (kinks < grid.edges[-1])]), (), grid.from_zero
        )
        edges = fine.padded_edges()
        marks = collapse.place_marks(rows, fine, edges)[0]
        owner = quadrature.locate(grid.edges, edges[1:])[0]
        position = (
            np.log(quadrature.nodes(edges) / grid.edges[owner, None]) / quadrature.half_widths(grid.edges)[owner, None]
            - 1
        )
        transfer = legendre.basis(position) @ legendre.SERIES.T
        coarse = dataclasses.replace(coarse, marks=None, subjects=None)  # type: ignore[arg-type]
        return cls(
            coarse,
            marks,
            collapse.place_nodes(rows, edges, marks),
            owner,
            transfer,
            centres[0],
            np.float64(bandwidth),
            kernel,
        )

    def around(self, centre: Array) -> Self:
        """With only the panels that this centre's kernel touches in use."""
        nodes, reach = self.coarse.nodes, self.kernel.reach * self.bandwidth
        used = nodes.used & (nodes.edges[1:] > centre - reach) & (nodes.edges[:-1] < centre + reach)
        times = jnp.where(used[..., None], nodes.times, jnp.clip(centre, nodes.edges[0], nodes.edges[-1]))
        nodes = collapse.Nodes(
            nodes.edges,
            times,
            nodes.spans * used[..., None],
            used,
            nodes.has_events & used,
            nodes.from_zero & used[:, 0],
        )
        return dataclasses.replace(self, coarse=dataclasses.replace(self.coarse, nodes=nodes), centre=centre)

    @property
    def width(self) -> int:
        return self.marks.row.size + 4 * self.fine.times.size

    def collapse(self, units: Units) -> Totals:
        moments = self.marks.moments(jnp.asarray(units.case_weights)[self.marks.row])
        kernel = self.kernel(self.fine.times[0], self.centre, self.bandwidth) / self.kernel.inside(0.0)
        exposure, from_zero = collapse.exposure_weights(moments)
        # The exposure interpolates s·α, as it does on the coarse grid itself.
        exposure *= quadrature.half_widths(self.fine.edges)[:, None]
        both = jnp.concatenate([collapse.event_weights(moments), exposure]) * kernel
        widths = quadrature.half_widths(self.coarse.nodes.edges)[:, None]
        events, exposure = sum_by(jnp.einsum("kpf,pfc->pkc", both, self.transfer), self.owner, len(widths)).swapaxes(
            0, 1
        )
        return Totals(
            events[None], None, ((exposure / jnp.where(widths > 0, widths, 1))[None], from_zero * kernel[0, 0])
        )

    def value(self, x: Array, totals: Totals) -> Array:
        return self.coarse.value(x, totals)

    def error(self, x: Array, totals: Totals) -> Array:
        return self.coarse.error(x, totals)
