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
    """A question about histories.

    Attributes:
        transitions: The model's.
        given: The time at which the histories start.
        at: The times of interest.
        moves: The numbers of the two states of each transition.
        origins: The states to start from.
        states: How many there are.
        quantity: One of `HISTORY_QUANTITIES`.
    """

    transitions: tuple[Transition, ...]
    given: Array
    at: Array
    moves: tuple[tuple[int, int], ...] = static()
    origins: tuple[int, ...] = static()
    states: int = static()
    quantity: str = static()

    @property
    def start(self) -> np.ndarray:
        """The probabilities at the start, as (origins, states)."""
        return np.eye(self.states)[list(self.origins)]

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Which state each move leaves, and which it enters, as (moves, states)."""
        leaves, enters = np.eye(self.states)[np.array(self.moves).T]
        return leaves, enters
