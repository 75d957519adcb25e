"""Other places to start from, when the user's start is hopeless."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.curves import integrand_of
from jaxsurv.support.runtime import Floats

MOST_SEARCHED = 32
DECADES = np.log(10) * np.array([1 / 3, 1, 3, 9])


def wildness(problem: Problem, x: Floats) -> float:
    """How far s·α(s) is from 1 at typical times, in e-folds. That has no unit, and is small at a good start."""
    parts, total = problem.hazards(), 0.0
    for form, index, rows in [part for part in parts if part[2].event.any()] or parts:
        integrand = integrand_of(form, x[index], form.curves(x[index], rows, None))
        events = rows.event_times[:: len(rows.event_times) // 1000 + 1] if rows.event.any() else rows.time
        times = np.append(np.quantile(events, [0.25, 0.5, 0.75]), integrand.highest)
        log_mass = (integrand(times)[0] + np.log(times))[integrand.within(times)]
        total += np.nan_to_num(abs(log_mass), nan=np.inf, posinf=1e300).mean()
    return total


def tamed(problem: Problem, x: Floats) -> Floats:
    """x, with one parameter at a time moved by powers of ten until the hazard has a sensible size."""
    form, own = problem.form, np.flatnonzero(~problem.form.is_effect & ~problem.is_fixed)
    if len(own) > MOST_SEARCHED:
        return x
    best = wildness(problem, x)
    for _ in range(20):
        if best < 3:
            break
        candidates = []
        for j in own:
            for shift in (*DECADES, *-DECADES):
                moved = x.copy()
                moved[j] = x[j] + shift if form.parameters.is_bounded[j] else x[j] * np.exp(shift)
                candidates.append((wildness(problem, moved), abs(shift), moved))
        # Of the moves that do about as well as the best, the shortest.
        least = min(candidate[0] for candidate in candidates)
        if not least < 0.99 * best:
            break
        best, _, x = min((c for c in candidates if c[0] <= least + min(0.5, (best - least) / 4)), key=lambda c: c[1])
    return x


def second_chances(problem: Problem, x: Floats) -> Iterator[Floats]:
    """After a search from x has failed: x tamed; and x read as rates, if the times are far from 1."""
    if (calmer := tamed(problem, x)) is x:
        return
    yield calmer
    unit, parameters = np.median(problem.rows.event_times), problem.form.parameters
    if abs(np.log(unit)) > 3:
        rates = parameters.free(parameters.coef(x) / np.where(problem.form.is_effect, 1, unit))
        yield problem.pinned(np.where(np.isfinite(rates), rates, x))
