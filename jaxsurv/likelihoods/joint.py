"""A sum of likelihoods, each of some of the rows and some of the parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Selection, Units
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.runtime import Array, Floats, PyTree, namespace, pytree


@pytree
class Term:
    """One likelihood of the sum, its rows among all, and the positions of its parameters among all."""

    likelihood: Likelihood
    chosen: Selection
    index: Array

    def units(self, whole: Units) -> Units:
        """Its rows' weights."""
        return Units(take(whole.weights, self.chosen.row), self.chosen.of(whole.counts), None)


@pytree
class Joint(Likelihood):
    """Each term is differentiated in its own parameters alone, and the results are put in their places."""

    terms: tuple[Term, ...]

    def _replaced(self, change: Callable[[Likelihood], Likelihood]) -> Self:
        return type(self)(tuple(dataclasses.replace(term, likelihood=change(term.likelihood)) for term in self.terms))

    def _assembled(self, parts: Sequence[Array], size: int) -> Array:
        """The sum of the terms' vectors or square matrices, in all the parameters."""
        xp = namespace(*parts, *(term.index for term in self.terms))
        places = [xp.asarray(term.index)[:, None] == np.arange(size) for term in self.terms]
        places = [place.astype(part.dtype) for place, part in zip(places, parts, strict=True)]
        return sum(part @ E if part.ndim == 1 else E.T @ part @ E for part, E in zip(parts, places, strict=True))

    def _by_row(self, scores: Sequence[Array], rows: int, size: int) -> Array:
        """The sum of the terms' scores, as (all rows, all parameters)."""
        if namespace(*scores) is jnp:
            total = jnp.zeros((rows, size), scores[0].dtype)
            for term, own in zip(self.terms, scores, strict=True):
                kept = jnp.where(term.chosen.real[:, None], own, 0)
                total = total.at[:, term.index].add(sum_by(kept, term.chosen.row, rows))
            return total
        found = np.zeros((rows, size))
        for term, own in zip(self.terms, scores, strict=True):
            found[np.ix_(term.chosen.row[term.chosen.real], term.index)] += own[term.chosen.real]
        return found

    @property
    def width(self) -> int:
        return sum(term.likelihood.width for term in self.terms)

    @property
    def is_collapsed(self) -> bool:
        return all(term.likelihood.is_collapsed for term in self.terms)

    def collapse(self, weights: Array, counts: Array) -> PyTree:
        return [term.likelihood.collapse(term.chosen.of(weights), term.chosen.of(counts)) for term in self.terms]

    def _each(self, method: str, x: Array, totals: PyTree) -> list[PyTree]:
        pairs = zip(self.terms, totals, strict=True)
        return [getattr(term.likelihood, method)(take(x, term.index), own) for term, own in pairs]

    def value(self, x: Array, totals: PyTree) -> Array:
        return sum(self._each("value", x, totals))

    def error(self, x: Array, totals: PyTree) -> Array:
        return jnp.stack(self._each("error", x, totals)).max()

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        pairs = zip(self.terms, totals, strict=True)
        return jnp.stack([t.likelihood.audit(take(x, t.index), own, t.chosen.rows) for t, own in pairs]).max()

    def derivatives(self, x: Array, totals: PyTree) -> tuple[Array, Array, Array]:
        values, gradients, curvatures = zip(*self._each("derivatives", x, totals), strict=True)
        return sum(values), self._assembled(gradients, len(x)), self._assembled(curvatures, len(x))

    def for_resampling(self) -> Self:
        return self._replaced(lambda likelihood: likelihood.for_resampling())

    @property
    def has_pilot(self) -> bool:
        return any(term.likelihood.has_pilot for term in self.terms)

    def with_pilot(self, x: Array) -> Self:
        return self._replaced(lambda likelihood: likelihood.with_pilot(x))

    def variance_at_model(self, x: Array, units: Units) -> Array | None:
        parts = [term.likelihood.variance_at_model(take(x, term.index), term.units(units)) for term in self.terms]
        return None if parts[0] is None else self._assembled(parts, len(x))

    def scores(self, x: Array, units: Units) -> Array:
        parts = [term.likelihood.scores(take(x, term.index), term.units(units)) for term in self.terms]
        return self._by_row(parts, len(units.counts), len(x))

    def on_host(self, units: Units) -> Callable[[Floats], Local]:
        functions = [term.likelihood.on_host(term.units(units)) for term in self.terms]

        def local(x: Floats) -> Local:
            found = [function(x[term.index]) for function, term in zip(functions, self.terms, strict=True)]
            values, gradients, curvatures, errors = zip(*found, strict=True)
            return Local(
                sum(values), self._assembled(gradients, len(x)), self._assembled(curvatures, len(x)), np.max(errors)
            )

        return local

    def filling_on_host(self, x: Floats, rows: Rows) -> tuple[Floats, Floats | None]:
        found = [term.likelihood.filling_on_host(x[term.index], term.chosen.rows) for term in self.terms]
        scores, variances = zip(*found, strict=True)
        variance = None if variances[0] is None else self._assembled(variances, len(x))
        return self._by_row(scores, len(rows.time), len(x)), variance
