"""Values on a mesh, whose types say along which of its axes they differ from device to device."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence

import jax

from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array


def inside_shard_map() -> bool:
    """Whether the caller works on one device's part of the data."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def replicated(value: Array) -> Array:
    """Whole on each device, if it was split along an explicit axis. On those, a sort or a gather has no rule."""
    sharding = jax.typeof(value).sharding
    if not any(sharding.spec):
        return value
    return jax.sharding.reshard(value, sharding.update(spec=jax.sharding.PartitionSpec()))


def axes_of(values: Sequence[Array]) -> frozenset[Hashable]:
    """The axes along which any of the values varies."""
    return frozenset().union(*(jax.typeof(value).manual_axis_type.varying for value in values))


def along(axes: frozenset[Hashable], values: Sequence[Array]) -> list[Array]:
    """The same values, typed as varying along all of these axes."""

    def cast(value: Array) -> Array:
        lacking = axes - axes_of([value])
        return jax.lax.pcast(value, tuple(lacking), to="varying") if lacking else value

    return [cast(value) for value in values]


@contextlib.contextmanager
def explained(arguments: Sequence[Array]) -> Iterator[None]:
    """While tracing on these arguments: say what to do about a loop that fails the check of varying types."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if inside_shard_map() and axes_of(arguments) and "varying" in str(error):
            raise ModelError(
                "This runs a loop or a branch whose types shard_map cannot check. Pass check_vma=False to shard_map."
            ) from error
        raise
