"""`Frailty`: a random factor on the hazard."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxsurv.data.columns import refuse
from jaxsurv.data.data import Data
from jaxsurv.data.histories import START
from jaxsurv.data.persons import known_persons, persons_of, warn_if_guessed
from jaxsurv.forms.form import Form
from jaxsurv.forms.frail import FrailForm
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.parameter_layout import lay_out
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.transitions import TransitionsForm
from jaxsurv.likelihoods.frailty_laws import LAWS
from jaxsurv.models.model import Model
from jaxsurv.models.multistate import MultiState
from jaxsurv.support.arrays import max_by
from jaxsurv.support.errors import ModelError, one_of, warn, which_rows
from jaxsurv.support.runtime import is_traced, namespace


def _warn_of_doubtful_entries(data: Data) -> None:
    """Without an id, say where a row may or may not be the start of a life, on which the frailty is conditional."""
    persons = persons_of(data)
    if persons is None:
        return
    warn_if_guessed(data, "The frailty")
    if (known := known_persons(data)) is None or known.known is not data.cluster:
        return
    # No rows overlap, so each cluster may be one person, or lives that follow each other.
    present = 1.0 * (data.time > data.entry) * (data.case_weights > 0)
    starts_a_life = persons.first_entries(data.entry, data.time, present) > 0
    if (after_gap := starts_a_life & (known.first_entries(data.entry, data.time, present) == 0)).any():
        warn(
            f"The frailty takes {which_rows(after_gap)} as new lives with delayed entry, since they start some time "
            "after the row before them in their cluster. If that is a gap in one person's follow-up, pass the person "
            "as id=. If they are new lives, pass continued=False.",
            UserWarning,
        )


class Frailty(Model):
    """A factor on the hazard with mean 1, which a cluster shares. Without clusters each row has its own.

    It adds the factor's variance, `frailty_variance`. With delayed entry it is conditional on survival to the entries.

    Args:
        model: A parametric model; or `MultiState.recurrent` of one, for people whose events recur, so
            that a late start says nothing of the frailty.
        law: `"gamma"` or `"lognormal"`.
        continued: For data without an `id`: a row that starts when another of its cluster ends continues that one,
            and is no delayed entry. Pass False if each row that was given is a life of its own.
    """

    def __init__(self, model: Model, law: str = "gamma", *, continued: bool = True) -> None:
        one_of("law", law, LAWS, ModelError)
        self.model, self.law, self._continued = model, law, bool(continued)
        if isinstance(model, MultiState) and list(model.transitions) != [(START, START)]:
            raise ModelError("Frailty is for one kind of event. Fit it to data.transition(origin, to) for each move.")
        if not isinstance(self._lifetime, Model) or isinstance(self._lifetime, Frailty):
            raise ModelError(f"Frailty takes a Hazard or a regression model, not {type(model).__name__}.")
        if not self._lifetime.needs_times:
            raise ModelError(
                "Cox's partial likelihood has no baseline to integrate a frailty over. Use "
                "ProportionalHazards(families.spline()), or for errors that allow for clusters, Cox with cluster=."
            )

    @property
    def _lifetime(self) -> Model:
        return self.model.transitions[START, START] if isinstance(self.model, MultiState) else self.model

    def around(self, make: Callable[[Model], Model]) -> Self:
        return type(self)(make(self.model), self.law, continued=self._continued)

    def check_data(self, data: Data) -> None:
        self._lifetime.check_data(data)
        self.model.check_data(data)
        if data.upper is not None or data.background is not None or data.truncation is not None:
            raise ModelError(
                "A frailty is integrated out of exact or right-censored times, without a background or right "
                "truncation. Fit the model without it: with cluster=, its errors still allow for the clusters."
            )
        if data.cluster is not None and data.weights is not None and not is_traced(data):
            weights, cluster = np.asarray(data.weights), np.asarray(data.cluster)
            differs = (weights > 0) & (weights < max_by(weights, cluster, cluster.max() + 1)[cluster] * (1 - 1e-9))
            remedy = "A cluster is one term of the likelihood: give its rows one weight."
            refuse("weights", differs, "differs from the rest of the cluster", remedy)
        if self._continued and not isinstance(self.model, MultiState) and data.id is None and not is_traced(data):
            _warn_of_doubtful_entries(data.on_host())

    def adapt(self, data: Data) -> Self:
        adapted = copy.copy(self)
        adapted.model = self.model.adapt(data)
        return self if adapted.model is self.model else adapted

    def bind(self, data: Data) -> Form:
        inner, entries, resets = self.model.bind(data), "fresh" if self._continued else "all", False
        require_hazard(inner, "A frailty")
        if isinstance(inner, TransitionsForm):
            (move,) = inner.transitions
            if move.columns != tuple(range(len(data.names))):
                raise ModelError("Under a frailty the recurrent event reads all the covariates. Leave out the others.")
            inner, entries, resets = move.form, "none", move.resets
        assert isinstance(inner, ParametricForm)
        parameters = lay_out(inner.parameters, None, ("frailty_variance",))[0].bounded(
            [len(inner.parameters.names)], None
        )
        starts = namespace(inner.starts).pad(inner.starts, ((0, 0), (0, 1)), constant_values=-1)
        return FrailForm(starts, parameters, 0, inner, LAWS[self.law], entries, resets)

    @property
    def title(self) -> str:
        return f"{self._lifetime.title} with {self.law.replace('logn', 'log-n')} frailty"

    @property
    def recipe(self) -> dict[str, Any]:
        arguments = {"law": self.law, "continued": self._continued}
        return {"make": "Frailty", "arguments": arguments, "parts": {"model": self.model.recipe}}

    def __repr__(self) -> str:
        return f"Frailty({self.model!r}, {self.law!r})"
