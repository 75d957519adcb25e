"""Sums over risk sets that subtract nothing, for where late entrants would swamp a running sum.

Each row is at risk over a span of places in an ordering. Its length is written in binary, which cuts the span into
blocks of 1, 2, 4, ... places. A block is known by its size and its first place, and is the sum of its two halves. So
values pass between rows and places in one step for each size, by additions alone: n log n work in the place of n.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.risk_sets import Ordering
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.runtime import Array, Floats, namespace

# The logarithm of an empty block's sum. It is finite, so that differences of it are too.
_EMPTY = -1e30
# A row of weight 0 still has a derivative in that weight. It sets a block's scale as if it were this much less at risk.
_UNWEIGHTED = 40.0


class Spans(NamedTuple):
    """Where some rows are at risk.

    Attributes:
        end: Each row's exit, as a position among the ordering's ends.
        first: The first place at which it is at risk.
        length: At how many places in a row it is.
        places: The number of places.
    """

    end: Array
    first: Array
    length: Array
    places: int

    @classmethod
    def of(cls, ordering: Ordering) -> Self:
        """For rows with entries. Each end is a place, and a row counts from its exit up to its entry."""
        xp = namespace(ordering.row)
        ends = len(ordering.row)
        position = xp.arange(ends, dtype=np.int32)
        exits = sum_by(position * (ordering.sign > 0), ordering.row, ends // 2).astype(np.int32)
        entries = sum_by(position * (ordering.sign < 0), ordering.row, ends // 2).astype(np.int32)
        return cls(exits, exits, xp.maximum(entries - exits, 0), ends)

    def among(self, chosen: Array) -> Self:
        """On the host: the same with only the chosen places, and only the rows that are at risk at one of them."""
        before = np.append(0, np.cumsum(chosen))
        first = before[self.first]
        length = before[self.first + self.length] - first
        kept = length > 0
        return type(self)(self.end[kept], first[kept], length[kept], int(before[-1]))

    def _blocks(self, size: Array) -> tuple[Array, Array]:
        """Which rows have a block of this size, and its first place. Their larger blocks come before it."""
        return self.length & size != 0, self.first + (self.length & -2 * size)

    @property
    def _sizes(self) -> list[int]:
        """Of the blocks, rising."""
        return [2**level for level in range(self.places.bit_length())]

    def at_places(self, by_row: Floats) -> Floats:
        """On the host: each place's sums over the rows at risk there. Values are as (rows, columns)."""
        sums = np.zeros((self.places, by_row.shape[1]))
        for size in reversed(self._sizes):
            # Each larger block hands its sum to its second half. The first half has the block's own place.
            sums[size:] = sums[size:] + sums[:-size]
            has_block, place = self._blocks(size)
            sums += sum_by(by_row[has_block], place[has_block], self.places)
        return sums

    def over_spans(self, by_place: Floats) -> Floats:
        """On the host: each row's sums over the places at which it is at risk. Places are the last axis."""
        blocks = by_place.copy()
        sums = np.zeros((*by_place.shape[:-1], len(self.first)))
        for size in self._sizes:
            has_block, place = self._blocks(size)
            sums[..., has_block] += blocks[..., place[has_block]]
            blocks[..., :-size] = blocks[..., :-size] + blocks[..., size:]
        return sums

    def risk_sums(self, eta: Array, weights: Array) -> tuple[Array, Array]:
        """In traced code: each place's Σ weight × exp(η − shift), and its shift, from values for each end.

        Every block is held relative to its own largest risk, so none leaves the range of float32.
        """
        eta = take(eta, self.end)
        weights = take(weights, self.end)
        scale = jax.lax.stop_gradient(eta - jnp.where(weights > 0, 0, _UNWEIGHTED))

        def halved(larger: tuple[Array, Array], size: Array) -> tuple[tuple[Array, Array], None]:
            sums, shift = larger
            has_block, place = self._blocks(size)
            # The rows without a block are sent past the last place, where JAX drops them.
            target = jnp.where(has_block, place, self.places)
            # No block runs past the last place, so what a roll brings round is empty.
            handed_on = jnp.roll(shift, size)
            new_shift = jnp.maximum(shift, handed_on).at[target].max(scale, mode="drop")
            own_shift = jnp.where(has_block, take(new_shift, place * has_block), scale)
            sums = sums * jnp.exp(shift - new_shift) + jnp.roll(sums, size) * jnp.exp(handed_on - new_shift)
            return (sums.at[target].add(weights * jnp.exp(eta - own_shift), mode="drop"), new_shift), None

        # They take their type from η, which inside `shard_map` says along which axes they vary.
        empty = jnp.zeros(self.places, eta.dtype) + jnp.zeros_like(scale[0])
        sizes = np.array(self._sizes[::-1], np.int32)
        (sums, shift), _ = jax.lax.scan(halved, (empty, empty + _EMPTY), sizes)
        return sums, jnp.where(shift > _EMPTY, shift, 0)
