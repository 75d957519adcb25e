"""Likelihoods that are a weighted sum of terms, each of one row, taken in blocks of bounded memory."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.likelihoods.coordinates import Coordinates, Hazards
from jaxsurv.likelihoods.likelihood import Likelihood, Local, forward
from jaxsurv.support.arrays import blocks_of, rows_of, sum_by, take
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import Tuning, compiled, cores, eagerly_if
from jaxsurv.support.runtime import Array, PyTree, in_float64, mapped, namespace, pytree, static, to_host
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
    on_host = namespace(likelihood.blocks.row) is np
    return on_host and likelihood.hazards.baselines.is_light(len(likelihood.blocks.row) * likelihood.sites)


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
        if namespace(x) is np and _is_light(self):
            return self.local(x, totals)[:2]
        values, gradients = self._shared_out(Termwise._gradients, x, totals)
        return values.sum(), gradients.sum(axis=0)

    def _gradients(self, x: Array, totals: Array) -> PyTree:
        def block(subjects: Subjects, terms: Callable[..., Array], errors: Any, weights: Array) -> PyTree:
            return jax.value_and_grad(lambda x: (terms(x) * weights).sum())(x)

        return self._each(block, x, totals)

    @eagerly_if(_is_light)
    def term_errors(self, x: Array) -> Array:
        """The estimated error of every term."""
        return self._each(lambda subjects, terms, errors, weights: errors(), x)

    def error(self, x: Array, totals: Array) -> Array:
        return self.term_errors(x).max()

    def _coordinates(self, x: Array, eager: bool) -> Coordinates | None:
        """Those to differentiate in, unless JAX does better with the parameters themselves."""
        found = Coordinates(self.hazards)
        return found if eager or found.count < min(len(x), MOST_TABULATED) else None

    def _shared_out(self, method: Callable[..., PyTree], x: Array, weights: Array) -> PyTree:
        """A method's results for each block. XLA runs a loop over blocks on one core, so each core gets some."""
        count = len(self.blocks.row)
        if namespace(x) is jnp or _is_light(self) or count < 8 * cores() or jax.default_backend() != "cpu":
            return eagerly_if(_is_light)(method)(self, x, weights)
        program, size = compiled(method, lambda *arguments: Tuning.ONE_CORE), -(-count // cores())

        @in_float64
        def share(start: int) -> PyTree:
            return program(self._shares[start], x, weights if weights is None else weights[start : start + size])

        starts = np.minimum(np.arange(cores()) * size, count - size)
        with ThreadPoolExecutor(cores()) as pool:
            found = list(pool.map(lambda start: to_host(share(start)), starts))
        return jax.tree.map(
            lambda *parts: np.concatenate([*(p[:n] for p, n in zip(parts, np.diff(starts), strict=False)), parts[-1]]),
            *found,
        )

    @cached_property
    def _shares(self) -> dict[int, Self]:
        """Equally many blocks from each of some starts, on the device."""
        count, rows = len(self.blocks.row), jax.device_put(self.rows)
        size = -(-count // cores())
        parts = {min(k * size, count - size): None for k in range(cores())}
        return {
            start: dataclasses.replace(
                self, rows=rows, blocks=jax.device_put(rows_of(self.blocks, np.arange(start, start + size)))
            )
            for start in parts
        }

    def local(self, x: Array, totals: Array) -> Local:
        sums, errors = self._shared_out(Termwise._locals, x, totals)
        return Local(*(part.sum(axis=0) for part in sums), errors.max())  # type: ignore[call-arg]

    def scores(self, x: Array, units: Units) -> Array:
        found, count = self._shared_out(type(self)._slopes, x, None), len(self.rows.time)
        coordinates = self._coordinates(x, eager=namespace(x) is np and _is_light(self))
        # A column at a time, as that is how they lie.
        if namespace(found) is np:
            row = self.blocks.row.ravel().astype(np.intp)
            found = np.stack([sum_by(found[:, k].ravel(), row, count) for k in range(found.shape[1])])
        else:
            found = sum_by(found.swapaxes(1, 2).reshape(-1, found.shape[1]), self.blocks.row.ravel(), count).T
        return (found if coordinates is None else coordinates.gradients(found, self.rows.subjects)).T

    def _values(self, x: Array, weights: None) -> Array:
        return self._each(lambda subjects, terms, errors, weights: terms(x), x)

    def row_terms(self, x: Array, units: Units) -> Array:
        values = self._shared_out(Termwise._values, x, None).ravel()
        by_row = sum_by(values, self.blocks.row.ravel(), len(self.rows.time))
        return namespace(x).vstack([by_row, self.scores(x, units).T])

    def _locals(self, x: Array, totals: Array) -> PyTree:
        coordinates = self._coordinates(x, eager=namespace(x) is np)

        def block(subjects: Subjects, terms: Callable[..., Array], errors: Any, weights: Array) -> PyTree:
            if coordinates is not None:
                return coordinates.sums(coordinates.expand(terms, x, subjects, 2) * weights, subjects), errors().max()
            both = jax.value_and_grad(lambda x: terms(x) @ weights)
            (slope, value), hessian = forward(lambda x: both(x)[::-1], x, 4 * self.sites)
            return (value, slope, -(hessian + hessian.T) / 2), errors().max()

        return self._each(block, x, totals)

    def _slopes(self, x: Array, weights: None) -> Array:
        coordinates = self._coordinates(x, eager=namespace(x) is np)

        def block(subjects: Subjects, terms: Callable[..., Array], errors: Any, weights: None) -> Array:
            if coordinates is not None:
                return coordinates.expand(terms, x, subjects, 1)
            return forward(lambda x: (terms(x),), x, 4 * self.sites)[1].T

        return self._each(block, x)


def by_row(rows: Rows, evaluations: int) -> tuple[Terms, int]:
    """The blocks and their sites, for a term in each row that evaluates the hazard so often."""
    blocks = Terms(*blocks_of(len(rows.time), max(BLOCK // evaluations, 8)))
    return blocks, blocks.row.shape[1] * evaluations
