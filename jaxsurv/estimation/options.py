"""The options of `fit` as the user gave them, checked; and the `Problem` that they make."""

import dataclasses

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import padded_rows
from jaxsurv.errors import DataError, ModelError, whole_number
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.grid.grid import TOLERANCE
from jaxsurv.models.model import Model


def check_arguments(model: object, data: object) -> None:
    """Refuse what is not a model and data."""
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


@dataclasses.dataclass(frozen=True)
class Options:
    """See `fit`."""

    horizon: float | None = None
    tolerance: float = TOLERANCE
    max_steps: int = MAX_STEPS

    def __post_init__(self) -> None:
        horizon = np.asarray(1 if self.horizon is None else self.horizon)
        if horizon.shape or horizon.dtype.kind not in "iuf" or not horizon > 0:
            raise DataError(f"horizon must be one positive time, or None, not {self.horizon!r}.")
        if not 1e-14 <= self.tolerance <= 1e-2:
            raise ValueError(f"tolerance must lie between 1e-14 and 1e-2, not {self.tolerance!r}.")
        whole_number("max_steps", self.max_steps, 1, 2**31 - 1)

    def problem(self, model: Model, data: Data) -> Problem:
        """What `fit` maximises."""
        rows = padded_rows(data, None if self.horizon is None else float(self.horizon))
        if not rows.event.any():
            cause = "Check the coding of event"
            if data.event.any():
                cause = "Those there are have a weight of 0" + " or lie beyond the horizon" * (
                    self.horizon is not None
                )
            raise DataError(f"The data have no events, so no hazard can be estimated. {cause}.")
        return Problem(
            model._bind(data), rows, tolerance=float(self.tolerance), max_steps=int(self.max_steps)
        )
