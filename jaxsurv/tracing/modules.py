"""Which leaves of a user's pytree are parameters. The others, as in a Flax or an Equinox module, are left alone."""

import sys
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.jaxprs import contents, is_random_key, own_copy
from jaxsurv.support.runtime import PyTree


def _library(module: str, name: str) -> tuple[type, ...]:
    """One of its classes, if the user has imported it."""
    return (getattr(sys.modules[module], name),) if module in sys.modules else ()


def _is_module(node: Any) -> bool:
    return isinstance(node, (*_library("equinox", "Module"), *_library("flax.nnx", "Module")))


def _is_real_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(leaf.dtype, np.floating)


def _in_module(module: Any) -> list[bool]:
    variable, parameter, found = _library("flax.nnx", "Variable"), _library("flax.nnx", "Param"), []
    for node in jax.tree.leaves(module, lambda node: isinstance(node, variable)):
        is_state = isinstance(node, variable) and not isinstance(node, parameter)
        found += [
            not is_state and (_is_real_array(leaf) or isinstance(node, parameter)) for leaf in jax.tree.leaves(node)
        ]
    return found


def are_parameters(tree: PyTree) -> list[bool]:
    """For each leaf. In a module those are its arrays of floats; and where there is no such array, any numbers."""
    nodes, found = jax.tree.leaves(tree, _is_module), []
    has_arrays = any(map(_is_real_array, jax.tree.leaves(tree))) if any(map(_is_module, nodes)) else False
    for node in nodes:
        if _is_module(node) and has_arrays:
            found += _in_module(node)
        else:
            found += [not (callable(leaf) or is_random_key(leaf)) for leaf in jax.tree.leaves(node)]
    return found


class Kept:
    """A leaf that is no parameter. It is hashable, and equal to another with the same contents."""

    def __init__(self, leaf: Any) -> None:
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        self.leaf = own_copy(leaf) if is_array else leaf
        self._key = (
            (leaf.shape, str(leaf.dtype), contents(leaf))
            if is_array
            else leaf
            if isinstance(leaf, Hashable)
            else id(leaf)
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kept) and self._key == other._key
