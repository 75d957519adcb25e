"""The regression models: a linear predictor with a baseline, or with none."""

from collections.abc import Collection
from typing import Any, Self

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.forms.accelerated import AcceleratedForm
from jaxsurv.forms.form import Form
from jaxsurv.forms.parameter_layout import lay_out
from jaxsurv.forms.proportional import CoxForm, ProportionalForm
from jaxsurv.models.hazard import Hazard, check_baseline
from jaxsurv.models.model import Model
from jaxsurv.support.errors import ModelError, one_of
from jaxsurv.tracing.parameters import Parameters


class _Regression(Model):
    def __init__(self, baseline: Hazard) -> None:
        self.baseline = check_baseline(type(self).__name__, baseline)

    def adapt(self, data: Data) -> Self:
        baseline = self.baseline.adapt(data)
        return self if baseline is self.baseline else type(self)(baseline)

    @property
    def hazard_names(self) -> Collection[str]:
        return self.baseline.hazard_names

    @property
    def recipe(self) -> dict[str, Any]:
        return {"make": type(self).__name__, "parts": {"baseline": self.baseline.recipe}}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.baseline!r})"


class ProportionalHazards(_Regression):
    """α(s, θ) exp(βᵗz + offset): the parametric Cox model of Theorem 6.1.

    The baseline is the hazard at z = 0. With strata, each has its own θ, and β is shared.

    Args:
        baseline: A `Hazard` that reads no covariates.
    """

    def bind(self, data: Data) -> Form:
        return self.baseline.form_of(ProportionalForm, data, data.names)

    @property
    def title(self) -> str:
        return f"Proportional hazards ({self.baseline.title})"


class AcceleratedTime(_Regression):
    """α(s e^−η, θ) e^−η with η = βᵗz + offset. A positive β lengthens life.

    A start-stop row has the hazard of someone who had that row's covariates from time 0.

    Args:
        baseline: A `Hazard` that reads no covariates, and has no jumps.
    """

    def bind(self, data: Data) -> Form:
        return self.baseline.form_of(AcceleratedForm, data, data.names, exact=True)

    @property
    def title(self) -> str:
        return f"Accelerated time ({self.baseline.title})"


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
