"""How the library runs on JAX: pytrees, precision, and telling host code from traced code."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxsurv.support.jets import Jet

# Much of the code runs on NumPy arrays on the host and on JAX arrays under a trace.
Array: TypeAlias = Any
Floats: TypeAlias = NDArray[np.float64]
PyTree: TypeAlias = Any

P = ParamSpec("P")
T = TypeVar("T")

_ON_HOST = (np.ndarray, Jet, np.generic, float, int, type(None))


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


def float_type() -> np.dtype:
    """The caller's precision."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def tiny(values: Array) -> float:
    """A positive number that is negligible in their precision, and still has a logarithm."""
    return 1e-300 if values.dtype == np.float64 else 1e-36


# JAX's settings are meant for the user's own code. Our formulas broadcast, mix booleans with floats, and hand
# NumPy's arrays to JAX, as its defaults allow.
_FOR_FORMULAS = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.transfer_guard_host_to_device, "allow"),
)
# Host code also reads results back, and treats infinities and NaNs as values to inspect.
_FOR_HOST = (
    *_FOR_FORMULAS,
    (jax.enable_x64, True),
    (jax.transfer_guard_device_to_host, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


def _with_settings(settings: tuple[tuple[Any, Any], ...]) -> contextlib.ExitStack:
    """A scope with these of JAX's settings. It changes only those that differ, which keeps a nested one cheap."""
    scope = contextlib.ExitStack()
    for setting, value in settings:
        if setting.value not in (value, None):  # None is a guard that was never set
            scope.enter_context(setting(value))
    return scope


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """While tracing our formulas. By default a GPU keeps only 10 bits of the factors in a float32 product."""
    with _with_settings(_FOR_FORMULAS) as scope:
        if float_type() != np.float64:
            scope.enter_context(jax.default_matmul_precision("highest"))
        yield


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run host code in double precision, and apart from the user's settings and mesh."""

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with _with_settings(_FOR_HOST) as scope, np.errstate(all="ignore"):
            # Host code places its work on devices itself, and from several threads, where a mesh holds for one.
            if not jax.sharding.get_abstract_mesh().empty:
                with contextlib.suppress(ValueError):  # Inside `jit` the mesh cannot change.
                    scope.enter_context(jax.set_mesh(None))
            return function(*args, **kwargs)

    return scoped


def unremembered(leaf: Array) -> Array:
    """The same values under a new identity, for JAX to convert anew.

    JAX knows a NumPy array by its identity. While any trace holds its conversion of one, it hands that out again,
    even in the other precision or after the array has changed.
    """
    return leaf.view() if type(leaf) is np.ndarray else leaf


def to_host(tree: T) -> T:
    """The same pytree with NumPy leaves."""
    return jax.tree.map(np.asarray, tree)


def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
    """One of two pytrees, by a condition that may be traced."""
    if not isinstance(condition, _ON_HOST):
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
    return yes if condition else no


@jax.custom_batching.custom_vmap
def any_in_batch(condition: Array) -> Array:
    """A traced condition; under `vmap`, whether it holds in any lane."""
    return condition


any_in_batch.def_vmap(lambda size, is_batched, conditions: (any_in_batch(conditions.any()), False))


def nodes_of(tree: PyTree, kind: type[T]) -> list[T]:
    """The outermost nodes of a kind in a pytree."""
    return [node for node in jax.tree.leaves(tree, lambda node: isinstance(node, kind)) if isinstance(node, kind)]


def with_nodes(tree: PyTree, kind: type[T], change: Callable[[T], T]) -> PyTree:
    """The pytree with those nodes changed."""
    if not nodes_of(tree, kind):
        return tree
    leaves, structure = jax.tree.flatten(tree, lambda node: isinstance(node, kind))
    return jax.tree.unflatten(structure, [change(node) if isinstance(node, kind) else node for node in leaves])


def mapped(function: Callable[[PyTree], PyTree], items: PyTree, on_host: bool) -> PyTree:
    """`lax.map`, or the same as a loop on the host."""
    count, xp = len(jax.tree.leaves(items)[0]), np if on_host else jnp
    if count > 1 and not on_host:
        return jax.lax.map(function, items)
    results = [function(jax.tree.map(operator.itemgetter(k), items)) for k in range(count)]
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *results)


def zeros_unless(wanted: Array, function: Callable[[PyTree], T], argument: PyTree) -> T:
    """For traced code: the function's result if it is wanted, and otherwise zeros like it, at no cost."""
    # Traced once: the shapes and the program come from the same jaxpr.
    traced = jax.jit(function)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, argument))
    return jax.lax.cond(wanted, traced, lambda _: blank, argument)


def repeated(count: int, function: Callable[[T], T], state: T) -> T:
    """A function applied so many times, in a compiled loop if the state is in JAX's arrays."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    return functools.reduce(lambda state, _: function(state), range(count), state)
