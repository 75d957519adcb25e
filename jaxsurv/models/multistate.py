"""`MultiState`: a model for each transition between some states."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.histories import START, check_histories, check_whole_stays, on_own_clock, stays
from jaxsurv.data.persons import person_in_history, who
from jaxsurv.forms.form import Form
from jaxsurv.forms.parameter_layout import join
from jaxsurv.forms.transitions import Transition, TransitionsForm
from jaxsurv.models.model import Model
from jaxsurv.support.arrays import take
from jaxsurv.support.errors import DataError, ModelError, listed, one_of
from jaxsurv.support.runtime import is_traced, namespace

Move: TypeAlias = tuple[Any, Any]


def name_of(move: Move) -> str:
    """What a transition is called in results."""
    return f"{move[0]}->{move[1]}"


def _covariates_of(term: str, data: Data) -> list[str]:
    """The covariates that a term of the formula makes, such as a factor's levels. Any other name stands for itself."""
    if term in data.names or data.encoding is None:
        return [term]
    terms = data.encoding.terms
    return [name for name in data.names if terms.get(name) == term] or [term]


class MultiState(Model):
    """A hazard for each move between states, fitted jointly with the person as the unit: section 7B.

    θ has an entry for each transition, such as `"healthy->ill"`, and then the shared parameters.

    Args:
        transitions: `{(from, to): model}`, with any `Hazard` or regression model. A plain `Hazard` reads no
            covariates. A state may lead to itself.
        clock: `"forward"` runs on through a person's history, and `"reset"` starts again at each entry to a
            state. A dict gives the transitions that differ from `"forward"`.
        shared: Names of parameters, covariates or terms of the formula that have one value in all the transitions
            that have them; or `{name: [(from, to), ...]}`.
        covariates: `{(from, to): names}`, for transitions that read only some of the covariates.

    >>> from jaxsurv import families
    >>> MultiState({("well", "ill"): families.weibull(), ("ill", "dead"): families.exponential()}).states
    ('well', 'ill', 'dead')
    """

    def __init__(
        self,
        transitions: Mapping[Move, Model],
        *,
        clock: str | Mapping[Move, str] = "forward",
        shared: str | Iterable[str] | Mapping[str, Iterable[Move] | None] = (),
        covariates: Mapping[Move, Sequence[str]] | None = None,
    ) -> None:
        if not (
            isinstance(transitions, Mapping)
            and transitions
            and all(isinstance(k, tuple) and len(k) == 2 for k in transitions)
        ):
            raise ModelError("MultiState takes a dict from pairs (from, to) to models, with at least one entry.")
        for move, model in transitions.items():
            if not isinstance(model, Model) or isinstance(model, MultiState):
                raise ModelError(f"{name_of(move)} needs a Hazard or a regression model, not {type(model).__name__}.")
        if len({*map(name_of, transitions)}) < len(transitions):
            raise ModelError("Two transitions have the same name. Give the states labels that differ as text.")
        self.transitions = dict(transitions)
        self.needs_times = any(model.needs_times for model in transitions.values())
        clocks = self._by_move("clock", clock) if isinstance(clock, Mapping) else dict.fromkeys(transitions, clock)
        self._clocks = {move: clocks.get(move, "forward") for move in transitions}
        for each in self._clocks.values():
            one_of("clock", each, ("forward", "reset"), ModelError)
        self._shared: dict[str, list[Move] | None] = dict.fromkeys([shared] if isinstance(shared, str) else shared)
        if isinstance(shared, Mapping):
            self._shared = {
                key: None if moves is None else list(self._by_move("shared", dict.fromkeys(moves)))
                for key, moves in shared.items()
            }
        chosen = self._by_move("covariates", covariates or {})
        self._covariates = {move: [names] if isinstance(names, str) else list(names) for move, names in chosen.items()}

    def _by_move(self, what: str, values: Mapping[Move, Any]) -> dict[Move, Any]:
        if unknown := [move for move in values if move not in self.transitions]:
            raise ModelError(f"{what} names {listed(unknown)}, but the transitions are {listed(self.transitions, 12)}.")
        return dict(values)

    @classmethod
    def competing_risks(cls, causes: Mapping[Any, Model], **options: Any) -> Self:
        """`{cause: model}`: moves from the state `"start"`, for data from `Data.from_causes`."""
        return cls({(START, cause): model for cause, model in causes.items()}, **options)

    @classmethod
    def recurrent(cls, model: Model, *, clock: str = "forward") -> Any:
        """One event that can happen again, for `Data(time, event, entry=..., id=...)`.

        With `clock="reset"` the hazard is a function of the time since the last event.
        """

        def make(own: Model) -> Model:
            return cls({(START, START): own}, clock=clock)

        return model.around(make) if isinstance(model, Model) else make(model)

    @property
    def states(self) -> tuple[Any, ...]:
        """In the order in which they were first written, which is that of predictions."""
        return tuple(dict.fromkeys(state for move in self.transitions for state in move))

    @property
    def moves(self) -> tuple[tuple[int, int], ...]:
        """The numbers of the two states of each transition."""
        return tuple((self.states.index(a), self.states.index(b)) for a, b in self.transitions)

    def _codes(self, data: Data, move: Move) -> tuple[int, int]:
        labels = data.state_labels or self.states
        origin, to = (labels.index(state) if state in labels else -1 for state in move)
        return origin, to

    def check_data(self, data: Data) -> None:
        if data.upper is not None or data.background is not None:
            what = (
                "an interval does not say which moves came in it"
                if data.upper is not None
                else "a background hazard belongs to no one transition"
            )
            raise ModelError(f"MultiState needs exact times and no background: {what}.")
        if data.truncation is not None:
            raise ModelError("Right truncation is on one event, so it has no meaning for a history. Fit one lifetime.")
        if data.state_labels is None and len(self.transitions) > 1:
            raise DataError(
                "MultiState needs each row's states. Make the data with Data.from_transitions or Data.from_causes."
            )
        if data.state_labels is None:
            super().check_data(data)
        if is_traced(data):
            return
        resets = "reset" in self._clocks.values()
        if resets:
            check_whole_stays(data)
        # Data with states or an id were checked when they were made, but rows may have been picked twice since.
        if (resets or data.state_labels is None) and data.cluster_labels is not None:
            check_histories(data)
        if data.state_labels is None or data.origin is None or data.to is None:
            return
        labels, leaving = data.state_labels, {origin for origin, _ in self.transitions}
        for a, b, moved in np.unique(np.stack([data.origin, data.to, data.event]), axis=1).T:
            move, rows = (labels[a], labels[b]), (data.origin == a) & (data.to == b) & (data.event == moved)
            if move[0] not in self.states:
                problem = f"are in the state {move[0]!r}, which the model lacks"
            elif moved and move[0] not in leaving:
                problem = f"move out of {move[0]!r}, which is absorbing in the model"
            elif moved and move not in self.transitions:
                problem = f"move from {move[0]!r} to {move[1]!r}, which the model lacks"
            else:
                continue
            raise DataError(
                f"The data {problem}, for {who(data, rows)}. Its transitions are "
                f"{listed(map(name_of, self.transitions), 12)}. Add that one, correct the rows, or if they are "
                "censored say so with censored=."
            )

    def _columns(self, data: Data, move: Move) -> tuple[int, ...]:
        written = self._covariates.get(move, data.names if self.transitions[move].takes_covariates else ())
        names = [name for term in written for name in _covariates_of(term, data)]
        if unknown := [name for name in names if name not in data.names]:
            raise ModelError(
                f"There is no covariate {listed(map(repr, unknown))}. They are {listed(data.names, 12) or 'none'}."
            )
        return tuple(map(data.names.index, names))

    def _seen_by(self, data: Data, move: Move) -> Data:
        """All rows as one transition sees them, for its knots and starts. Those not at risk have no weight."""
        xp, columns = namespace(data.time), self._columns(data, move)
        z = data.covariates[:, np.array(columns)] if columns and data.covariates is not None else None
        whole = len(columns) == len(data.names)
        names = data.covariate_names if whole else tuple(data.names[j] for j in columns) or None
        own = data.unchecked(covariates=z, covariate_names=names, origin=None, to=None, state_labels=None)
        if data.origin is not None:
            origin, to = self._codes(data, move)
            own = own.unchecked(
                weights=data.case_weights * (data.origin == origin), counts=None, event=data.event * (data.to == to)
            )
        if self._clocks[move] == "reset" and data.entry is not None:
            person = person_in_history(data)
            first = stays(data.entry, data.event != 0, data.origin, data.to, person, data.time > data.entry)
            entry, time = on_own_clock(xp.stack([data.entry, data.time]), take(data.entry, first), ())
            own = own.unchecked(time=time, entry=entry)
        return own

    def adapt(self, data: Data) -> Self:
        adapted = copy.copy(self)
        adapted.transitions = {move: model.adapt(self._seen_by(data, move)) for move, model in self.transitions.items()}
        for move, model in self.transitions.items():
            for key, moves in self._shared.items() if adapted.transitions[move] is not model else ():
                if key in model.hazard_names and (moves is None or move in moves):
                    raise ModelError(
                        f"{key!r} cannot be shared while {name_of(move)} takes its breaks or knots from its own "
                        "events: it would mean something else in each transition. Give the family the times."
                    )
        return self if adapted.transitions == self.transitions else adapted

    def bind(self, data: Data) -> Form:
        if data.covariates is not None and not any(self._columns(data, move) for move in self.transitions):
            raise ModelError(
                f"The data have covariates ({listed(data.names)}) that no transition reads. Use a regression "
                "model for one, or fit to data.without_covariates()."
            )
        forms = {move: model.bind(self._seen_by(data, move)) for move, model in self.transitions.items()}
        if any(form.conditional is not form for form in forms.values()):
            raise ModelError("A frailty belongs to no one transition. Fit it to data.transition(origin, to) instead.")
        shared = {
            name: None if moves is None else [*map(name_of, moves)]
            for key, moves in self._shared.items()
            for name in _covariates_of(key, data)
        }
        parameters, indices = join({name_of(move): form.parameters for move, form in forms.items()}, shared)
        xp, count = (
            namespace(*(form.starts for form in forms.values())),
            max(len(form.starts) for form in forms.values()),
        )
        starts = xp.concatenate([form.starts[np.arange(count) % len(form.starts)] for form in forms.values()], axis=1)
        places = np.concatenate(indices)[:, None] == np.arange(len(parameters.names))
        transitions = tuple(
            Transition(
                form,
                name_of(move),
                tuple(index.tolist()),
                *self._codes(data, move),
                self._columns(data, move),
                self._clocks[move] == "reset",
            )
            for (move, form), index in zip(forms.items(), indices, strict=True)
        )
        return TransitionsForm(starts @ (places / places.sum(axis=0)).astype(starts.dtype), parameters, 0, transitions)

    @property
    def title(self) -> str:
        clocks = set(self._clocks.values())
        return f"Multi-state model (clock {clocks.pop() if len(clocks) == 1 else 'partly reset'})"

    @property
    def recipe(self) -> dict[str, Any]:
        moves = list(self.transitions)
        arguments = {
            "moves": moves,
            "clocks": list(self._clocks.values()),
            "shared": {key: None if own is None else [*map(moves.index, own)] for key, own in self._shared.items()},
            "covariates": [self._covariates.get(move) for move in moves],
        }
        parts = {str(k): model.recipe for k, model in enumerate(self.transitions.values())}
        return {"make": "MultiState", "arguments": arguments, "parts": parts}

    def __repr__(self) -> str:
        return f"MultiState({self.transitions!r})"
