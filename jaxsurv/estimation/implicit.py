"""Derivatives of an estimate by the implicit function theorem, to any order and in either mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsurv.likelihoods import equations
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, PyTree, T, full_precision, is_traced


@functools.partial(jax.custom_jvp, nondiff_argnums=[0])
def known(function: Callable[..., PyTree], value: PyTree, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, which is known to be `value`. It is traced only if a derivative is asked for."""
    return value


@compiled
def _along(arguments: PyTree, changes: dict[int, Array], *, function: Callable[..., PyTree]) -> PyTree:
    leaves, structure = jax.tree.flatten(arguments)

    def moved(moving: dict[int, Array]) -> PyTree:
        return function(*jax.tree.unflatten(structure, [moving.get(k, leaf) for k, leaf in enumerate(leaves)]))

    return jax.jvp(moved, ({k: leaves[k] for k in changes},), (changes,))[1]


def _change(function: Callable[..., PyTree], arguments: PyTree, tangents: PyTree) -> PyTree:
    # Most inputs do not move. Leaving them out keeps the derivative about as cheap as one gradient.
    changes = {
        k: change
        for k, change in enumerate(jax.tree.leaves(tangents))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }
    return _along(arguments, changes, function=function)


def _known_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    return known(function, *primals), _change(function, primals[1:], tangents[1:])


@jax.custom_jvp
def implicit(likelihood: Likelihood, totals: PyTree, x: Array, jacobian: Array) -> Array:
    """x, which solves score(x) = 0, as a function of everything in the score: dx = (nJ)⁻¹ d score."""
    return x


def _score(likelihood: Likelihood, totals: PyTree, x: Array) -> Array:
    return equations.score(likelihood, x, totals)


@full_precision()
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (likelihood, totals, _, jacobian), x = primals, implicit(*primals)
    pull = _change(_score, (likelihood, totals, x), tangents[:2])
    return x, inverse(known(equations.jacobian, jacobian, likelihood, x, totals)) @ pull


known.defjvp(_known_jvp, symbolic_zeros=True)
implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _recalled(values: PyTree, again: PyTree) -> PyTree:
    return values


_recalled.defjvp(lambda primals, tangents: (_recalled(*primals), tangents[1]), symbolic_zeros=True)


def recalled(values: T, again: T) -> T:
    """Values from before, with the derivatives of the same pytree traced again. XLA drops what those do not need."""
    return jax.tree.map(lambda value, leaf: value if is_traced(leaf) else leaf, _recalled(values, again), again)


def only_if(condition: Array, tree: PyTree) -> PyTree:
    """The same values, through which derivatives pass only if the condition holds. Not even a NaN does."""

    def gate(leaf: Array) -> Array:
        return (
            jnp.where(condition, leaf, jax.lax.stop_gradient(leaf))
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
        )

    return jax.tree.map(gate, tree)
