"""Other places to start from, when the user's start is hopeless."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.forms.form import Form
from jaxsurv.support.runtime import Floats

MOST_SEARCHED = 32
DECADES = np.log(10) * np.array([1 / 3, 1, 3, 9])


def tamed(form: Form, rows: Rows, x: Floats) -> Floats:
    """x, with one parameter at a time moved by powers of ten until the hazard has a sensible size."""
    own = np.flatnonzero(~form.is_effect)
    if len(own) > MOST_SEARCHED:
        return x
    best = form.wildness(x, rows)
    for _ in range(20):
        if best < 3:
            break
        candidates = []
        for j in own:
            for shift in (*DECADES, *-DECADES):
                moved = x.copy()
                moved[j] = x[j] + shift if form.parameters.is_bounded[j] else x[j] * np.exp(shift)
                candidates.append((form.wildness(moved, rows), abs(shift), moved))
        # Of the moves that do about as well as the best, the shortest.
        least = min(candidate[0] for candidate in candidates)
        if not least < 0.99 * best:
            break
        best, _, x = min((c for c in candidates if c[0] <= least + min(0.5, (best - least) / 4)), key=lambda c: c[1])
    return x


def second_chances(form: Form, rows: Rows, x: Floats) -> Iterator[Floats]:
    """After a search from x has failed: x tamed; and x read as rates, if the times are far from 1."""
    if (calmer := tamed(form, rows, x)) is x:
        return
    yield calmer
    unit, parameters = np.median(rows.event_times), form.parameters
    if abs(np.log(unit)) > 3:
        rates = parameters.free(parameters.coef(x) / np.where(form.is_effect, 1, unit))
        yield np.where(np.isfinite(rates), rates, x)
