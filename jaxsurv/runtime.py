"""How the library runs on JAX: precision, compiled programs, and the array sizes they are compiled for."""

import dataclasses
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
        if not isinstance(value, np.ndarray | np.generic) and isinstance(value, jax.Array):
            return jnp
    return np


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a placeholder of `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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


def _compiler_options(quick: bool) -> dict[str, Any] | None:
    if not quick or jax.default_backend() != "cpu":
        return None
    # JAX 0.10 has a second code generator, which is slower to compile. Later releases refuse the option.
    return {"xla_backend_optimization_level": 0} | (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(function: Callable[..., Any], structure: Any, options: tuple[Any, ...], quick: bool = False) -> Any:
    def program(*leaves: Array) -> Any:
        return function(*structure.unflatten(leaves), **dict(options))

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=_compiler_options(quick))


def compiled(function: Callable[P, T], quick: Callable[..., bool] | None = None) -> Callable[P, T]:
    """`jax.jit` with static keyword arguments, and a cache that forgets the models not used lately.

    Where `quick(*args)` holds, the program compiles in a third of the time and runs unoptimised. That is for
    small work, called from the host.
    """

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        return _program(function, structure, tuple(options.items()), quick is not None and quick(*args))(*leaves)

    return call


def quickly_if(quick: Callable[..., bool]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, with a rule for when to do it quickly."""
    return lambda function: compiled(function, quick)


def is_small(*arguments: PyTree) -> bool:
    """Whether no array has more entries than small data do."""
    return all(np.size(leaf) <= 8192 for leaf in jax.tree.leaves(arguments))


def bind(function: Callable[..., T], *fixed: PyTree) -> Callable[[Array], T]:
    """`compiled(function)` with all but its last argument, an array, fixed: for many calls in a row."""
    leaves, structure = jax.tree.flatten((*fixed, 0))
    # Large arrays are copied to the device once. Small ones travel faster with each call.
    placed = [jax.device_put(leaf) if getattr(leaf, "size", 0) > 50_000 else leaf for leaf in leaves[:-1]]
    return functools.partial(_program(function, structure, ()), *placed)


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


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range, which spares a check of each."""
    if namespace(values, index) is np:
        return np.take(values, index, axis=0)
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_below(ordered: Array, values: Array) -> Array:
    """How many of the sorted entries lie strictly below each value."""
    if namespace(ordered, values) is np:
        return np.searchsorted(ordered, values)
    return jnp.searchsorted(ordered, values, method="compare_all" if len(ordered) <= 48 else "scan")


def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """One of two pytrees, by a condition that may be traced."""
    if namespace(condition) is jnp:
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
