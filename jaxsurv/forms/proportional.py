"""The forms that run on the rows' own time: proportional hazards, Cox's, and the general one."""

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.curves import Curves
from jaxsurv.forms.form import Form
from jaxsurv.forms.parametric import ParametricForm, sampled_curves
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.collapsed import mean_subjects
from jaxsurv.likelihoods.collapsed_on_host import HostCollapsed
from jaxsurv.likelihoods.lifetime_terms import row_by_row, row_errors
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.partial_on_host import HostPartial
from jaxsurv.likelihoods.weighted import WeightedProportional, WeightedRows
from jaxsurv.likelihoods.weighting import Weight, WeightedPartial, Weighting
from jaxsurv.support.runtime import Array, Floats, pytree, static


@pytree
class ProportionalForm(ParametricForm):
    """α(s, θ) exp(η). With no covariates and no offset, it is one population."""

    is_proportional = True

    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        return subjects.stratum, self.eta(x, subjects) - self.eta(x, bases)[0], 0.0

    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        return Curves(mean_subjects(rows), *rows.spans, rows.lowest, self.baselines.breaks, rows.event_times)

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Likelihood:
        assert grid is not None
        if weight is not None:
            return WeightedProportional.of(self, rows, grid, weight)
        if self.exact or self.cuts_rows:
            return row_by_row(self, rows, None if self.exact else grid.edges)
        return HostCollapsed.of(self, mean_subjects(rows), rows, grid)


@pytree
class GeneralForm(ParametricForm):
    """α(s, θ, z) exp(offset)."""

    shares_curves = False

    def bases(self, subjects: Subjects) -> Subjects:
        return subjects

    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        return np.arange(len(subjects.stratum), dtype=np.int32), 0.0, 0.0

    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        if not self.exact and rows.groups is not None:
            return Curves(rows.groups[0], *rows.groups[1].spans, rows.lowest, self.baselines.breaks, rows.event_times)
        errors = None if grid is None or self.exact else row_errors(self, x, rows, grid.edges)
        return sampled_curves(self, rows, errors)._replace(pooled=not self.exact)

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Likelihood:
        assert grid is not None
        if weight is not None:
            return WeightedRows.of(self, rows, grid, weight)
        if not (self.exact or self.cuts_rows) and rows.groups is not None:
            return HostCollapsed.of(self, *rows.groups, grid)
        return row_by_row(self, rows, None if self.exact else grid.edges)


@pytree
class CoxForm(Form):
    """The partial likelihood, which needs no grid."""

    efron: bool = static()

    is_proportional = True

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Likelihood:
        partial = HostPartial.of(rows, self.efron)
        return partial if weight is None else WeightedPartial(Weighting.of(weight, rows, partial.ordering), partial)
