"""Running sums that start again in each segment."""

import jax.numpy as jnp
import numpy as np

from jaxsurv.support.runtime import Array, namespace

BLOCK = 16


def running_sum(values: Array, segment: Array | None = None) -> Array:
    """The cumulative sum of a vector, within runs of equal `segment` if that is given. NumPy takes a stack too.

    Blocks are summed by a triangular matrix, and their totals in the same way. Nothing is subtracted, so a
    segment of large values costs the next one no accuracy.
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
    size = min(n, BLOCK)
    blocks = jnp.pad(values, (0, -n % size)).reshape(-1, size)
    earlier = np.tri(size, dtype=bool)
    if segment is None:
        sums = blocks @ earlier.T.astype(values.dtype)
    else:
        segment = jnp.pad(segment, (0, -n % size), mode="edge").reshape(-1, size)
        sums = jnp.where(earlier & (segment[:, :, None] == segment[:, None, :]), blocks[:, None, :], 0).sum(axis=-1)
    if len(blocks) > 1:
        carried = jnp.pad(running_sum(sums[:-1, -1], None if segment is None else segment[:-1, -1]), (1, 0))[:, None]
        sums += carried if segment is None else jnp.where(segment == jnp.roll(segment[:, -1], 1)[:, None], carried, 0)
    return sums.ravel()[:n]
