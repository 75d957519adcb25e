"""Likelihoods that are a weighted sum of terms, each of one row, taken in blocks of bounded memory."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.likelihoods.coordinates import Coordinates, Hazards
from jaxsurv.likelihoods.likelihood import Likelihood, Local, forward
from jaxsurv.support.arrays import blocks_of, rows_of, sum_by, take
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Array, PyTree, mapped, namespace, pytree, static
from jaxsurv.tracing.table import MOST_TABULATED

# How many evaluations of the hazard make a block.
BLOCK = 2**15


@pytree
class Terms:
    """Some terms: the row of each, which are not padding, and whatever else they need."""

    row: Array
    real: Array
    items: PyTree = None


def _is_light(likelihood: "Termwise", *others: Any) -> bool:
    return likelihood.hazards.baselines.is_light(likelihood.blocks.row.shape[0] * likelihood.sites)


@pytree
class Termwise(Likelihood):
    """Σ weight × term. A subclass writes `terms` once, for NumPy's arrays, jets and JAX's arrays alike."""

    hazards: Hazards  # the model
    rows: Rows  # All the rows. Each may have any number of terms.
    blocks: Terms  # the terms, with a first axis for the blocks
    sites: int = static()  # about how often a block evaluates the hazard

    @abstractmethod
    def terms(self, x: Array, rows: Rows, items: PyTree) -> Array:
        """Those of one block, given the row of each."""

    def errors(self, x: Array, rows: Rows, items: PyTree) -> Array:
        """The estimated error of each."""
        return namespace(x).zeros(len(rows.time), x.dtype)

    def at(self, x: Array) -> Self:
        """With whatever all blocks share at x, and that needs no derivative."""
        return self

    @property
    def width(self) -> int:
        return self.blocks.row.size + 4 * self.sites

    def collapse(self, units: Units) -> Array:
        return take(units.case_weights, self.blocks.row) * self.blocks.real

    def _each(self, function: Callable[..., PyTree], x: Array, weights: Array = None) -> PyTree:
        """`function(rows, terms as a function of x and subjects, errors, weights)` for each block."""
        xp, ready = namespace(x), self.at(constant(x))

        def one(arguments: tuple[Terms, Array]) -> PyTree:
            block, weights = arguments
            rows = rows_of(self.rows, block.row)
            live = block.real & rows.live

            def terms(x: Array, subjects: Subjects = rows.subjects) -> Array:
                return xp.where(live, ready.terms(x, dataclasses.replace(rows, subjects=subjects), block.items), 0)

            return function(
                rows.subjects, terms, lambda: xp.where(live, ready.errors(x, rows, block.items), 0), weights
            )

        # Recomputing a block for its derivative is cheaper than storing every node of every row.
        saving = xp is jnp and len(self.blocks.row) > 1
        return mapped(jax.checkpoint(one) if saving else one, (self.blocks, weights), xp is np)

    def value(self, x: Array, totals: Array) -> Array:
        return self._each(lambda subjects, terms, errors, weights: terms(x) @ weights, x, totals).sum()

    def slope(self, x: Array, totals: Array) -> tuple[Array, Array]:
        def block(subjects: Subjects, terms: Callable[..., Array], errors: Any, weights: Array) -> PyTree:
            return jax.value_and_grad(lambda x: (terms(x) * weights).sum())(x)

        values, gradients = self._each(block, x, totals)
        return values.sum(), gradients.sum(axis=0)

    @eagerly_if(_is_light)
    def term_errors(self, x: Array) -> Array:
        """The estimated error of every term."""
        return self._each(lambda subjects, terms, errors, weights: errors(), x)

    def error(self, x: Array, totals: Array) -> Array:
        return self.term_errors(x).max()

    def _coordinates(self, x: Array) -> Coordinates | None:
        """Those to differentiate in, unless JAX does better with the parameters themselves."""
        found = Coordinates(self.hazards)
        return found if namespace(x) is np or found.count < min(len(x), MOST_TABULATED) else None

    @eagerly_if(_is_light)
    def local(self, x: Array, totals: Array) -> Local:
        coordinates = self._coordinates(x)

        def block(subjects: Subjects, terms: Callable[..., Array], errors: Any, weights: Array) -> PyTree:
            if coordinates is not None:
                return coordinates.sums(coordinates.expand(terms, x, subjects, 2) * weights, subjects), errors().max()
            both = jax.value_and_grad(lambda x: terms(x) @ weights)
            (slope, value), hessian = forward(lambda x: both(x)[::-1], x, 4 * self.sites)
            return (value, slope, -(hessian + hessian.T) / 2), errors().max()

        sums, errors = self._each(block, x, totals)
        return Local(*(part.sum(axis=0) for part in sums), errors.max())  # type: ignore[call-arg]

    @eagerly_if(_is_light)
    def scores(self, x: Array, units: Units) -> Array:
        coordinates, count = self._coordinates(x), len(self.rows.time)

        def block(subjects: Subjects, terms: Callable[..., Array], errors: Any, weights: None) -> Array:
            if coordinates is not None:
                return coordinates.expand(terms, x, subjects, 1).T
            return forward(lambda x: (terms(x),), x, 4 * self.sites)[1]

        found = self._each(block, x)
        found = sum_by(found.reshape(-1, found.shape[-1]), self.blocks.row.ravel(), count)
        return found if coordinates is None else coordinates.gradients(found.T, self.rows.subjects).T


def by_row(rows: Rows, evaluations: int) -> tuple[Terms, int]:
    """The blocks and their sites, for a term in each row that evaluates the hazard so often."""
    blocks = Terms(*blocks_of(len(rows.time), max(BLOCK // evaluations, 8)))
    return blocks, blocks.row.shape[1] * evaluations
