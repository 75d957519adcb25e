"""Looking for other maxima than the one that a fit has reached, from seeded starts on a thinned problem."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.newton import TRUSTED_ERROR, Result, newton_among
from jaxsurv.estimation.problem import MAX_STEPS, Problem
from jaxsurv.estimation.sketch import GOLDEN_RATIO, MOST_EVENTS, sketch_of
from jaxsurv.estimation.status import Status
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.likelihoods.collapsed import is_collapsed
from jaxsurv.likelihoods.likelihood import Local, evaluator
from jaxsurv.support import jets
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Floats
from jaxsurv.threads import FEWEST_ROWS, one_blas_thread

# With the fit's own. On the problems of benchmarks/starts.py, more find little more.
DEFAULT_STARTS = 7
SEED = 1991
# Beyond so many parameters, as with many strata, a thinned problem says too little of each.
MOST_PARAMETERS = 48
# Up to so many rows, a likelihood on the shared grid is as quick as a sketch of it.
FEW_ROWS = 4096
# A start's leading parameter lies about so many natural steps out, and the others up to one.
REACH = 2.5
ADAPTING_STEPS = 5
MOST_STEPS = 40
# Two points within so many standard errors of each other belong to one maximum. Kinks make maxima of their own.
SAME_MAXIMUM = 0.1
SAME_AMONG_KINKS = 3.0
# Within so many, a point leads to a maximum if a step with its curvature leaves less than this share of the distance.
WITHIN_REACH = 8.0
CONTRACTION = 0.25
# A maximum that lies this much lower, for each event of the thinned problem, is not worth a pass over all the rows.
FAR_BELOW = 0.05
# What is left of Dψ after a regression on ψ is rounding if it is below this share of ψψᵗ.
FLAT = 1e-7


class Start(NamedTuple):
    """A point to climb from, and any parameter that is held at first, so that the others adapt to it."""

    x: Floats
    leader: int | None = None


class Candidate(NamedTuple):
    """Where a start has led, and the log-likelihood of all the rows there, on the fit's own grid.

    That is NaN for a hazard with bends, which the grid of another point cannot integrate.
    """

    x: Floats
    loglik: float
    is_maximum: bool


def _is_log_linear(form: ParametricForm, x: Floats, rows: Rows) -> bool:
    """Whether log α is linear in the parameters, or would be if they were written in another way, as a Weibull's is.

    That is so if each entry of Dψ is a combination of those of ψ. The log-likelihood is then concave in that writing.
    """
    baselines = form.baselines
    size = len(baselines.places[0]) + baselines.in_log_time
    live = np.flatnonzero(rows.live)
    shares = np.linspace(0.02, 1, 4 * size + 32)
    chosen = live[(np.arange(len(shares)) * GOLDEN_RATIO % 1 * len(live)).astype(int)]
    subjects = rows_of(rows.subjects, chosen)
    start = rows.start[chosen]
    times = start + shares * (rows.time[chosen] - start)
    if baselines.in_log_time:
        times = np.log(times) - form.eta(x, subjects)

    parts = baselines.tabulate(times, x[baselines.index[0]], subjects.z)[0]
    if not np.isfinite(parts).all():
        return False
    psi = parts[1 : 1 + size].T
    second = parts[1 + size : jets.part_count(size)].T
    sizes = abs(psi).max(axis=0).clip(1e-300)
    # Covariates move the parameters as those are written, so there no other writing counts.
    if len(form.links[1]) == form.effects:
        second = second - psi / sizes @ np.linalg.lstsq(psi / sizes, second)[0]
    j, k = jets.pairs(size)
    return bool((abs(second).max(axis=0) <= FLAT * sizes[j] * sizes[k]).all())


def _has_enough_starts(form: ParametricForm) -> bool:
    """Whether it is a built-in family that needs but one start, or is so costly that it is left to its own."""
    baselines = form.baselines
    return baselines.trusted and form.shares_curves and (len(form.starts) == 1 or baselines.is_costly)


def can_be_thinned(problem: Problem) -> bool:
    """Whether a thinned problem would compile nothing, and say enough of each parameter."""
    is_tabulated = all(form.baselines.is_light(0) for form, _, _ in problem.hazards())
    return is_tabulated and problem.optimizer is None and len(problem.is_fixed) <= MOST_PARAMETERS


def may_have_others(estimate: Estimate) -> bool:
    """Whether other starts are tried unasked: where that is cheap, and could find something."""
    problem = estimate.problem
    hazards = problem.hazards()
    was_cut_short = estimate.status == Status.OUT_OF_STEPS and problem.max_steps < MAX_STEPS
    if not (hazards and can_be_thinned(problem)) or was_cut_short or estimate.status == Status.NOT_SMOOTH:
        return False
    if problem.weight is not None and problem.weight.moving is not None:
        return False  # Each estimate has a likelihood of its own, so their values cannot be compared.
    # A bend is log-linear on either side. So is a hazard whose bend has been left outside the data.
    if problem.has_bends or estimate.status == Status.UNIDENTIFIED:
        return not problem.is_trusted
    return not all(
        _has_enough_starts(form) or not rows.event.any() or _is_log_linear(form, estimate.x[places], rows)
        for form, places, rows in hazards
    )


def _latin_hypercube(count: int, size: int) -> Floats:
    """Points in (−1, 1) along each axis, which fall one in each of `count` equal stretches of it."""
    generator = np.random.default_rng(SEED)
    stretches = generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return 2 * (stretches + generator.random((count, size))) / count - 1


def seeded_starts(estimate: Estimate, first: Floats, count: int) -> list[Start]:
    """In turn around the estimate and around the first start. Coefficients keep their estimates.

    In each start one parameter leads: it is moved furthest, up or down. The least well determined ones lead first.
    """
    problem = estimate.problem
    form = problem.form
    curvature = estimate.curvature if estimate.status == Status.CONVERGED else None
    estimated = first if curvature is None else estimate.x
    number = np.arange(count)
    centres = np.where(form.is_effect, estimated, [estimated, first])[number // (DEFAULT_STARTS - 1) % 2]

    # A natural step is an e-fold in a bounded parameter. In another it is half its size, or of what moves log α by 1.
    sizes = abs(centres)
    variances = np.ones(len(first))
    if curvature is not None:
        events = problem.rows.units.case_weights @ problem.rows.event
        sizes = np.maximum(sizes, np.sqrt(events / curvature.diagonal()))
        variances = inverse(curvature).diagonal()
    steps = np.where(form.parameters.is_bounded | (sizes == 0), 1, sizes / 2)
    movable = np.flatnonzero(~form.is_effect & ~problem.is_fixed)
    if not len(movable):
        return []
    leaders = movable[np.argsort(-(variances / steps[0] ** 2)[movable], kind="stable")][number // 2 % len(movable)]

    draws = _latin_hypercube(count, len(first)) * ~form.is_effect
    draws[number, leaders] = (-1.0) ** number * (REACH + draws[number, leaders] / 2)
    # A leader without bounds may yet be a rate or a scale. One that is far from 0 for its effect is multiplied.
    multiplied = (np.arange(len(first)) == leaders[:, None]) & ~form.parameters.is_bounded & (abs(centres) == sizes)
    points = np.where(multiplied & (centres != 0), centres * np.exp(draws), centres + draws * steps)
    return [Start(problem.pinned(x), int(leader)) for x, leader in zip(points, leaders, strict=True)]


class _Arrived(Exception):
    """A climb has come within reach of a maximum that is known."""


class _Climber:
    """Newton's method on one grid, whose error is ignored: it only shows the way, for a fit that will check it."""

    def __init__(self, problem: Problem, evaluate: Callable[[Floats], Local], free: np.ndarray) -> None:
        self.problem = problem
        self.evaluate = evaluate
        self.free = free & ~problem.is_fixed
        self.same = SAME_AMONG_KINKS if problem.has_bends else SAME_MAXIMUM

    def _length(self, top: Result, move: Floats) -> float:
        """In the standard errors that hold where an earlier climb ended."""
        return float(np.sqrt(abs(move @ top.curvature @ move) / self.problem.rows.units.mean_weight))

    def is_at(self, top: Result, x: Floats) -> bool:
        return self._length(top, (x - top.x)[self.free]) < self.same

    def _leads_to(self, top: Result, x: Floats, gradient: Floats) -> bool:
        """Whether the parabola around a maximum holds at x, so that the rest of the way can be spared."""
        if self.problem.has_bends:
            return self.is_at(top, x)  # Among kinks no climb converges.
        away = (x - top.x)[self.free]
        if top.status != Status.CONVERGED or not (distance := self._length(top, away)) < WITHIN_REACH:
            return False
        return self._length(top, away + inverse(top.curvature) @ gradient[self.free]) < CONTRACTION * distance

    def adapted(self, x: Floats, leader: int | None) -> Floats:
        """x after a few steps with the leader held. If all were free at once, the others would pull it back."""
        if leader is None:
            return x
        settings = self.problem.settings(x, can_refine=False)._replace(max_steps=np.int32(ADAPTING_STEPS))
        others = self.free & (np.arange(len(x)) != leader)
        return newton_among(lambda x: self.evaluate(x)._replace(error=np.float64(0)), x, others, settings).x

    def __call__(self, start: Floats, known: Sequence[Result] = ()) -> Result:
        """Where the climb ends, which may be one of the ends that are known."""

        def evaluate(x: Floats) -> Local:
            local = self.evaluate(x)
            for top in known:
                if self._leads_to(top, x, local.gradient):
                    raise _Arrived(top)
            return local._replace(error=np.float64(0))

        steps = MOST_STEPS // 2 if self.problem.has_bends else MOST_STEPS
        settings = self.problem.settings(start, can_refine=False)._replace(max_steps=np.int32(steps))
        try:
            return newton_among(evaluate, start, self.free, settings)
        except _Arrived as arrival:
            return arrival.args[0]


