"""`TimeWeight`: the W_n(s) of (5.1) as the user states it, and as the likelihoods take it."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.persons import warn_if_guessed
from jaxsurv.forms.form import Form
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, float_type
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.traced import Traced


def takes_two(what: str, function: Callable[..., Any], second: str) -> bool:
    """Whether a function of s needs a second argument."""
    try:
        inspect.signature(function).bind("s")
    except TypeError:
        user_functions.check_signature(what, function, ("s", second))
        return True
    except ValueError:
        pass
    return False


@dataclasses.dataclass(frozen=True, repr=False)
class TimeWeight:
    """A product of weights on time. Make one with `time_weights`, and multiply several with `*`."""

    title: str
    functions: tuple[Callable[..., Any], ...] = ()
    estimated: tuple[str, ...] = ()
    breaks: tuple[float, ...] = ()
    # For each factor, the name and the arguments of what made it; or None for the user's own function.
    recipe: tuple[Any, ...] = (None,)

    def __mul__(self, other: Any) -> "TimeWeight":
        other = as_time_weight(other)
        parts = (
            self.functions + other.functions,
            self.estimated + other.estimated,
            self.breaks + other.breaks,
            self.recipe + other.recipe,
        )
        return TimeWeight(f"{self.title} × {other.title}", *parts)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<TimeWeight: {self.title}>"


def as_time_weight(weight: Any) -> TimeWeight:
    """From a `TimeWeight` or a plain function."""
    if isinstance(weight, TimeWeight):
        return weight
    if not callable(weight):
        raise ModelError(f"time_weight must come from time_weights, or be a function of s, not {weight!r}.")
    if getattr(weight, "__module__", "") == "jaxsurv.time_weights":
        raise ModelError(f"Call the weight to make it, as in time_weights.{weight.__name__}(...).")
    return TimeWeight("a function", (weight,))


def bind_weight(time_weight: Any, form: Form, data: Data) -> Weight | None:
    """The weight, traced for the parameters of a form."""
    if time_weight is None:
        return None
    weight, parameters = as_time_weight(time_weight), form.parameters
    require_hazard(form, "A time weight")
    if "censoring" in weight.estimated:
        warn_if_guessed(data, "Inverse censoring", after_events=False)
    known = [function for function in weight.functions if not takes_two("A time weight", function, "theta")]
    moving = [function for function in weight.functions if takes_two("A time weight", function, "theta")]

    def product(functions: list[Callable[..., Any]], s: Array, *x: Array) -> Array:
        factors = [user_functions.scalar("The time weight", f, s, *map(parameters.theta, x)) for f in functions]
        # Two negative factors must not pass as a positive weight.
        return math.prod(jax.numpy.where(factor < 0, np.nan, factor) for factor in factors)

    s, x = (jax.ShapeDtypeStruct(shape, float_type()) for shape in ((), (len(parameters.names),)))
    return Weight(
        Traced.of(lambda s: product(known, s), s) if known else None,
        Traced.of(lambda s, x: product(moving, s, x), s, x) if moving else None,
        form.starts[0] if moving else None,
        np.False_,
        np.array(weight.breaks, float),
        weight.estimated,
    )
