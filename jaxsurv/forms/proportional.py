"""The proportional and the general form: the two whose integrals run over the rows' own time."""

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.parametric import Curves, ParametricForm, row_errors
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrate import integrate, integration_error
from jaxsurv.likelihoods.collapsed import Collapsed
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.rowwise import RowWise
from jaxsurv.likelihoods.weighted import WeightedProportional
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.runtime import Array, Floats, PyTree, pytree


@pytree
class Terms:
    """Each row's log-likelihood, by its own integral: on its part of the grid, or in closed form."""

    form: ParametricForm
    edges: Array | None

    def shared(self, x: Array, rows: Rows) -> PyTree:
        """Nothing is shared."""

    def exposure(self, x: Array, shared: PyTree, row: Rows) -> Array:
        """The row's cumulative hazard over its time at risk."""
        form, subject = self.form, row.subjects
        if self.edges is not None:
            return integrate(lambda s: form.log_hazard(x, s, subject), row.start, row.time, self.edges)
        result = form.closed_form(x, row.time, subject)
        if row.entry is not None:
            delayed = row.entry > 0
            result -= jnp.where(delayed, form.closed_form(x, jnp.where(delayed, row.entry, row.time), subject), 0)
        return result

    def term(self, x: Array, shared: PyTree, row: Rows) -> Array:
        """δ log α − A."""
        log_hazard = self.form.log_hazard(x, row.time, row.subjects)
        return jnp.where(row.event, log_hazard, 0) - self.exposure(x, shared, row)

    def error(self, x: Array, row: Rows) -> Array:
        """The error of the row's integral."""
        if self.edges is None:
            return jnp.zeros((), x.dtype)
        return integration_error(lambda s: self.form.log_hazard(x, s, row.subjects), row.start, row.time, self.edges)

    def shared_error(self, x: Array, rows: Rows) -> Array:
        """Nothing is shared."""
        return jnp.zeros((), x.dtype)


def row_by_row(form: ParametricForm, rows: Rows, grid: Grid) -> RowWise:
    """The likelihood that any parametric form can fall back on."""
    if form.exact:
        return RowWise.of(Terms(form, None), rows, evaluations=4)
    edges = grid.padded_edges(tight=True)
    return RowWise.of(Terms(form, edges), rows, evaluations=10 * len(edges))


@pytree
class ProportionalForm(ParametricForm):
    """α(s, θ) exp(η). With no covariates and no offset, it is one population."""

    is_proportional = True

    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        return subjects.stratum, self.eta(x, subjects) - self.eta(x, bases)[0], 0.0

    def log_hazard(self, x: Array, s: Array, subject: Subjects) -> Array:
        return self.baselines.at(x, s, subject.stratum) + self.eta(x, subject)

    def closed_form(self, x: Array, t: Array, subject: Subjects) -> Array:
        return self.baselines.closed_form(x, t, subject.stratum) * jnp.exp(self.eta(x, subject))

    def likelihood(self, rows: Rows, grid: Grid | None) -> Likelihood:
        assert grid is not None
        return row_by_row(self, rows, grid) if self.exact else Collapsed.of(self.baselines, rows, grid)

    def weighted_likelihood(self, rows: Rows, grid: Grid | None, weight: Weight) -> Likelihood:
        assert grid is not None
        return WeightedProportional.of(self, rows, grid, weight)

    def weighted_curves(self, x: Floats, rows: Rows, grid: Grid | None, weight: Weight) -> Curves:
        return self.curves(x, rows, grid)


@pytree
class GeneralForm(ParametricForm):
    """α(s, θ, z) exp(offset)."""

    shares_curves = False

    def bases(self, subjects: Subjects) -> Subjects:
        return subjects

    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        return np.arange(len(subjects.stratum), dtype=np.int32), 0.0, 0.0

    def log_hazard(self, x: Array, s: Array, subject: Subjects) -> Array:
        return self.baselines.log_hazard(s, self.baselines.own(x, subject.stratum), subject.z) + self.eta(x, subject)

    def closed_form(self, x: Array, t: Array, subject: Subjects) -> Array:
        return self.baselines.closed_form(x, t, subject.stratum, subject.z) * jnp.exp(self.eta(x, subject))

    def likelihood(self, rows: Rows, grid: Grid | None) -> RowWise:
        assert grid is not None
        return row_by_row(self, rows, grid)

    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        return self.sampled_curves(
            rows, None if grid is None or self.exact else row_errors(self.likelihood(rows, grid), x)
        )
