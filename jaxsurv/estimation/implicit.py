"""Derivatives of an estimate by the implicit function theorem, to any order and in either mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsurv.likelihoods import equations
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Array, PyTree


@jax.custom_jvp
def implicit(likelihood: Likelihood, totals: PyTree, x: Array) -> Array:
    """x, which solves score(x) = 0, as a function of everything in the score: dx = (nJ)⁻¹ d score."""
    return x


def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    likelihood, totals, _ = primals
    x = implicit(*primals)
    leaves, structure = jax.tree.flatten((likelihood, totals))
    # Most inputs do not move. Leaving them out keeps the derivative about as cheap as one gradient.
    changes = {
        k: change
        for k, change in enumerate(jax.tree.leaves(tangents[:2]))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def score(moving: dict[int, Array]) -> Array:
        moved, moved_totals = jax.tree.unflatten(structure, [moving.get(k, leaf) for k, leaf in enumerate(leaves)])
        return equations.score(moved, x, moved_totals)

    pull = jax.jvp(score, ({k: leaves[k] for k in changes},), (changes,))[1]
    return x, inverse(equations.jacobian(likelihood, x, totals)) @ pull


implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def only_if(condition: Array, tree: PyTree) -> PyTree:
    """The same values, through which derivatives pass only if the condition holds. Not even a NaN does."""

    def gate(leaf: Array) -> Array:
        return (
            jnp.where(condition, leaf, jax.lax.stop_gradient(leaf))
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
        )

    return jax.tree.map(gate, tree)
