"""A rough likelihood that is quick to climb, for finding out where the maxima lie.

A sample of the rows stands for all, and each row's integral is taken from a few points. It needs no grid, and only the
table that the fit has compiled already. Truncation, time weights and any frailty are left out.
"""

from collections.abc import Callable

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.likelihoods.lifetime_terms import Events
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.likelihoods.penalised import Penalised
from jaxsurv.likelihoods.termwise import Terms
from jaxsurv.support.runtime import Array, Floats, namespace, pytree

# Events say more than censored rows do, so more of them are kept.
MOST_EVENTS = 480
MOST_CENSORED = 200
# How often a step evaluates the hazard, unless the rows are so few that each has the most points.
SITES = 2048
MOST_POINTS = 12
# Its multiples spread evenly over (0, 1), so each row's points fall between those of the rows before it.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@pytree
class _Sketched(Events):
    """δ log α − Σ α ds over a row's points. The items are their times, and the lengths ds that they stand for."""

    def terms(self, x: Array, rows: Rows, items: tuple[Array, Array]) -> Array:  # type: ignore[override]
        times, lengths = items
        hazards = namespace(x).exp(self.hazards.log_hazard(x, times, rows.subjects))
        return super().terms(x, rows, None) - (hazards * lengths).sum(axis=1)


def _spread_over_time(rows: Rows, chosen: np.ndarray, most: int) -> tuple[np.ndarray, Floats]:
    """At most so many of the chosen rows, and the case weights with which they stand for all of those."""
    index = np.flatnonzero(chosen)
    if len(index) <= most:
        return index, rows.units.case_weights[index]
    index = index[np.argsort(rows.time[index], kind="stable")]
    reached = np.cumsum(rows.units.case_weights[index])
    step = reached[-1] / most
    return index[np.searchsorted(reached, (np.arange(most) + 0.5) * step)], np.full(most, step)


def _sketched(form: ParametricForm, rows: Rows) -> tuple[_Sketched, Floats]:
    """With the weights of its terms."""
    events = _spread_over_time(rows, rows.event, MOST_EVENTS)
    censored = _spread_over_time(rows, rows.live & ~rows.event, MOST_CENSORED)
    index, weights = (np.concatenate(both) for both in zip(events, censored, strict=True))

    count = min(SITES // len(index) - 1, MOST_POINTS)
    offsets = 0.01 + 0.98 * (np.arange(len(index)) * GOLDEN_RATIO % 1)
    u = (np.arange(count) + offsets[:, None]) / count
    # Even in √s, as a hazard may be infinite at 0.
    first = np.sqrt(rows.start[index, None])
    last = np.sqrt(rows.time[index, None])
    roots = first + (last - first) * u
    lengths = 2 * roots * (last - first) / count

    block = Terms(index[None], np.ones((1, len(index)), bool), (roots[None] ** 2, lengths[None]))
    return _Sketched(form, rows, block, len(index) * (count + 1)), weights[None]


def sketch_of(problem: Problem) -> tuple[Callable[[Floats], Local], np.ndarray]:
    """The rough log-likelihood, and which parameters it has."""
    terms = []
    totals = []
    included = np.zeros(len(problem.form.parameters.names), bool)
    for form, places, rows in problem.hazards():
        if rows.event.any():
            likelihood, weights = _sketched(form, rows)
            terms.append(Term(likelihood, None, tuple(places.tolist())))
            totals.append(weights)
            included[places] = True
    whole: Likelihood = Joint(tuple(terms))
    if problem.penalty is not None:
        whole = Penalised(whole, problem.penalty, problem.form.parameters)
    return lambda x: whole.local(x, totals), included
