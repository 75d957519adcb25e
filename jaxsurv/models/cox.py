"""`Cox`: proportional hazards with the baseline left unspecified."""

from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows
from jaxsurv.errors import ModelError, one_of
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.likelihoods.weighted_partial import WeightedPartial
from jaxsurv.likelihoods.weighting import Weight, Weighting
from jaxsurv.models.layout import lay_out
from jaxsurv.models.model import Form, Model
from jaxsurv.models.parameters import Parameters
from jaxsurv.runtime import pytree, static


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


class Cox(Model):
    """Cox's semiparametric model α(s) exp(βᵗz + offset), with the errors of Theorem 6.2.

    Args:
        ties: `"efron"`, as in R's `coxph`, or `"breslow"`, as in the paper.
    """

    _needs_times = False

    def __init__(self, ties: str = "efron") -> None:
        one_of("ties", ties, ("efron", "breslow"), ModelError)
        self.ties = ties

    def _bind(self, data: Data) -> Form:
        parameters, _ = lay_out(Parameters.like({}), None, data.names)
        return CoxForm(np.zeros((1, len(data.names))), parameters, len(data.names), self.ties == "efron")

    @property
    def _title(self) -> str:
        return f"Cox ({self.ties.capitalize()} ties)"

    @property
    def _recipe(self) -> dict[str, Any]:
        return {"make": "Cox", "arguments": {"ties": self.ties}}

    def __repr__(self) -> str:
        return f"Cox(ties={self.ties!r})"
