"""The options of `fit` as the user gave them, checked; and the `Problem` that they make."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxsurv.data.columns import refuse
from jaxsurv.data.data import NO_TIME_AT_RISK, Data
from jaxsurv.data.rows import events_at_zero, padded_rows
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.forms.form import hazard_size
from jaxsurv.forms.indirect import check_indirect
from jaxsurv.forms.transitions import check_events
from jaxsurv.grid.grid import TOLERANCE
from jaxsurv.likelihoods.fixed import Fixing
from jaxsurv.models.model import Model
from jaxsurv.models.time_weight import bind_weight
from jaxsurv.support.errors import DataError, ModelError, whole_number
from jaxsurv.support.limits import FEWER_ROWS, check_memory
from jaxsurv.support.runtime import Floats, PyTree, float_type, is_traced
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.parameters import Parameters, check_parameter_count
from jaxsurv.tracing.traced import Traced

# The default is Newton's method up to so many parameters in the hazard itself, and so many with all its
# strata and the coefficients.
MOST_FOR_NEWTON, MOST_WITH_EFFECTS = 400, 2000
MAX_FIRST_ORDER_STEPS = 5000
MOST_STARTS = 10_000


def check_arguments(model: object, data: object) -> None:
    """Refuse what is not a model and data."""
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"The first argument must be a model, not its class. Call it, as in {model.__name__}(...).")
    if not isinstance(model, Model):
        raise ModelError(
            f"The first argument must be a model, not {type(model).__name__}. Wrap a function as "
            "Hazard(fn, init), or call a family, as in families.weibull()."
        )
    if not isinstance(data, Data):
        raise DataError(
            f"The second argument must be a Data, not {type(data).__name__}. Use Data(time, event) or "
            "Data.from_frame(frame, time=..., event=...)."
        )
    model.check_data(data)
    if model.needs_times and not is_traced(data) and data.time.ndim == 1 and not data.time.all():
        remedy = f"{NO_TIME_AT_RISK} Cox and the nonparametric curves take them as they are."
        refuse("event", events_at_zero(data.on_host(), data.case_weights > 0), "is at time 0", remedy)


def checked_starts(starts: Any, parameters: Parameters) -> int | list[Floats] | None:
    """A user's `starts`: a number, or a list in free coordinates."""
    if starts is None:
        return None
    if isinstance(starts, list | tuple) or np.ndim(starts) > 0:
        return [parameters.checked_start(theta) for theta in starts]
    if isinstance(starts, Mapping):
        raise ValueError("starts must be a number or a list of starting values. Pass a single one as start=.")
    return whole_number("starts", starts, 1, MOST_STARTS)


def trace_penalty(penalty: Callable[[PyTree], Any] | None, parameters: Parameters) -> Traced | None:
    """A user's penalty as a function of the free coordinates."""
    if penalty is None:
        return None
    user_functions.check_signature("The penalty", penalty, ("theta",))
    x = jax.ShapeDtypeStruct((len(parameters.names),), float_type())
    return Traced.of(lambda x: user_functions.scalar("The penalty", penalty, parameters.theta(x)), x)


@dataclasses.dataclass(frozen=True)
class Options:
    """See `fit`."""

    time_weight: Any = None
    horizon: float | None = None
    penalty: Callable[[PyTree], Any] | None = None
    optimizer: Any = None
    tolerance: float = TOLERANCE
    max_steps: int | None = None
    fixed: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fixed", copy.deepcopy(self.fixed))
        horizon = np.asarray(1 if self.horizon is None else self.horizon)
        if horizon.shape or horizon.dtype.kind not in "iuf" or not horizon > 0:
            raise DataError(f"horizon must be one positive time, or None, not {self.horizon!r}.")
        if not 1e-14 <= self.tolerance <= 1e-2:
            raise ValueError(f"tolerance must lie between 1e-14 and 1e-2, not {self.tolerance!r}.")
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps, 1, 2**31 - 1)
        if self.optimizer not in (None, "newton", "lbfgs") and not hasattr(self.optimizer, "update"):
            raise ValueError(f"optimizer must be 'newton', 'lbfgs' or an optax optimiser, not {self.optimizer!r}.")

    def problem(self, model: Model, data: Data) -> Problem:
        """What `fit` maximises."""
        ends, width = len(data) * (1 + (data.entry is not None)), len(data.names)
        check_memory(f"Fitting {len(data):,} rows with {width:,} covariates", ends * (350 + 45 * width), FEWER_ROWS)
        rows = padded_rows(data, None if self.horizon is None else float(self.horizon))
        if not rows.event.any():
            cause = "Check the coding of event"
            if data.event.any():
                cause = "Those there are have a weight of 0" + " or lie beyond the horizon" * (self.horizon is not None)
            raise DataError(f"The data have no events, so no hazard can be estimated. {cause}.")
        form = model.bind(data)
        check_parameter_count(form.parameters)
        check_events(form, rows)
        check_indirect(form, data, self.time_weight)
        p = len(form.parameters.names)
        few = hazard_size(form) <= MOST_FOR_NEWTON and p <= MOST_WITH_EFFECTS
        optimizer = "newton" if not p else self.optimizer or ("newton" if few else "lbfgs")
        if optimizer == "newton":
            check_memory(f"Newton's method for {p:,} parameters", 100 * p * p, 'Pass optimizer="lbfgs".')
        problem = Problem(
            form,
            rows,
            bind_weight(self.time_weight, form, data),
            trace_penalty(self.penalty, form.parameters),
            fixing=Fixing.of(self.fixed, form.parameters),
            max_steps=int(self.max_steps or (MAX_STEPS if optimizer == "newton" else MAX_FIRST_ORDER_STEPS)),
            optimizer=None if optimizer == "newton" else optimizer,
        )
        return problem.replace(tolerance=max(float(self.tolerance), problem.attainable))

    def __getstate__(self) -> dict[str, Any]:
        # An optax optimiser cannot be pickled, and has done its work.
        return vars(self) | {"optimizer": "lbfgs" if hasattr(self.optimizer, "update") else self.optimizer}
