"""`Chain`: the states and moves of a multi-state fit, and the quantities that follow from counting moves."""

import numpy as np

from jaxsurv.forms.transitions import Transition
from jaxsurv.support.runtime import Array, pytree, static

HISTORY_QUANTITIES = (
    "occupation",
    "transition_probability",
    "cumulative_incidence",
    "time_in_state",
    "expected_events",
)


@pytree
class Chain:
    """A question about histories."""

    transitions: tuple[Transition, ...]  # the model's
    given: Array  # the time at which the histories start
    at: Array  # the times of interest
    moves: tuple[tuple[int, int], ...] = static()  # the numbers of the two states of each transition
    origins: tuple[int, ...] = static()  # the states to start from
    states: int = static()  # how many there are
    quantity: str = static()  # one of `HISTORY_QUANTITIES`

    @property
    def start(self) -> np.ndarray:
        """The probabilities at the start, as (origins, states)."""
        return np.eye(self.states)[list(self.origins)]

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Which state each move leaves, and which it enters, as (moves, states)."""
        leaves, enters = np.eye(self.states)[np.array(self.moves).T]
        return leaves, enters
