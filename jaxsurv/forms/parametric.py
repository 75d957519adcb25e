"""What the parametric forms share: the curves that the grid must resolve."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.form import Effort, Form, Refined
from jaxsurv.forms.smoothness import check_closed_form, moving_breaks
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import MOST_PANELS, TOLERANCE, Grid
from jaxsurv.grid.integrand import CHUNK, Integrand
from jaxsurv.grid.refine import refine
from jaxsurv.likelihoods.collapsed import Predictor
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.termwise import on_nodes
from jaxsurv.likelihoods.weighted import WeightedRows
from jaxsurv.likelihoods.weighting import Weight, unusable_weight
from jaxsurv.support.linear_algebra import irregular
from jaxsurv.support.programs import Tuning, bind, compiled
from jaxsurv.support.runtime import Array, Floats, pytree, static
from jaxsurv.tracing.table import Baselines

# Up to this many parameters, each entry of ψ is brought to a common scale before they are mixed.
MOST_SCALED = 32
MOST_TRUSTED_PANELS = 160
# How many rows' hazards the host looks at, where each has its own. Compiled code checks every row.
SAMPLE = 16
# The most panels times rows times parameters that refinement may ask for then.
MOST_WORK = 2e7


class Curves(NamedTuple):
    """The subjects whose hazards stand for all rows, and the other fields of their `Integrand`."""

    subjects: Subjects
    first: Floats
    last: Floats
    lowest: float
    events: Floats
    breaks: tuple[float, ...]
    most_panels: int = MOST_PANELS


@pytree
class ParametricForm(Form):
    """A form with a hazard function for every subject.

    Attributes:
        baselines: The user's hazard.
        breaks: Its declared jumps and kinks.
        exact: Whether the likelihood uses the closed-form cumulative hazard.
    """

    baselines: Baselines
    breaks: tuple[float, ...] = static()
    exact: bool = static()

    # Whether all subjects of a stratum follow one curve, scaled.
    shares_curves: ClassVar[bool] = True
    # Whether the baselines are functions of log s, which stays in range where a rescaled s does not.
    in_log_time: ClassVar[bool] = False

    @abstractmethod
    def log_hazard(self, x: Array, s: Array, subject: Subjects) -> Array:
        """log α at one time for one subject."""

    @abstractmethod
    def closed_form(self, x: Array, t: Array, subject: Subjects) -> Array:
        """The user's own cumulative hazard at one positive time for one subject."""

    def on_nodes(self, x: Array, times: Array, subjects: Subjects) -> Array:
        """log α at times of shape (subjects, panels, nodes)."""
        return on_nodes(functools.partial(self.log_hazard, x), times, subjects)

    def between(self, x: Array, edges: Array, first: Array, last: Array, subjects: Subjects) -> Array:
        """log α on each subject's nodes, and minus infinity in the panels outside its stretch (first, last]."""
        used = quadrature.used_panels(edges, first, last)
        return jnp.where(used[..., None], self.on_nodes(x, quadrature.safe_nodes(edges, used, last), subjects), -np.inf)

    def bases(self, subjects: Subjects) -> Subjects:
        """Subjects whose curves, scaled, give those of these: the mean one in each stratum."""
        strata = len(self.baselines.index)
        offset = None if subjects.offset is None else np.full(strata, subjects.offset.mean())
        return Subjects(np.tile(subjects.z.mean(axis=0), (strata, 1)), offset, np.arange(strata, dtype=np.int32))

    @abstractmethod
    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        """Each subject's base, and the logarithms of its factors on that base's cumulative hazard and on time."""

    def breaks_for(self, x: Floats, bases: Subjects) -> tuple[float, ...]:
        """Where the bases' hazards break."""
        return self.breaks

    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        """The mean row in each stratum."""
        subjects = Predictor.of(rows).subjects(rows)
        return Curves(subjects, *rows.spans, rows.lowest, rows.event_times, self.breaks)

    def integrand_for(self, x: Floats, curves: Curves, direction: Floats | None = None) -> Integrand:
        """These curves at x."""
        program = bind(_curves, self, x, curves.subjects, free=2, tuning=Tuning.BRISK)
        direction = self._direction(x, curves, program) if direction is None else direction
        return Integrand(functools.partial(program, direction), *curves[1:])

    def refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
        return self.refined_for(x, self.curves(x, rows, grid), grid, effort)

    def refined_for(
        self, x: Floats, curves: Curves, grid: Grid | None, effort: Effort, weight: Weight | None = None
    ) -> Refined:
        """`refined`, for these curves, times any weight."""
        # A smooth family that needs more panels than this is on its way to a limit with a corner.
        enough = MOST_TRUSTED_PANELS + len(curves.breaks) if self.is_trusted and weight is None else MOST_PANELS
        curves = curves._replace(most_panels=min(curves.most_panels, effort.most_panels, enough))
        direction = None if effort.thorough else np.zeros(len(x))
        if effort.thorough and effort.psi is not None:
            direction = self._mixed(np.where(self.is_effect, np.inf, effort.psi))
        integrand = self.integrand_for(x, curves, direction)
        weighted = integrand if weight is None else _times_weight(integrand, weight)
        grid = refine(weighted, None if effort.afresh else grid, effort.tolerance, thorough=effort.thorough)
        if not effort.thorough:
            return Refined(grid, None)
        unchecked = self.baselines.cumulative is not None and not self.baselines.trusted
        if unchecked and weight is None and grid.error <= 100 * TOLERANCE:
            check_closed_form(self, x, integrand, curves, grid)
        return Refined(grid, *moving_breaks(self, x, integrand, curves, grid))

    def sampled_curves(self, rows: Rows, badness: Floats | None) -> Curves:
        """Rows spread over the data, those at risk the longest, and those that the grid serves worst."""
        live = np.flatnonzero(rows.live)
        spread = live[np.linspace(0, len(live) - 1, SAMPLE // 2 - 2).astype(int)]
        extremes = live[[rows.time[live].argmax(), rows.start[live].argmin()]]
        badness = rows.time if badness is None else np.nan_to_num(badness, nan=np.inf)
        worst = np.argpartition(np.where(rows.live, badness, -1), -SAMPLE // 2)[-SAMPLE // 2 :]
        sample = np.concatenate([spread, extremes, np.where(rows.live[worst], worst, live[0])])
        subjects = jax.tree.map(lambda column: column[sample], rows.subjects)
        most = int(np.clip(MOST_WORK / (len(live) * len(self.parameters.names)), 32, MOST_PANELS))
        return Curves(subjects, rows.start[sample], rows.time[sample], rows.lowest, np.zeros(0), self.breaks, most)

    def weighted_likelihood(self, rows: Rows, grid: Grid | None, weight: Weight) -> Likelihood:
        assert grid is not None
        return WeightedRows.of(self, rows, grid, weight)

    def weighted_curves(self, x: Floats, rows: Rows, grid: Grid | None, weight: Weight) -> Curves:
        """`curves`, for the time-weighted likelihood."""
        return self.sampled_curves(
            rows, None if grid is None else row_errors(self.weighted_likelihood(rows, grid, weight), x)
        )

    def weighted_refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight) -> Refined:
        curves = self.weighted_curves(x, rows, grid, weight)
        curves = curves._replace(events=np.zeros(0), breaks=(*curves.breaks, *weight.breaks))
        # Breaks travel with the curves. In the program they would make each new window compile again.
        return self.refined_for(x, curves, grid, effort, dataclasses.replace(weight, breaks=None))

    def wildness(self, x: Floats, rows: Rows) -> float:
        integrand = self.integrand_for(x, self.curves(x, rows, None), np.zeros(len(x)))
        events = rows.event_times[:: len(rows.event_times) // 1000 + 1] if rows.event.any() else rows.time
        times = np.append(np.quantile(events, [0.25, 0.5, 0.75]), integrand.highest)
        log_mass = (integrand(times)[0] + np.log(times))[integrand.within(times)]
        return float(np.nan_to_num(abs(log_mass), nan=np.inf, posinf=1e300).mean())

    def impossible_event(self, x: Floats, rows: Rows) -> float | None:
        impossible = rows.event & ~(np.asarray(_at_own_times(self, x, rows)) > -np.inf)
        return float(rows.time[impossible].min()) if impossible.any() else None

    def _mixed(self, sizes: Floats) -> Floats:
        """A change of x that involves every parameter, and moves log α by about 0.1, given the sizes of ψ."""
        # A parameter that has all but reached its bound has a ψ of pure rounding, which must not be magnified.
        sizes = np.where(self.parameters.is_bounded, np.maximum(sizes, 0.01), sizes)
        return np.where(sizes > 1e-100, 0.1 * _mixture(len(sizes)) / sizes, 0)

    def _direction(self, x: Floats, curves: Curves, program: Callable[..., Array]) -> Floats:
        """`_mixed`, with the sizes measured."""
        index, mixture, sizes = np.asarray(self.baselines.index), _mixture(len(x)), np.full(len(x), np.inf)
        times = np.linspace(curves.lowest, curves.last.max(), CHUNK + 1)[1:]
        needed = (times > curves.first[:, None]) & (times <= curves.last[:, None])
        for group in list(index.T) if index.shape[1] <= MOST_SCALED else [index.ravel()]:
            change = abs(np.asarray(program(np.where(np.isin(np.arange(len(x)), group), mixture, 0), times))[1])
            sizes[group] = change.max(where=needed & np.isfinite(change), initial=0)
        return self._mixed(sizes)

    @property
    def needs_grid(self) -> bool:
        return True

    @property
    def known_breaks(self) -> tuple[float, ...]:
        return self.breaks

    @property
    def is_trusted(self) -> bool:
        return self.baselines.trusted

    @property
    def is_exact(self) -> bool:
        return self.exact

    def in_closed_form(self) -> Self | None:
        return None if self.baselines.cumulative is None else dataclasses.replace(self, exact=True)


def _mixture(size: int) -> Floats:
    return irregular(size) * 0.3 + 0.7 * (-1) ** np.arange(1, size + 1)


@compiled
def _smooth(weight: Weight, times: Array) -> Array:
    return weight.smooth(times)


def _times_weight(integrand: Integrand, weight: Weight) -> Integrand:
    def evaluate(times: Floats) -> Floats:
        values, factor = np.asarray(integrand.evaluate(times)), np.asarray(_smooth(weight, times))
        unusable = (
            ~(np.isfinite(factor) & (factor >= 0)) & integrand.within(times).any(axis=0) & (times >= integrand.lowest)
        )
        if unusable.any():
            raise unusable_weight(times[unusable].min())
        return np.stack([np.where(factor == 0, -np.inf, values[0] + np.log(factor)), values[1]])

    return dataclasses.replace(integrand, evaluate=evaluate)


@compiled
def _row_errors(likelihood: Any, x: Array) -> Array:
    return likelihood.row_errors(x)


def row_errors(likelihood: Likelihood, x: Floats) -> Floats:
    """Each row's integration error, for a likelihood that integrates row by row."""
    return np.asarray(_row_errors(likelihood, x))


def _curves(form: ParametricForm, x: Array, subjects: Subjects, direction: Array, times: Array) -> Array:
    def log_hazard(x: Array) -> Array:
        return jax.vmap(jax.vmap(form.log_hazard, (None, 0, None)), (None, None, 0))(x, times, subjects)

    return jnp.stack(jax.jvp(log_hazard, (x,), (direction,)))


@compiled
def _at_own_times(form: ParametricForm, x: Array, rows: Rows) -> Array:
    return jax.vmap(form.log_hazard, (None, 0, 0))(x, rows.time, rows.subjects)
