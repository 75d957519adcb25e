"""A way past the parameters at which a hazard turns negative, where Newton's steps keep running into them.

The barrier is μ Σ log α over some times in each row, as if each had a small part of an event. It keeps the hazard
positive there. As μ falls, the maximum of the sum comes to the highest point at which the hazard is nowhere negative.
"""

import dataclasses

import numpy as np

from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.newton import newton
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.likelihoods.lifetime_terms import Events
from jaxsurv.likelihoods.likelihood import Local, evaluator
from jaxsurv.likelihoods.termwise import by_row
from jaxsurv.support.runtime import Floats

# How far through its time at risk each row is guarded. The last is its end.
SHARES = (0.3, 0.7, 1.0)
# μ, from that of a tenth of an event at each point.
WEIGHTS = 10.0 ** -np.arange(1, 9)
STEPS_AT_EACH = 40


def along_the_barrier(estimate: Estimate, start: Floats) -> list[Floats]:
    """That path, from a start at which the hazard is positive, on the estimate's grid."""
    problem = estimate.problem
    terms = []
    totals = []
    for form, places, rows in problem.hazards():
        for share in SHARES:
            time = rows.start + share * (rows.time - rows.start)
            guarded = dataclasses.replace(rows, time=time, event=rows.live, background=None)
            terms.append(Term(Events(form, guarded, *by_row(guarded, 1)), None, tuple(places.tolist())))
            totals.append(terms[-1].likelihood.collapse(rows.units))
    barrier = Joint(tuple(terms))
    likelihood = evaluator(estimate.likelihood, problem.rows.units)
    moves = ~problem.is_fixed

    path = [start]
    for weight in WEIGHTS:

        def both(x: Floats, weight: float = weight) -> Local:
            own = likelihood(x)
            guard = barrier.local(problem.pinned(x), totals)
            gradient = own.gradient + weight * guard.gradient * moves
            curvature = own.curvature + weight * guard.curvature * np.outer(moves, moves)
            return Local(own.value + weight * guard.value, gradient, curvature, own.error)

        settings = problem.settings(start, can_refine=False)._replace(max_steps=np.int32(STEPS_AT_EACH))
        path.append(newton(both, path[-1], settings).x)
    return path[1:]
