"""The way in: from a fit and a question to a request, and to an answer by the delta method."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.transitions import TransitionsForm
from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.fitted import Fitted
from jaxsurv.inference.short_intervals import checked_kind
from jaxsurv.models.multistate import MultiState, name_of
from jaxsurv.models.regression import Cox
from jaxsurv.prediction.basis import Basis
from jaxsurv.prediction.chain import HISTORY_QUANTITIES, Chain
from jaxsurv.prediction.lifetime import lifetime_request, step_quantiles
from jaxsurv.prediction.markov import BLOCK, markov_forecast
from jaxsurv.prediction.paths import MOST_STAYS, path_forecast
from jaxsurv.prediction.question import Question
from jaxsurv.prediction.request import Part, Request, Side
from jaxsurv.prediction.step_chain import StepChain, chain_basis
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import capacity, pad
from jaxsurv.support.derived import Derived, critical_value, widening
from jaxsurv.support.errors import DataError, ModelError, listed, one_of, whole_number
from jaxsurv.support.runtime import Array, Floats

PATHS = 100_000


def origins_of(model: MultiState, question: Question) -> tuple[int, ...]:
    """The numbers of the states that the histories start in."""
    if question.origin is None:
        return tuple(range(len(model.states))) if question.quantity == "transition_probability" else (0,)
    if question.origin not in model.states:
        raise DataError(f"There is no state {question.origin!r}. The states are {listed(map(repr, model.states), 12)}.")
    return (model.states.index(question.origin),)


def history_request(fit: Fitted, model: MultiState, question: Question) -> Request:
    """What `predict` computes for a `MultiState`."""
    quantity, form, states = question.quantity, fit.form, model.states
    assert isinstance(form, TransitionsForm)
    one_of("quantity", quantity, HISTORY_QUANTITIES)
    stepped = [not needs_grid(move.form) for move in form.transitions]
    if any(stepped) and (not all(stepped) or any(move.resets for move in form.transitions)):
        raise ModelError(
            "Predictions with Cox need it in every transition, and a clock that runs on. Otherwise use "
            "ProportionalHazards(families.spline()) in its place, or aalen_johansen."
        )
    if np.ndim(question.given):
        raise DataError("given must be one time: that at which the histories start.")
    whole, origins = quantity == "transition_probability" and question.origin is None, origins_of(model, question)
    values = question.values()
    flat, audience = values.ravel(), question.audience(fit, values.size * len(states) * len(origins))
    audience = audience.without_repeats()
    given, at = audience.sides[0].given[0], pad(flat, capacity("at", len(flat), spare=4), flat[-1])
    chain = Chain(form.transitions, given, at, model.moves, origins, len(states), quantity)
    simulated = any(move.resets for move in form.transitions)

    basis = chain_basis(fit, chain, audience) if any(stepped) else Basis(fit)

    def side(people: People) -> Side:
        if any(stepped):
            return lambda point, margin: StepChain(chain, basis.reader, people)
        if not simulated:
            return functools.partial(markov_forecast, chain, people, audience.pooled)
        paths = whole_number("paths", PATHS if question.paths is None else question.paths, 100, MOST_STAYS)
        return functools.partial(path_forecast, chain, people, paths, whole_number("seed", question.seed, 0))

    events = quantity == "expected_events"
    columns = np.fromiter(map(name_of, model.transitions) if events else states, object)
    ceiling = np.maximum(flat - given, 0)[:, None, None] if quantity == "time_in_state" else np.inf if events else 1.0
    parts = [
        Part([*map(side, sides)], (count, len(flat), len(origins), len(columns)), 0.0, ceiling)
        for sides, count in audience.parts(1 if simulated or any(stepped) else BLOCK)
    ]
    last = (len(states),) * whole + (len(columns),)
    labels = {name: label.reshape(-1, *[1] * (values.ndim + len(last))) for name, label in audience.labels.items()}
    labels["time"] = values.reshape(values.shape + (1,) * len(last))
    labels |= {"from": columns[:, None], "to": columns} if whole else {"transition" if events else "state": columns}
    contrast = None if question.versus is None else question.contrast
    return Request(basis, parts, contrast, audience.shape + values.shape + last, labels, question.shows(fit))


def linear_predictor(fit: Fitted, question: Question) -> tuple[Floats, Floats, Callable[..., Derived]]:
    """βᵗz + offset as a matrix and a constant, and what makes the result from its flat figures."""
    if not fit.form.conditional.effects:
        raise ModelError("Only a regression of one lifetime has a linear predictor. Ask for a hazard or for survival.")
    if question.at is not None or question.given is not None or question.contrast != "difference":
        raise ValueError('"linear_predictor" takes only rows: pass them as covariates=.')
    # It is the same in every stratum, so none need be named.
    strata = fit.data.strata_labels[0] if question.strata is None and fit.data.strata_labels else question.strata
    audience, origin = dataclasses.replace(question, strata=strata).audience(fit, 1), fit.problem.origin
    both: Array = 0
    for sign, people in zip((1, -1), audience.sides, strict=False):
        own = people.subjects
        rows = np.column_stack(
            [own.z + (0 if origin is None else origin), 0 * people.given if own.offset is None else own.offset]
        )
        both = both + sign * (np.average(rows, 0, people.weight, keepdims=True) if audience.pooled else rows)
    labels = {name: label for name, label in audience.labels.items() if name == "row"}

    def result(*figures: Floats) -> Derived:
        value, se, lower, upper = (figure.reshape(audience.shape)[()] for figure in figures)
        return Derived(value, se, lower, upper, labels, shows=question.shows(fit))

    return both[:, :-1] @ np.eye(len(fit.x))[fit.form.is_effect], both[:, -1], result


def as_incidence(fit: Fitted, question: Question, answer: Callable[[Question], Derived]) -> Derived:
    """The answer to a question, where for one lifetime the cumulative incidence is one less survival."""
    if question.quantity != "cumulative_incidence" or isinstance(fit.model, MultiState):
        return answer(question)
    if question.contrast != "difference":
        raise ValueError("The cumulative incidence of one lifetime has differences only. Leave contrast out.")
    S, top = answer(dataclasses.replace(question, quantity="survival")), 1 if question.versus is None else 0
    error = None if S.monte_carlo_error is None else S.monte_carlo_error[..., ::-1]
    return Derived(top - S.value, S.se, top - S.upper, top - S.lower, S.labels, error, question.shows(fit))


def request_for(fit: Fitted, question: Question) -> Request:
    """What is to be computed."""
    fit.require_errors("predict")
    require_hazard(fit.form, "A prediction")
    if isinstance(fit.model, MultiState):
        return history_request(fit, fit.model, question)
    if question.origin is not None or question.paths is not None:
        raise ValueError("origin and paths are for a MultiState. Leave them out.")
    return lifetime_request(fit, question)


def predict(fit: Fitted, question: Question, level: float, kind: str | None) -> Derived:
    """See `Fit.predict`."""
    fit.require_errors("predict")
    critical_value(level), fit.free_cov("robust" if kind is None else kind)
    if question.quantity == "quantile" and isinstance(fit.model, Cox):
        return step_quantiles(fit, question, level, checked_kind(fit, kind))
    if question.quantity == "linear_predictor":
        rows, offset, result = linear_predictor(fit, question)
        kind, value = checked_kind(fit, kind, rows, ["the prediction"]), rows @ fit.x + offset
        se = np.where(fit.runs_away(rows), np.inf, delta_se(rows, fit.free_cov(kind)))
        half = critical_value(level) * se * widening(level, fit.df(rows, kind))
        return result(value, se, value - half, value + half)
    return as_incidence(fit, question, lambda question: request_for(fit, question).by_delta_method(level, kind))
