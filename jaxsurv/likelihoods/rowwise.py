"""The likelihood of hazards that differ in shape from row to row, summed in blocks of bounded memory."""

from collections.abc import Callable
from typing import Protocol, Self

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.runtime import Array, PyTree, pytree, static

# How many evaluations of the hazard make a block.
BLOCK = 2**15


class RowTerms(Protocol):
    """A pytree that gives each row's part of the log-likelihood."""

    def shared(self, x: Array, rows: Rows) -> PyTree:
        """What all rows have in common, computed once."""

    def term(self, x: Array, shared: PyTree, row: Rows) -> Array:
        """The log-likelihood of one row."""

    def error(self, x: Array, row: Rows) -> Array:
        """The estimated error of one row's integral."""

    def shared_error(self, x: Array, rows: Rows) -> Array:
        """The estimated error of what the rows have in common."""


def in_blocks(function: Callable[[PyTree], PyTree], items: PyTree, size: int) -> PyTree:
    """`function` on each block of `size` items, with the results stacked. The last item fills the last block."""
    n = len(jax.tree.leaves(items)[0])
    blocks = -(-n // size)
    size = -(-n // blocks)

    def cut(column: Array) -> Array:
        filler = jnp.repeat(column[-1:], blocks * size - n, axis=0)
        return jnp.concatenate([column, filler]).reshape(blocks, size, *column.shape[1:])

    real = (jnp.arange(blocks * size) < n).reshape(blocks, size)
    return jax.lax.map(function, (jax.tree.map(cut, items), real))


@pytree
class RowWise(Likelihood):
    """Σ weight × term."""

    terms: RowTerms
    rows: Rows
    block: int = static()

    @classmethod
    def of(cls, terms: RowTerms, rows: Rows, evaluations: int) -> Self:
        """With blocks that stay in cache, given how often a row evaluates the hazard."""
        return cls(terms, rows, max(BLOCK // evaluations, 8))

    @property
    def width(self) -> int:
        return len(self.rows.time) + 4 * min(len(self.rows.time), self.block) * BLOCK // self.block

    def collapse(self, weights: Array, counts: Array) -> Array:
        return weights

    def _terms(self, x: Array, shared: PyTree, rows: Rows) -> Array:
        return jnp.where(rows.live, jax.vmap(self.terms.term, (None, None, 0))(x, shared, rows), 0)

    def value(self, x: Array, totals: Array) -> Array:
        shared = self.terms.shared(x, self.rows)

        # Recomputing a block for its derivative is cheaper than storing every node of every row.
        @jax.checkpoint
        def total(block: PyTree) -> Array:
            (rows, weights), real = block
            return self._terms(x, shared, rows) @ (weights * real)

        return in_blocks(total, (self.rows, totals), self.block).sum()

    def row_errors(self, x: Array) -> Array:
        """The estimated error of each row's integral."""

        def errors(block: PyTree) -> Array:
            return jnp.where(block[0].live, jax.vmap(self.terms.error, (None, 0))(x, block[0]), 0)

        return in_blocks(errors, self.rows, self.block).ravel()[: len(self.rows.time)]

    def error(self, x: Array, totals: Array) -> Array:
        return jnp.maximum(self.row_errors(x).max(), self.terms.shared_error(x, self.rows))

    def scores(self, x: Array, units: Units) -> Array:
        def terms(x: Array) -> Array:
            shared = self.terms.shared(x, self.rows)
            return in_blocks(lambda block: self._terms(x, shared, block[0]), self.rows, self.block).ravel()

        return jax.jacfwd(terms)(x)[: len(units.weights)]
