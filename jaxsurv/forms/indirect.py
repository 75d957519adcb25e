"""A parametric form whose events are seen indirectly: within intervals, up to a truncation, or with a background."""

import dataclasses

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, Selection
from jaxsurv.forms.form import Effort, Form, Refined, needs_grid
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import DEPTH
from jaxsurv.grid.refine import MOST_ROUNDS, split_until_fine
from jaxsurv.likelihoods.interval_censored import Intervals, ProportionalIntervals
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.likelihoods.lifetime_terms import Events
from jaxsurv.likelihoods.termwise import by_row
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, Floats, namespace

# So many times the reach of the probes is made four times as long. Beyond that the hazard is taken to be smooth.
MOST_EXTENSIONS = 10


# What Cox's model and a time weight lack with each such column.
_REASONS = {
    "upper": ("needs to know in which order the events came", "each event's time, which an interval does not give"),
    "background": (
        "has no hazard that a background could be added to",
        "the background hazard at all times at risk, but it is known only at each row's end",
    ),
    "truncation": (
        "needs everyone at risk, but right truncation leaves some out",
        "everyone at risk, but right truncation leaves some out",
    ),
}


def check_indirect(form: Form, data: Data, time_weight: object) -> None:
    """Refuse the models and options that have no meaning for such data."""
    for for_cox, for_weight in (_REASONS[column] for column in data.given(*_REASONS)):
        require_hazard(form, "A fit to intervals, or with a background or right truncation,")
        if not needs_grid(form):
            raise ModelError(
                f"Cox's partial likelihood {for_cox}. Use a flexible baseline, such as "
                "ProportionalHazards(families.spline())."
            )
        if time_weight is not None:
            raise ModelError(f"A time weight needs {for_weight}. Leave it out.")
    if data.truncation is not None and data.background is not None:
        raise ModelError(f"Right truncation needs {_REASONS['background'][1]}. Leave one of them out.")


def _known_alive(rows: Rows) -> Rows:
    """The rows up to the last time at which each is known to be free of the event, with the plain events."""
    time = rows.time if rows.lower is None else rows.lower
    plain = rows.event & ~rows.in_interval if rows.background is None else rows.event & False
    return dataclasses.replace(rows, background=None).ending_at(time, plain, rows.live)


def _stretches(rows: Rows) -> list[tuple[Selection, int]]:
    """Rows whose event is known to lie in (lower, upper], and the sign of that chance in the log-likelihood."""
    found = [] if rows.upper is None else [(rows.select(rows.in_interval), 1)]
    if rows.truncation is not None:
        xp, limited = namespace(rows.time), rows.live & (rows.truncation < np.inf)
        upper = xp.where(limited, rows.truncation, rows.time)
        # A censored row's event is still to come by its truncation. All is given that it comes after the entry.
        for lower, chosen, sign in ((rows.time, limited & ~rows.event, 1), (rows.start, limited, -1)):
            if xp is not np or chosen.any():
                found.append((dataclasses.replace(rows, lower=lower, upper=upper).select(chosen), sign))
    return found


def _intervals(form: ParametricForm, rows: Rows, edges: Array) -> Intervals:
    plain = Intervals.of(form, rows, edges)
    return ProportionalIntervals.like(plain, edges) if form.is_proportional and not plain.wide else plain


def indirect_likelihood(form: ParametricForm, rows: Rows, grid: Grid) -> Joint:
    """The form's own likelihood up to the last sign of life, and a term for each kind of indirect event."""
    alive = Selection.whole(_known_alive(rows))
    terms = [Term(form.likelihood(alive.rows, grid), alive)]
    for chosen, sign in _stretches(rows):
        terms.append(Term(dataclasses.replace(_intervals(form, chosen.rows, grid.edges), sign=sign), chosen))
    if rows.background is not None:
        chosen = rows.select(rows.event & ~rows.in_interval)
        terms.append(Term(Events(form, chosen.rows, *by_row(chosen.rows, 1)), chosen))
    return Joint(tuple(terms))


def is_covered(rows: Rows, grid: Grid) -> Array:
    """Whether all times at risk lie on the grid. An interval may end past it."""
    alive = _known_alive(rows) if rows.is_indirect else rows
    covered = (grid.covers(alive.start, alive.time) | ~alive.live).all()
    if rows.upper is None or rows.lower is None:
        return covered
    end = namespace(rows.upper).minimum(rows.upper, grid.edges[-1])
    return covered & (grid.covers(rows.lower, end) | ~rows.in_interval).all()


def _for_intervals(form: ParametricForm, x: Floats, rows: Rows, grid: Grid, effort: Effort) -> Grid:
    """The grid, split and extended until every interval's own integral is accurate."""
    assert rows.upper is not None
    edges, found = grid.edges, [np.zeros(1)]

    def errors_on(edges: Floats) -> Floats:
        padded = Grid.of(edges, (), False).padded_edges()
        found[0] = _intervals(form, rows, padded).survey(x, panels=len(padded) - 1)[1]
        return found[0]

    for _ in range(MOST_ROUNDS):
        most, floor = min(effort.most_panels, len(edges) + 1024), rows.lowest * np.exp(-DEPTH)
        edges = split_until_fine(errors_on, edges, most, effort.tolerance, floor)
        if found[0][-1] <= effort.tolerance or edges[-1] >= rows.upper.max() or len(edges) >= most:
            break
        edges = np.append(edges, min(4 * edges[-1], rows.upper.max()))
    return Grid.union([grid, Grid.of(edges, (), grid.from_zero, error=found[0].max())])


def _reach(form: ParametricForm, x: Floats, rows: Rows, chosen: Rows) -> float:
    """How far the intervals matter: until those that go on have all but surely held their event."""
    assert chosen.upper is not None
    reach = 2 * rows.time[rows.live].max()
    for _ in range(MOST_EXTENSIONS):
        going_on = chosen.live & (chosen.upper > reach)
        if not going_on.any():
            break
        cut = dataclasses.replace(chosen, upper=np.minimum(chosen.upper, reach))
        rough = Grid.between(0, reach, panels=16, breaks=form.baselines.breaks)
        if not (Intervals.of(form, cut, rough.edges).survey(x, panels=1)[0][going_on] < -1e-11).any():
            break
        reach *= 4
    return reach


def indirect_refined(form: ParametricForm, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
    """`Form.refined`, for the likelihood above."""
    alive, stretches = _known_alive(rows), [chosen for chosen, _ in _stretches(rows)]
    if not stretches:
        return form.refined(x, alive, grid, effort)
    # The curves are probed for spikes and jumps over the intervals too.
    ends = (rows.time if rows.lower is None else rows.lower).copy()
    for chosen in stretches:
        reached = np.minimum(np.asarray(chosen.rows.upper), _reach(form, x, rows, chosen.rows))
        np.maximum.at(ends, chosen.row, reached * chosen.real)
    spanned = dataclasses.replace(rows, lower=rows.time if rows.lower is None else rows.lower)
    finer, jumpy, moving = form.refined(x, spanned.ending_at(ends, alive.event, rows.live), grid, effort)
    assert finer is not None
    for chosen in stretches:
        finer = _for_intervals(form, x, chosen.rows, finer, effort)
    if (not form.is_proportional or rows.truncation is not None) and alive.live.any():
        # The grid must suit these rows' own events, and in some forms how they lie on it depends on which they are.
        own = form.refined(x, alive, finer, effort._replace(afresh=False)).grid
        assert own is not None
        finer = Grid.union([finer, own])
    return Refined(finer, jumpy, moving)
