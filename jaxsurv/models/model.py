"""What every kind of model provides to the rest of the library."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.forms.form import Form
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import PyTree


class Model(ABC):
    """What a user passes to `fit`. Only `start` is public: the other members are how the library talks to it."""

    takes_covariates = True
    # Whether more than the order of the times matters.
    needs_times = True

    def start(self, data: Data) -> PyTree:
        """Starting values for these data, shaped like the `theta` of a fit to them."""
        with np.errstate(all="ignore"):
            form = self.adapt(data).bind(data)
        return form.parameters.unflatten(form.parameters.coef(form.starts[0]))

    def check_data(self, data: Data) -> None:
        """Refuse data of a kind that the model is not for."""
        if data.state_labels is not None:
            raise ModelError(
                "These data follow people between states. Fit a MultiState, or fit this model to "
                "data.transition(origin, to)."
            )
        if data.is_abridged and self.needs_times:
            raise ModelError(
                "These Fine and Gray rows have weights that are right only at the events, and this model integrates "
                "between them. Make them with subdistribution(cause, exact=True)."
            )

    @abstractmethod
    def bind(self, data: Data) -> Form:
        """The model for the columns of these data, traced in the current precision."""

    @property
    @abstractmethod
    def title(self) -> str:
        """What a summary calls the model."""

    @property
    def recipe(self) -> dict[str, Any]:
        """How to make the model again, as JSON: a public function, its `arguments` and its `parts`; or None."""
        return {"make": None}

    @property
    def kind(self) -> str:
        """The form of the model, by a name that is the same for a family and for a hazard written by hand."""
        return type(self).__name__

    @property
    def hazard_names(self) -> Collection[str]:
        """The names of its hazard's own parameters."""
        return ()

    def around(self, make: Callable[["Model"], "Model"]) -> "Model":
        """`make(self)`, with anything that belongs to a whole person kept outside."""
        return make(self)

    def adapt(self, data: Data) -> "Model":
        """The model with any structure that it takes from the data, such as knots, fixed."""
        return self
