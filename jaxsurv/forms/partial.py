"""The form of Cox's model."""

from jaxsurv.data.rows import Rows
from jaxsurv.forms.form import Form
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.partial_on_host import HostPartial
from jaxsurv.likelihoods.weighted_partial import WeightedPartial
from jaxsurv.likelihoods.weighting import Weight, Weighting
from jaxsurv.support.runtime import pytree, static


@pytree
class CoxForm(Form):
    """The partial likelihood, which needs no grid."""

    efron: bool = static()

    is_proportional = True

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Likelihood:
        partial = HostPartial.of(rows, self.efron)
        return partial if weight is None else WeightedPartial(Weighting.of(weight, rows, partial.ordering), partial)
