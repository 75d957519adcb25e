"""`Cox`: proportional hazards with the baseline left unspecified."""

from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.forms.form import Form
from jaxsurv.forms.parameter_layout import lay_out
from jaxsurv.forms.partial import CoxForm
from jaxsurv.models.model import Model
from jaxsurv.support.errors import ModelError, one_of
from jaxsurv.tracing.parameters import Parameters


class Cox(Model):
    """Cox's semiparametric model α(s) exp(βᵗz + offset), with the errors of Theorem 6.2.

    Args:
        ties: `"efron"`, as in R's `coxph`, or `"breslow"`, as in the paper.
    """

    needs_times = False

    def __init__(self, ties: str = "efron") -> None:
        one_of("ties", ties, ("efron", "breslow"), ModelError)
        self.ties = ties

    def bind(self, data: Data) -> Form:
        parameters, _ = lay_out(Parameters.like({}), None, data.names)
        return CoxForm(np.zeros((1, len(data.names))), parameters, len(data.names), self.ties == "efron")

    @property
    def title(self) -> str:
        return f"Cox ({self.ties.capitalize()} ties)"

    @property
    def recipe(self) -> dict[str, Any]:
        return {"make": "Cox", "arguments": {"ties": self.ties}}

    def __repr__(self) -> str:
        return f"Cox(ties={self.ties!r})"
