"""How the library runs on JAX: precision, compiled programs, and the array sizes they are compiled for."""

import dataclasses
import enum
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxsurv.errors import ModelError

# Much of the code runs on NumPy arrays on the host and on JAX arrays under a trace.
Array: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]
PyTree: TypeAlias = Any

P = ParamSpec("P")
T = TypeVar("T")

MOST_PROGRAMS = 96
# Host code takes rows this many at a time, so that each pass over them stays in cache.
ROWS_AT_ONCE = 4096
_ON_HOST = (np.ndarray, np.generic, float, int, type(None))


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """An immutable record that JAX can pass through its transformations."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values is a JAX array, and otherwise `numpy`."""
    for value in values:
        if not isinstance(value, _ON_HOST) and isinstance(value, jax.Array):
            return jnp
    return np


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a placeholder of `jit`, `grad` or `vmap`."""
    return not isinstance(tree, _ON_HOST) and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `grad` or `vmap`."""
    with jax.core.eval_context():
        outermost = jax.extend.core.find_top_trace(())
    return jax.extend.core.find_top_trace(()) is not outermost


def float_type() -> np.dtype:
    """The caller's precision."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run host code in double precision, where infinities and NaNs are values to inspect."""

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return scoped


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """`in_float64` for a public verb, which refuses to be traced."""
    scoped = in_float64(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if under_transformation():
            raise ModelError(
                f"{function.__name__} works on the host, so it cannot run inside jit, grad or vmap. "
                "Use solve(model, data, grid) or log_likelihood there."
            )
        return scoped(*args, **kwargs)

    return call


class Tuning(enum.Enum):
    """How a program is compiled for a CPU. Any but the default is only for programs that the host calls."""

    DEFAULT = "XLA's own choices"
    QUICK = "compiles in a third of the time, and runs unoptimised"
    BRISK = "compiles in two thirds of the time"
    ONE_CORE = "leaves the other cores to the same program on other replicates"

    def options(self) -> dict[str, Any] | None:
        """For `jax.jit`."""
        if self is Tuning.DEFAULT or jax.default_backend() != "cpu":
            return None
        if self is Tuning.ONE_CORE:
            return {"xla_cpu_multi_thread_eigen": False}
        # JAX 0.10 has a second code generator, which is slower to compile. Later releases refuse the option.
        generator = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
        return generator | ({"xla_backend_optimization_level": 0} if self is Tuning.QUICK else {})


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(function: Callable[..., Any], structure: Any, options: tuple[Any, ...], tuning: Tuning) -> Any:
    def program(*leaves: Array) -> Any:
        return function(*structure.unflatten(leaves), **dict(options))

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=tuning.options())


def compiled(function: Callable[P, T], tuning: Callable[..., Tuning] | None = None) -> Callable[P, T]:
    """`jax.jit` with static keyword arguments, and a cache that forgets the models not used lately."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        chosen = Tuning.DEFAULT if tuning is None else tuning(*args)
        return _program(function, structure, tuple(options.items()), chosen)(*leaves)

    return call


def quickly_if(small: Callable[..., bool]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, quickly for arguments that make so little work that compiling would take longer."""
    return lambda function: compiled(function, lambda *args: Tuning.QUICK if small(*args) else Tuning.DEFAULT)


def is_small(*arguments: PyTree) -> bool:
    """Whether no array has more entries than small data do."""
    return all(np.size(leaf) <= 8192 for leaf in jax.tree.leaves(arguments))


def bind(
    function: Callable[..., T], *fixed: PyTree, free: int = 1, tuning: Tuning = Tuning.DEFAULT
) -> Callable[..., T]:
    """`compiled(function)` with all but its last `free` arguments, which are arrays, fixed: for many calls in a row."""
    leaves, structure = jax.tree.flatten((*fixed, *[0] * free))
    # Large arrays are copied to the device once. Small ones travel faster with each call.
    placed = [jax.device_put(leaf) if getattr(leaf, "size", 0) > 50_000 else leaf for leaf in leaves[:-free]]
    return functools.partial(_program(function, structure, (), tuning), *placed)


def to_host(tree: T) -> T:
    """The same pytree with NumPy leaves."""
    return jax.tree.map(np.asarray, tree)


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


def stretches(count: int, rows_in_each: int = 1) -> list[slice]:
    """Slices that cut so many items into parts that stay in cache."""
    step = max(ROWS_AT_ONCE // rows_in_each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range, which spares a check of each."""
    if namespace(values, index) is np:
        return np.asarray(values).take(index, axis=0)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
        return np.searchsorted(ordered, values)
    return jnp.searchsorted(ordered, values, method="compare_all" if len(ordered) <= 48 else "scan")


def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """One of two pytrees, by a condition that may be traced."""
    if not isinstance(condition, _ON_HOST):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def sum_by(values: Array, group: Array, groups: int) -> Array:
    """Sums along the first axis within groups."""
    if namespace(values, group) is jnp:
        return jax.ops.segment_sum(values, group, groups)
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
