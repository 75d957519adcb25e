"""Refusing a model that is only a likelihood, where its hazard would be needed."""

from jaxsurv.forms.form import Form
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.forms.transitions import Transition
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import nodes_of


def require_hazard(form: Form, what: str) -> None:
    """Refuse a form that has neither a hazard function nor a step baseline, in any of its transitions."""
    for part in [move.form for move in nodes_of(form, Transition)] or [form.conditional]:
        if not isinstance(part, ParametricForm | CoxForm):
            raise ModelError(
                f"{what} needs the model's hazard, but {type(part).__name__} gives only a likelihood. Write the model "
                "as a Hazard, or derive its form from ParametricForm."
            )
