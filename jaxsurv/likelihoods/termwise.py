"""What the likelihoods that evaluate each subject's own hazard have in common."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol, TypeAlias

import jax

from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.runtime import Array, pytree

LogHazard: TypeAlias = Callable[[Array, Subjects], Array]


class Hazards(Protocol):
    """A pytree that gives every subject's hazard."""

    def log_hazard(self, x: Array, s: Array, subject: Subjects) -> Array:
        """At one time."""


def on_nodes(log_hazard: LogHazard, times: Array, subjects: Subjects) -> Array:
    """For times of shape (subjects, panels, nodes)."""
    return jax.vmap(jax.vmap(jax.vmap(log_hazard, (0, None)), (0, None)))(times, subjects)


@pytree
class Termwise(Likelihood):
    """Σ weight × term, with all rows at once."""

    hazards: Hazards
    rows: Rows

    @abstractmethod
    def terms(self, x: Array) -> Array:
        """Each row's log-likelihood, which is 0 if it is not live."""

    def collapse(self, weights: Array, counts: Array) -> Array:
        return weights

    def value(self, x: Array, totals: Array) -> Array:
        return totals @ self.terms(x)

    def scores(self, x: Array, units: Units) -> Array:
        return self._forward(lambda x: (self.terms(x),), x)[1]
