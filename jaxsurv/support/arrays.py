"""Array operations for NumPy and JAX alike, and the sizes that arrays are padded to."""

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.jets import Jet
from jaxsurv.support.runtime import Array, T, namespace

# Host code takes rows this many at a time, so that each pass over them stays in cache.
ROWS_AT_ONCE = 4096


_capacities: defaultdict[Hashable, list[int]] = defaultdict(list)


def capacity(axis: Hashable, needed: int, spare: int = 0) -> int:
    """The size to pad an axis to, so that data of a similar size reuse a compiled program.

    A size already in use is taken if it is not wasteful. A new one leaves room to grow.
    """
    for size in _capacities[axis]:
        if needed <= size <= 1.5 * needed + 2 * spare:
            return size
    wanted = needed + needed // 10 + spare
    step = 1 << max(wanted.bit_length() - 5, 0)
    _capacities[axis].append(-(-wanted // step) * step)
    return _capacities[axis][-1]


def power_above(count: int) -> int:
    """The least power of two that is at least this."""
    return 1 << (max(int(count), 1) - 1).bit_length()


def power_below(count: float) -> int:
    """The greatest power of two that is at most this, and at least 1."""
    return 1 << max(int(count), 1).bit_length() - 1


def pad(values: Array, size: int, fill: Any = 0) -> Array:
    """Lengthen the first axis of a NumPy array to `size`."""
    padded = np.empty((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = fill
    return padded


def in_chunks(values: Array, size: int, fill: Any = 0) -> Array:
    """A NumPy array, padded and cut along its first axis into at least one chunk of the size that is compiled."""
    count = max(-(-len(values) // size), 1)
    return pad(values, count * size, fill).reshape(count, size, *values.shape[1:])


def blocks_of(count: int, most: int) -> tuple[Array, Array]:
    """So many items in even blocks of at most this size: their indices, and which are not repeats of the last."""
    blocks = -(-count // most)
    index = np.arange(blocks * -(-count // blocks), dtype=np.int32).reshape(blocks, -1)
    return np.minimum(index, count - 1), index < count


def stretches(count: int, rows_in_each: int = 1) -> list[slice]:
    """Slices that cut so many items into parts that stay in cache."""
    step = max(ROWS_AT_ONCE // rows_in_each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range, which spares a check of each."""
    if isinstance(values, Jet):
        return values.like(values.parts.take(index, axis=1))
    if namespace(values, index) is np:
        return np.asarray(values).take(index, axis=0)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_of(tree: T, index: Array) -> T:
    """`take` from every column of a pytree."""
    return jax.tree.map(lambda column: take(column, index), tree)


def gathered(matrix: Array, rows: Array, centre: Array) -> Array:
    """`matrix[rows] − centre` with its last two axes swapped, so that each column lies in one piece."""
    if namespace(matrix, rows) is jnp:
        return (take(matrix, rows) - centre).swapaxes(-1, -2)
    result = np.empty((*rows.shape[:-1], len(centre), rows.shape[-1]))
    for part in stretches(len(rows), math.prod(rows.shape[1:])):
        place = result[part] if rows.ndim > 1 else result[:, part]
        np.subtract(take(matrix, rows[part]).swapaxes(-1, -2), centre[:, None], out=place)
    return result


def count_below(ordered: Array, values: Array) -> Array:
    """How many of the sorted entries lie strictly below each value."""
    if namespace(ordered, values) is np:
        if not 0 < len(ordered) <= 32 or np.size(values) < 8 * ROWS_AT_ONCE:
            return np.searchsorted(ordered, values)
        # A search mispredicts its branches, and takes several times as long. As there, NaN lies above all.
        return np.intp(len(ordered)) - sum((values <= entry).view(np.int8) for entry in ordered)
    few = len(ordered) <= 48 or len(ordered) * np.size(values) <= 2**15
    return jnp.searchsorted(ordered, values, method="compare_all" if few else "scan")


def sum_by(values: Array, group: Array, groups: int) -> Array:
    """Sums along the first axis within groups."""
    if namespace(values, group) is jnp:
        return jax.ops.segment_sum(values, group, groups)
    if isinstance(values, Jet):
        return values.like(np.stack([sum_by(part, group, groups) for part in values.parts]))
    if values.ndim == 1:
        return np.bincount(group, values, groups)
    width = math.prod(values.shape[1:])
    cells = (group[:, None] * np.int64(width) + np.arange(width)).ravel()
    return np.bincount(cells, values.ravel(), groups * width).reshape(groups, *values.shape[1:])


def max_by(values: Array, group: Array, groups: int) -> Array:
    """The largest value in each group, or minus infinity in an empty one."""
    if groups == 1:
        return values.max()[None]
    if namespace(values, group) is jnp:
        return jax.ops.segment_max(values, group, groups)
    largest = np.full(groups, -np.inf)
    np.maximum.at(largest, group, values)
    return largest


def sums_before(values: Array) -> Array:
    """Along the last axis, the sum of the entries before each."""
    xp, n = namespace(values), values.shape[-1]
    if xp is jnp and n <= 128:  # XLA makes five kernels of a cumulative sum, and none of a product.
        return values @ np.tri(n, k=-1, dtype=values.dtype).T
    return xp.cumsum(values, axis=-1) - values


RUN = 16


def _doubled(values: Array, segment: Array, longest: int) -> Array:
    """Running sums along the first axis, from sums over stretches that double in length."""
    for reach in (2**k for k in range((min(longest, len(values)) - 1).bit_length())):
        earlier = jnp.where(segment[reach:] == segment[:-reach], values[:-reach], 0)
        values = values + jnp.pad(earlier, [(reach, 0)] + [(0, 0)] * (values.ndim - 1))
    return values


def running_sum(values: Array, segment: Array | None = None, longest: int | None = None) -> Array:
    """The cumulative sum of a vector, within runs of equal `segment` if that is given. NumPy takes a stack too.

    Blocks are summed by a triangular matrix, and their totals in the same way. Nothing is subtracted, so a
    segment of large values costs the next one no accuracy. Only the first `longest` of each segment need be right.
    """
    n = values.shape[-1]
    if namespace(values, segment) is np:
        if segment is None:
            return np.cumsum(values, axis=-1)
        cuts = np.flatnonzero(np.diff(segment)) + 1
        if len(cuts) < n // 64:
            return np.concatenate([np.cumsum(part, axis=-1) for part in np.split(values, cuts, axis=-1)], axis=-1)
        # For many short segments, sums over stretches that double in length.
        sums, reach = values.astype(float), 1
        while (same := segment[reach:] == segment[:-reach]).any():
            sums[..., reach:] += np.where(same, sums[..., :-reach], 0)
            reach *= 2
        return sums
    if segment is not None and longest is not None:
        return _doubled(values, segment, longest)
    size = min(n, RUN)
    sums = jnp.pad(values, (0, -n % size)).reshape(-1, size)
    if segment is None:
        sums = sums @ np.tri(size, dtype=values.dtype).T
    else:
        segment = jnp.pad(segment, (0, -n % size), mode="edge").reshape(-1, size)
        sums = _doubled(sums.T, segment.T, size).T
    if len(sums) > 1:
        carried = jnp.pad(running_sum(sums[:-1, -1], None if segment is None else segment[:-1, -1]), (1, 0))[:, None]
        sums += carried if segment is None else jnp.where(segment == jnp.roll(segment[:, -1], 1)[:, None], carried, 0)
    return sums.ravel()[:n]
