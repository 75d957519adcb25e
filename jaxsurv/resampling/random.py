"""Random numbers that depend on the seed, the replicate and their position alone.

They are SplitMix64 (Steele, Lea and Flood, 2014), read at a position instead of in sequence. It costs a
fifth of JAX's cheapest generator, and the draws do not change with padding, batches or devices.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.runtime import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def stream(parent: Array, index: Array) -> Array:
    """The key of a new stream: a replicate's from the seed, or a part of a replicate's from its key."""
    return _mix(_mix(parent ^ np.uint64(0xD1B54A32D192ED03)) + jnp.asarray(index, np.uint64) * _GOLDEN)


def uniform(key: Array, size: int) -> Array:
    """The first numbers of a stream, strictly between 0 and 1."""
    bits = _mix(key + jnp.arange(1, size + 1, dtype=np.uint64) * _GOLDEN)
    one_to_two = (bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)
    return jax.lax.bitcast_convert_type(one_to_two, np.float64) - (1 - 2.0**-53)


def jax_key(key: Array) -> Array:
    """A key for `jax.random`."""
    halves = jnp.stack([key >> np.uint64(32), key]).astype(np.uint32)
    return jax.random.wrap_key_data(halves, impl="threefry2x32")