def _ends(climber: _Climber, x: Floats, starts: list[Start]) -> list[Result]:
    """Where the estimate x leads, and then the starts, without repeats."""
    ends = [climber(x)]
    for start in starts:
        # A start at which the likelihood is not finite is drawn back towards the estimate.
        for share in (1, 0.5, 0.25):
            point = x + share * np.where(climber.free, start.x - x, 0)
            end = climber(climber.adapted(point, start.leader), ends)
            if end.status != Status.NOT_FINITE:
                break
        if np.isfinite(end.loglik) and not any(climber.is_at(known, end.x) for known in ends):
            ends.append(end)
    return ends


def candidates(estimate: Estimate, starts: list[Start]) -> Iterator[Candidate]:
    """The distinct places to which these starts lead, other than the estimate, from the highest down."""
    problem = estimate.problem
    rows = problem.rows
    whole = _Climber(problem, evaluator(estimate.likelihood, rows.units), np.ones(len(estimate.x), bool))
    on_shared_grid = all(form.is_proportional for form, _, _ in problem.hazards()) and not problem.has_bends
    is_quick = on_shared_grid and (len(rows.time) <= FEW_ROWS or is_collapsed(estimate.likelihood))
    thinned = whole if is_quick else _Climber(problem, *sketch_of(problem))

    with contextlib.nullcontext() if is_quick else one_blas_thread(FEWEST_ROWS, len(estimate.x)):
        home, *others = _ends(thinned, estimate.x, starts)

    events = rows.units.case_weights @ rows.event
    lowest = home.loglik - FAR_BELOW * events if not is_quick and rows.event.sum() > MOST_EVENTS else -np.inf
    for end in sorted(others, key=lambda end: -end.loglik):
        is_top = end.status == Status.CONVERGED or (problem.has_bends and end.status != Status.AT_INFINITY)
        if not end.loglik > (lowest if is_top else home.loglik):
            continue
        if problem.has_bends:
            yield Candidate(end.x, np.nan, False)
        elif np.isfinite((end := end if is_quick else whole(end.x)).loglik):
            # Where the grid is far too coarse, a maximum may be of the grid's own making.
            is_maximum = end.status == Status.CONVERGED and whole.evaluate(end.x).error < TRUSTED_ERROR
            yield Candidate(end.x, float(end.loglik), bool(is_maximum))
