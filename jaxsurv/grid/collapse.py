"""Collapsing rows onto the nodes, so that log L = Σ D log α − E α costs the same for any number of rows.

Each row leaves a mark at its time, and another at a delayed entry. Marks are sorted into blocks that each
lie in one panel and are of one kind. A block's weighted Chebyshev moments are then one small matrix
product, and D and E are linear in the moments.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.support.arrays import capacity, count_below, max_by, pad, power_below, sum_by, sums_before, take
from jaxsurv.support.runtime import Array, namespace, pytree, static

EVENT, EXIT, ENTRY = range(3)
# Up to so many groups, traced blocks are summed by a product and not scattered.
FEW_GROUPS = 64


@pytree
class Marks:
    """The rows' marks in blocks."""

    row: Array  # The row of each mark, as (blocks, slots). An empty slot repeats a row.
    basis: Array  # The Chebyshev basis at each mark, as (blocks, degrees, slots). It is 0 in an empty slot.
    group: Array  # the stratum, panel and kind of each block, as one index
    shape: tuple[int, int, int] = static()  # the numbers of strata, panels and kinds

    def moments(self, weights: Array) -> Array:
        """Σ weight × basis, as (strata, panels, kinds, degrees), from a weight for each slot."""
        if namespace(weights, self.basis) is np:
            blocks = (self.basis @ weights[..., None])[..., 0]
        else:
            blocks = jax.lax.dot_general(self.basis, weights, (((2,), (1,)), ((0,), (0,))))
        return self.by_group(blocks)

    def by_group(self, blocks: Array) -> Array:
        """The moments, from those of each block."""
        groups = math.prod(self.shape)
        if namespace(blocks) is np or groups > FEW_GROUPS or self.row.shape[1] == 1:
            return sum_by(blocks, self.group, groups).reshape(*self.shape, -1)
        # Under vmap a scatter would turn the blocks over, and XLA would then multiply them at half the speed.
        return ((np.arange(groups)[:, None] == self.group).astype(blocks.dtype) @ blocks).reshape(*self.shape, -1)

    @property
    def is_exit(self) -> Array:
        """Which slots hold the end of a row's time at risk."""
        return (self.group % self.shape[2] != ENTRY)[:, None] & (self.basis[:, 0] > 0)


def event_weights(moments: Array) -> Array:
    """D, as (strata, panels, nodes)."""
    return moments[..., EVENT, :] @ legendre.SERIES.T.astype(moments.dtype)


def exposure_weights(moments: Array) -> tuple[Array, Array]:
    """E per unit of `Nodes.spans`, as (strata, panels, nodes); and the weight at risk from time 0."""
    net = moments[..., EVENT, :] + moments[..., EXIT, :]
    if moments.shape[-2] > ENTRY:
        net -= moments[..., ENTRY, :]
    whole = sums_before(net[..., ::-1, 0])[..., ::-1, None] * legendre.WEIGHTS.astype(net.dtype)
    return net @ legendre.INTEGRAL.T.astype(net.dtype) + whole, net[..., 0].sum(axis=-1)


def _block_size(marks: int, groups: int) -> int:
    """Long blocks multiply faster, and short ones waste less on each group's last block."""
    return int(np.clip(power_below(marks // groups), 16, 128 if marks < 2**16 else 2048))


def _sort_into_blocks(group: Array, groups: int, size: int) -> tuple[Array, Array, Array]:
    """The mark in each slot, which slots are filled, and each block's group. Group `groups` is left out."""
    xp = namespace(group)
    # NumPy sorts short integers by radix, in linear time.
    order = xp.argsort(group.astype(np.int16 if groups < 2**15 else np.int32), stable=True)
    members = xp.bincount(group, **{"minlength" if xp is np else "length": groups + 1})[:-1].astype(np.int32)
    blocks = -(-members // size)
    first_block, first_mark = sums_before(xp.stack([blocks, members]))
    if xp is np:
        count = capacity(("blocks", size), int(blocks.sum()), spare=3)
    else:
        count = len(group) // size + min(groups, len(group))
    block = xp.arange(count)
    owner = count_below(first_block, block + 1) - 1
    own = take(xp.stack([first_block, first_mark, members], axis=1), owner)
    passed, slot = (block[:, None] - own[:, :1]) * size, xp.arange(size)
    filled = slot < own[:, 2:] - passed
    rank = (own[:, 1:2] + passed + slot) * filled
    return take(order, rank), filled, owner.astype(np.int32)


def place_marks(rows: Rows, grid: Grid, edges: Array, once: bool = False) -> tuple[Marks, Array | None]:
    """The marks of these rows, and which events are left out of D because they need direct evaluation.

    Traced marks that are collapsed only `once` are not sorted: each is a block of its own.
    """
    xp, n = namespace(rows.time), len(rows.time)
    times, wanted, stratum = rows.time, rows.live, rows.subjects.stratum
    if rows.entry is not None:
        times, stratum = xp.concatenate([times, rows.entry]), xp.tile(stratum, 2)
        wanted = xp.concatenate([wanted, wanted & (rows.entry > 0)])
    panel, position = quadrature.locate(edges, times)
    direct = rows.event & grid.needs_hazard_at(rows.time, panel[:n]) if grid.evaluates_events else None
    kind = xp.where(rows.event if direct is None else rows.event & ~direct, EVENT, EXIT)
    if rows.entry is not None:
        kind = xp.concatenate([kind, xp.full(n, ENTRY)])
    shape = (rows.strata, len(edges) - 1, 2 if rows.entry is None else 3)
    groups = math.prod(shape)
    group = xp.where(wanted, (stratum * shape[1] + panel) * shape[2] + kind, groups)
    if once and xp is jnp:
        mark, filled, owner = np.arange(len(times))[:, None], wanted[:, None], jnp.minimum(group, groups - 1)
    else:
        mark, filled, owner = _sort_into_blocks(group, groups, _block_size(len(times), groups))
    basis = legendre.basis(take(position, mark), axis=1, factor=filled)
    return Marks(
        (mark if rows.entry is None else xp.where(mark < n, mark, mark - n)).astype(np.int32), basis, owner, shape
    ), direct


@pytree
class Nodes:
    """Where each stratum's hazard is evaluated."""

    edges: Array  # the edges of the panels
    times: Array  # The nodes, as (strata, panels, nodes). Those of an unused panel are moved to a safe time.
    spans: Array  # ds/dx at the nodes, where x is the position in the panel. It is 0 in an unused panel.
    used: Array  # the panels within each stratum's time at risk
    has_events: Array  # the panels in which log α is interpolated
    from_zero: Array  # the strata with a row at risk from time 0


def place_nodes(rows: Rows, edges: Array, marks: Marks) -> Nodes:
    """The nodes that these rows need."""
    first, last = rows.spans
    used = quadrature.used_panels(edges, first, last)
    filled = max_by(marks.basis[:, 0, 0], marks.group, math.prod(marks.shape)).reshape(marks.shape) > 0
    times = quadrature.safe_nodes(edges, used, last)
    spans = times * (quadrature.half_widths(edges) * used)[..., None]
    return Nodes(edges, times, spans, used, filled[..., EVENT], first == 0)


def chosen_rows(chosen: Array, fallback: Array) -> tuple[Array, Array]:
    """Indices of the chosen rows and a mask of the real ones among them, in a size fit for compiling."""
    if namespace(chosen) is jnp:
        return jnp.where(chosen, jnp.arange(len(chosen)), fallback), chosen
    index = np.flatnonzero(chosen)
    size = capacity("chosen", len(index), spare=16)
    return pad(index, size, fallback), np.arange(size) < len(index)
