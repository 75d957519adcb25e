"""Likelihoods that are a weighted sum of terms, each of one row, taken in blocks of bounded memory."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterator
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
from jaxsurv.support.runtime import Array, PyTree, in_float64, mapped, namespace, pytree, static, to_host, zeros_unless
from jaxsurv.tracing.table import MOST_TABULATED

# How many evaluations of the hazard make a block.
BLOCK = 2**15
# How many make one call from the host: few enough that its results need no fresh pages of memory.
SHARE = 2**21


@pytree
class Terms:
    """Some terms: the row of each, which are not padding, and whatever else they need."""

    row: Array
    real: Array
    items: PyTree = None
    has_spare: bool = static(default=False)  # whether whole blocks may be padding


def _is_light(likelihood: "Termwise", *others: Any) -> bool:
    on_host = namespace(likelihood.blocks.row) is np
    # Rows that are cut at their bends serve a search of hundreds of steps, which repays any compilation.
    is_cut = likelihood.hazards.baselines.switch_count > 0
    return (
        on_host and not is_cut and likelihood.hazards.baselines.is_light(len(likelihood.blocks.row) * likelihood.sites)
    )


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

        def unless_spare(arguments: tuple[Terms, Array]) -> PyTree:
            return zeros_unless(arguments[0].real.any(), one, arguments)

        # Recomputing a block for its derivative is cheaper than storing every node of every row.
        saving = xp is jnp and len(self.blocks.row) > 1
        each = unless_spare if saving and self.blocks.has_spare else one
        return mapped(jax.checkpoint(each) if saving else each, (self.blocks, weights), xp is np)

    def value(self, x: Array, totals: Array) -> Array:
        return self._each(lambda subjects, terms, errors, weights: terms(x) @ weights, x, totals).sum()

    def slope(self, x: Array, totals: Array) -> tuple[Array, Array]:
        if namespace(x) is np and _is_light(self):
            return self.local(x, totals)[:2]
        values, gradients = self._stacked(Termwise._gradients, x, totals)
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

    def _shared_out(self, method: Callable[..., PyTree], x: Array, weights: Array) -> Iterator[tuple[slice, PyTree]]:
        """Some blocks at a time, with a method's results for each. XLA would run one loop over all on one core."""
        count = len(self.blocks.row)
        if namespace(x) is jnp or _is_light(self) or count < 8 * cores() or jax.default_backend() != "cpu":
            yield slice(count), eagerly_if(_is_light)(method)(self, x, weights)
            return
        program = compiled(method, lambda *arguments: Tuning.ONE_CORE)

        @in_float64
        def share(whole: slice, new: slice, own: Self) -> tuple[slice, PyTree]:
            found = to_host(program(own, x, weights if weights is None else weights[whole]))
            return new, jax.tree.map(lambda leaf: leaf[new.start - whole.start :], found)

        with ThreadPoolExecutor(cores()) as pool:
            yield from pool.map(share, *zip(*self._shares, strict=True))

    @cached_property
    def _shares(self) -> list[tuple[slice, slice, Self]]:
        """Equally many blocks each, on the device: which those are, and which of them no earlier share has."""
        count, rows, shares = len(self.blocks.row), jax.device_put(self.rows), []
        size = min(-(-count // cores()), max(SHARE // self.sites, 1))
        for start in range(0, count, size):
            stop = min(start + size, count)
            if not start or self.blocks.real[start:stop].any():
                blocks = jax.device_put(rows_of(self.blocks, np.arange(stop - size, stop)))
                own = dataclasses.replace(self, rows=rows, blocks=blocks)
                shares.append((slice(stop - size, stop), slice(start, stop), own))
        return shares

    def _stacked(self, method: Callable[..., PyTree], x: Array, weights: Array) -> PyTree:
        """A method's results, with a first axis for the blocks. Some that are padding may be left out."""
        found = [result for _, result in self._shared_out(method, x, weights)]
        return found[0] if len(found) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def _summed(self, method: Callable[..., Array], x: Array) -> Array:
        """From a method's (blocks, columns, terms) to (columns, rows). All terms are never held at once."""
        count, sums = len(self.rows.time), None
        for part, found in self._shared_out(method, x, None):
            row = self.blocks.row[part].ravel()
            if namespace(found) is jnp:
                return sum_by(found.swapaxes(1, 2).reshape(-1, found.shape[1]), row, count).T
            sums, row = np.zeros((found.shape[1], count)) if sums is None else sums, row.astype(np.intp)
            for k, column in enumerate(sums):
                np.add.at(column, row, found[:, k].ravel())
        return sums

    def local(self, x: Array, totals: Array) -> Local:
        sums, errors = self._stacked(Termwise._locals, x, totals)
        return Local(*(part.sum(axis=0) for part in sums), errors.max())  # type: ignore[call-arg]

    def scores(self, x: Array, units: Units) -> Array:
        found = self._summed(type(self)._slopes, x)
        coordinates = self._coordinates(x, eager=namespace(x) is np and _is_light(self))
        return (found if coordinates is None else coordinates.gradients(found, self.rows.subjects)).T

    def _values(self, x: Array, weights: None) -> Array:
        return self._each(lambda subjects, terms, errors, weights: terms(x)[None], x)

    def row_terms(self, x: Array, units: Units) -> Array:
        return namespace(x).vstack([self._summed(Termwise._values, x), self.scores(x, units).T])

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
