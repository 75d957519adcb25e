"""The form of Cox's model."""

from jaxsurv.data.rows import Rows
from jaxsurv.forms.form import Form
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.likelihoods.weighted_partial import WeightedPartial
from jaxsurv.likelihoods.weighting import Weight, Weighting
from jaxsurv.support.runtime import pytree, static


@pytree
class CoxForm(Form):
    """The partial likelihood, which needs no grid."""

    efron: bool = static()

    is_proportional = True

    def likelihood(self, rows: Rows, grid: Grid | None) -> Partial:
        return Partial.of(rows, self.efron)

    def weighted_likelihood(self, rows: Rows, grid: Grid | None, weight: Weight) -> WeightedPartial:
        partial = Partial.of(rows, self.efron)
        return WeightedPartial(Weighting.of(weight, rows, partial.ordering), partial)
