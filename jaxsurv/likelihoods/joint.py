"""A sum of likelihoods, each of some of the rows and some of the parameters."""

from collections.abc import Iterable
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Selection, Units
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.arrays import sum_by
from jaxsurv.support.runtime import Array, PyTree, namespace, pytree, static


@pytree
class Term:
    """One likelihood of the sum, its rows and the positions of its parameters. None stands for all."""

    likelihood: Likelihood
    chosen: Selection | None = None
    index: tuple[int, ...] | None = static(default=None)

    def own(self, x: Array) -> Array:
        """Its parameters."""
        return x if self.index is None else x[np.array(self.index, int)]

    def units(self, whole: Units) -> Units:
        """Its rows' weights."""
        return whole if self.chosen is None else self.chosen.units(whole)

    def placed(self, values: Array, size: int, axes: int = 1) -> Array:
        """With the last axes, which run over its parameters, spread over all."""
        if self.index is None:
            return values
        xp, places = namespace(values), np.full(size, len(self.index))
        places[list(self.index)] = np.arange(len(self.index))
        values = xp.concatenate([values, xp.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)[..., places]
        return values if axes == 1 else self.placed(values.T, size).T

    def in_rows(self, values: Array, whole: Units) -> Array:
        """A matrix with its rows spread over all."""
        if (chosen := self.chosen) is None:
            return values
        return sum_by(namespace(values).where(chosen.real[:, None], values, 0), chosen.row, len(whole.counts))

    def by_row(self, values: Array, whole: Units, size: int) -> Array:
        """From (its rows, its parameters) to all of both."""
        return self.placed(self.in_rows(values, whole), size)


@pytree
class Joint(Likelihood):
    """Each term is differentiated in its own parameters alone, and the results are put in their places."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, parts: Iterable[Likelihood]) -> Self:
        """From likelihoods of the same rows and parameters."""
        return cls(tuple(map(Term, parts)))

    @property
    def width(self) -> int:
        return sum(term.likelihood.width for term in self.terms)

    def collapse(self, units: Units) -> PyTree:
        return [term.likelihood.collapse(term.units(units)) for term in self.terms]

    def _with(self, totals: PyTree) -> Iterable[tuple[Term, PyTree]]:
        return zip(self.terms, totals, strict=True)

    def value(self, x: Array, totals: PyTree) -> Array:
        return sum(term.likelihood.value(term.own(x), own) for term, own in self._with(totals))

    def error(self, x: Array, totals: PyTree) -> Array:
        return jnp.stack([term.likelihood.error(term.own(x), own) for term, own in self._with(totals)]).max()

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        found = [
            t.likelihood.audit(t.own(x), own, t.chosen.rows if t.chosen else rows) for t, own in self._with(totals)
        ]
        return jnp.stack(found).max()

    def slope(self, x: Array, totals: PyTree) -> tuple[Array, Array]:
        found = [(term, *term.likelihood.slope(term.own(x), own)) for term, own in self._with(totals)]
        return sum(value for _, value, _ in found), sum(term.placed(slope, len(x)) for term, _, slope in found)

    def local(self, x: Array, totals: PyTree) -> Local:
        found = [(term, term.likelihood.local(term.own(x), own)) for term, own in self._with(totals)]
        return Local(
            sum(local.value for _, local in found),
            sum(term.placed(local.gradient, len(x)) for term, local in found),
            sum(term.placed(local.curvature, len(x), 2) for term, local in found),
            namespace(x).stack([local.error for _, local in found]).max(),
        )

    def variance_at_model(self, x: Array, units: Units) -> Array | None:
        found = [(term, term.likelihood.variance_at_model(term.own(x), term.units(units))) for term in self.terms]
        return None if found[0][1] is None else sum(term.placed(part, len(x), 2) for term, part in found)

    def scores(self, x: Array, units: Units) -> Array:
        return sum(t.by_row(t.likelihood.scores(t.own(x), t.units(units)), units, len(x)) for t in self.terms)

    def pointwise(self, x: Array, units: Units) -> Array:
        found = [(term, term.likelihood.pointwise(term.own(x), term.units(units))) for term in self.terms]
        return sum(term.in_rows(own[:, None], units)[:, 0] for term, own in found)

    def row_terms(self, x: Array, units: Units) -> Array:
        found = [(term, term.likelihood.row_terms(term.own(x), term.units(units)).T) for term in self.terms]
        values = sum(term.in_rows(own[:, :1], units) for term, own in found)
        return namespace(x).hstack([values, sum(term.by_row(own[:, 1:], units, len(x)) for term, own in found)]).T
