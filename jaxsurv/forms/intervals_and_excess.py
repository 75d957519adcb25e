"""A parametric form whose events are seen indirectly: within intervals, or mixed with a background hazard."""

import dataclasses

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, Selection
from jaxsurv.forms.form import Effort, Form, Refined
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import DEPTH
from jaxsurv.grid.refine import MOST_ROUNDS, NARROWEST, split
from jaxsurv.likelihoods.excess import ExcessEvents
from jaxsurv.likelihoods.interval_censored import Intervals
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import is_small, quickly_if
from jaxsurv.support.runtime import Array, Floats, namespace, to_host

# So many times the reach of the probes is made four times as long. Beyond that the hazard is taken to be smooth.
MOST_EXTENSIONS = 10


def check_indirect(form: Form, data: Data, time_weight: object) -> None:
    """Refuse the models and options that have no meaning for such data."""
    if data.upper is None and data.background is None:
        return
    intervals = data.upper is not None
    if not isinstance(form, ParametricForm):
        reason = (
            "needs to know in which order the events came"
            if intervals
            else "has no hazard that a background could be added to"
        )
        raise ModelError(
            f"Cox's partial likelihood {reason}. Use a flexible baseline, such as "
            "ProportionalHazards(families.spline())."
        )
    if time_weight is not None:
        raise ModelError(
            "A time weight needs each event's time, which an interval does not give. Leave it out."
            if intervals
            else "A time weight needs the background hazard at all times at risk, but it is known only at each "
            "row's end. Leave it out."
        )


def _known_alive(rows: Rows) -> Rows:
    """The rows up to the last time at which each is known to be free of the event, with the plain events."""
    time = rows.time if rows.lower is None else rows.lower
    plain = rows.event & ~rows.in_interval if rows.background is None else rows.event & False
    return rows.ending_at(time, plain, rows.live)


def indirect_likelihood(form: ParametricForm, rows: Rows, grid: Grid) -> Joint:
    """The form's own likelihood up to the last sign of life, and a term for each kind of indirect event."""
    every, alive = np.arange(len(form.parameters.names)), Selection.whole(_known_alive(rows))
    terms = [Term(form.likelihood(alive.rows, grid), alive, every)]
    if rows.upper is not None:
        chosen = rows.select(rows.in_interval)
        terms.append(Term(Intervals.of(form, chosen.rows, grid.edges), chosen, every))
    if rows.background is not None:
        chosen = rows.select(rows.event & ~rows.in_interval)
        terms.append(Term(ExcessEvents(form, chosen.rows), chosen, every))
    return Joint(tuple(terms))


def is_indirectly_covered(form: Form, rows: Rows, grid: Grid) -> Array:
    """Whether the grid serves these rows. An interval may end past it."""
    covered = form.is_covered(_known_alive(rows), grid)
    if rows.upper is None or rows.lower is None:
        return covered
    end = namespace(rows.upper).minimum(rows.upper, grid.edges[-1])
    return covered & (grid.covers(rows.lower, end) | ~rows.in_interval).all()


@quickly_if(is_small)
def _panel_errors(intervals: Intervals, x: Array, *, panels: int) -> tuple[Array, Array]:
    return intervals.panel_errors(x, panels)


def _for_intervals(form: ParametricForm, x: Floats, rows: Rows, grid: Grid, effort: Effort) -> Grid:
    """The grid, split and extended until every interval's own integral is accurate."""
    assert rows.upper is not None
    for _ in range(MOST_ROUNDS):
        edges, padded = grid.edges, grid.padded_edges()
        errors, tail = to_host(_panel_errors(Intervals.of(form, rows, padded), x, panels=len(padded) - 1))
        errors, beyond = errors[: len(edges) - 1], errors[-1]
        new = [split(edges, errors, np.flatnonzero((errors > effort.tolerance) & (np.diff(np.log(edges)) > NARROWEST)))]
        if beyond > effort.tolerance and edges[-1] < rows.upper.max():
            new.append(np.minimum(edges[-1:] * 4, rows.upper.max()))
        if tail > effort.tolerance and edges[0] > rows.lowest * np.exp(-DEPTH):
            new.append(edges[:1] * np.exp(-6))
        wanted = np.union1d(edges, np.concatenate(new))
        if len(wanted) == len(edges) or len(wanted) > min(effort.most_panels, len(edges) + 512):
            break
        grid = Grid.union([grid, Grid.of(wanted, (), grid.from_zero, error=0.0)])
    return dataclasses.replace(grid, error=np.max([grid.error, errors.max(), beyond, tail]))


@quickly_if(is_small)
def _terms(intervals: Intervals, x: Array) -> Array:
    return intervals.terms(x)


def _reach(form: ParametricForm, x: Floats, rows: Rows, chosen: Rows) -> float:
    """How far the intervals matter: until those that go on have all but surely held their event."""
    assert chosen.upper is not None
    reach = 2 * rows.time[rows.live].max()
    for _ in range(MOST_EXTENSIONS):
        going_on = chosen.live & (chosen.upper > reach)
        if not going_on.any():
            break
        cut = dataclasses.replace(chosen, upper=np.minimum(chosen.upper, reach))
        rough = Grid.between(0, reach, panels=16, breaks=form.known_breaks)
        if not (np.asarray(_terms(Intervals.of(form, cut, rough.edges), x))[going_on] < -1e-11).any():
            break
        reach *= 4
    return reach


def indirect_refined(form: ParametricForm, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
    """`Form.refined`, for the likelihood above."""
    if rows.upper is None or rows.lower is None:
        return form.refined(x, _known_alive(rows), grid, effort)
    # The curves are probed for spikes and jumps over the intervals too.
    alive, chosen = _known_alive(rows), rows.select(rows.in_interval).rows
    spanned = rows.ending_at(np.minimum(rows.upper, _reach(form, x, rows, chosen)), alive.event, rows.live)
    spanned.__dict__["lowest"] = min(spanned.lowest, alive.lowest)
    finer, jumpy, onset = form.refined(x, spanned, grid, effort)
    assert finer is not None
    finer = _for_intervals(form, x, chosen, finer, effort)
    if not form.is_proportional and alive.live.any():
        # Such a form lays its rows on the grid in a way that depends on which rows they are.
        own = form.refined(x, alive, finer, effort._replace(afresh=False)).grid
        assert own is not None
        finer = Grid.union([finer, own])
    return Refined(finer, jumpy, onset)
