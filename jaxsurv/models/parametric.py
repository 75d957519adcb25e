"""What the parametric forms share: a user's hazard in each stratum, and the curves that the grid must resolve."""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.errors import ModelError
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import MOST_PANELS, TOLERANCE, Grid
from jaxsurv.grid.integrand import CHUNK, Integrand
from jaxsurv.grid.refine import refine
from jaxsurv.likelihoods.collapsed import Predictor
from jaxsurv.models.model import Effort, Form, Refined
from jaxsurv.models.tracing import Traced
from jaxsurv.runtime import Array, Floats, compiled, pytree, static, take

# Up to this many parameters, each entry of ψ is brought to a common scale before they are mixed.
MOST_SCALED = 32


@pytree
class Baselines:
    """A user's hazard, with a set of parameters for each stratum.

    Attributes:
        log_hazard: log α(s, x, z), in one stratum's free coordinates.
        cumulative: A(t, x, z), if there is a closed form.
        index: Where each stratum's parameters lie among all, as (strata, parameters).
        trusted: Whether the closed form is the library's own, and needs no check.
    """

    log_hazard: Traced
    cumulative: Traced | None
    index: Array
    trusted: bool = static(default=False)

    def own(self, x: Array, stratum: Array) -> Array:
        """One stratum's parameters."""
        return x[: self.index.shape[1]] if len(self.index) == 1 else take(x, take(self.index, stratum))

    def at(self, x: Array, s: Array, stratum: Array) -> Array:
        """log α at one time in one stratum, for a hazard that reads no covariates."""
        return self.log_hazard(s, self.own(x, stratum), jnp.zeros(0, x.dtype))

    def closed_form(self, x: Array, t: Array, stratum: Array, z: Array | None = None) -> Array:
        """A at one positive time in one stratum."""
        assert self.cumulative is not None
        return self.cumulative(t, self.own(x, stratum), jnp.zeros(0, x.dtype) if z is None else z)

    def on(self, x: Array, times: Array) -> Array:
        """log α at times whose first axis runs over the strata."""
        at = jax.vmap(jax.vmap(self.at, (None, 0, None)), (None, 0, 0))
        return at(x, times.reshape(len(times), -1), jnp.arange(len(times))).reshape(times.shape)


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

    @abstractmethod
    def log_hazard(self, x: Array, s: Array, subject: Subjects) -> Array:
        """log α at one time for one subject."""

    @abstractmethod
    def closed_form(self, x: Array, t: Array, subject: Subjects) -> Array:
        """The user's own cumulative hazard at one positive time for one subject."""

    def eta(self, x: Array, subjects: Subjects) -> Array:
        """The linear predictor, with the offset."""
        linear = subjects.z[..., : self.effects] @ x[len(x) - self.effects :]
        return linear if subjects.offset is None else linear + subjects.offset

    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        """The mean row in each stratum."""
        mean, strata = Predictor.of(rows), np.arange(rows.strata, dtype=np.int32)
        offset = None if rows.subjects.offset is None else np.full(rows.strata, mean.centre_offset)
        subjects = Subjects(np.tile(mean.centre, (rows.strata, 1)), offset, strata)
        return Curves(subjects, *rows.spans, rows.lowest, rows.event_times, self.breaks)

    def integrand_for(self, x: Floats, curves: Curves, direction: Floats | None = None) -> Integrand:
        """These curves at x."""
        direction = self._direction(x, curves) if direction is None else direction

        def evaluate(times: Floats) -> Floats:
            return np.asarray(_curves(self, x, direction, curves.subjects, times))

        return Integrand(evaluate, *curves[1:])

    def refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
        return self.refined_for(x, self.curves(x, rows, grid), grid, effort)

    def refined_for(self, x: Floats, curves: Curves, grid: Grid | None, effort: Effort) -> Refined:
        """`refined`, for these curves."""
        curves = curves._replace(most_panels=min(curves.most_panels, effort.most_panels))
        integrand = self.integrand_for(x, curves, None if effort.thorough else np.zeros(len(x)))
        grid = refine(integrand, None if effort.afresh else grid, effort.tolerance, thorough=effort.thorough)
        if not effort.thorough:
            return Refined(grid, None)
        if (
            self.baselines.cumulative is not None
            and not self.baselines.trusted
            and grid.error <= 100 * TOLERANCE
        ):
            self._check_closed_form(x, integrand, curves, grid)
        return Refined(grid, self._moving_jump(x, integrand, curves, grid))

    def wildness(self, x: Floats, rows: Rows) -> float:
        integrand = self.integrand_for(x, self.curves(x, rows, None), np.zeros(len(x)))
        events = rows.event_times[:: len(rows.event_times) // 1000 + 1]
        times = np.append(np.quantile(events, [0.25, 0.5, 0.75]), integrand.highest)
        log_mass = (integrand(times)[0] + np.log(times))[integrand.within(times)]
        return float(np.nan_to_num(abs(log_mass), nan=np.inf, posinf=1e300).mean())

    def impossible_event(self, x: Floats, rows: Rows) -> float | None:
        impossible = rows.event & ~(np.asarray(_at_own_times(self, x, rows)) > -np.inf)
        return float(rows.time[impossible].min()) if impossible.any() else None

    def _direction(self, x: Floats, curves: Curves) -> Floats:
        """A change of x that involves every parameter of the hazard, and moves log α by about 0.1."""
        index = np.asarray(self.baselines.index)
        groups = list(index.T) if index.shape[1] <= MOST_SCALED else [index.ravel()]
        mixture = np.cos(1 + 2.4 * np.arange(len(x))) * 0.3 + np.where(np.arange(len(x)) % 2, 0.7, -0.7)
        highest = curves.last.max()
        times = np.linspace(curves.lowest, highest, CHUNK + 1)[1:]
        needed = (times > curves.first[:, None]) & (times <= curves.last[:, None])
        direction = np.zeros(len(x))
        for group in groups:
            step = np.zeros(len(x))
            step[group] = mixture[group]
            change = abs(np.asarray(_curves(self, x, step, curves.subjects, times))[1])
            size = change.max(where=needed & np.isfinite(change), initial=0)
            direction += 0.1 * step / size if size > 1e-100 else 0
        return direction

    @property
    def known_breaks(self) -> tuple[float, ...]:
        return self.breaks

    @property
    def is_exact(self) -> bool:
        return self.exact

    def in_closed_form(self) -> Self | None:
        return None if self.baselines.cumulative is None else dataclasses.replace(self, exact=True)

    def _moving_jump(self, x: Floats, integrand: Integrand, curves: Curves, grid: Grid) -> str | None:
        found = np.setdiff1d(grid.breaks, curves.breaks)
        if not len(found):
            return None
        # A jump that is gone after a small change of the parameters has moved.
        nudged = self.integrand_for(x + 1e-4 * self._nudge(x), curves, np.zeros(len(x)))
        here, there = jump_sizes(integrand, found), jump_sizes(nudged, found)
        moved = found[(here > 1e-6) & (there < 1e-4 * here)]
        return (
            f"the hazard jumps at s = {moved[0]:.6g}, a time that depends on the parameters"
            if len(moved)
            else None
        )

    def _nudge(self, x: Floats) -> Floats:
        return np.where(self.parameters.is_bounded | (x == 0), 1.0, x) * np.cos(1 + 2.4 * np.arange(len(x)))

    def _check_closed_form(self, x: Floats, integrand: Integrand, curves: Curves, grid: Grid) -> None:
        edges = grid.padded_edges()
        closed = np.asarray(_closed_forms(self, x, curves.subjects, edges))
        log_hazard = integrand(quadrature.nodes(edges))[0]
        u = quadrature.log_nodes(edges)[0]
        tail = quadrature.tail(edges, u, log_hazard[:, 0] + u, curves.first == 0)
        pieces = np.column_stack([tail, quadrature.masses(edges, log_hazard)[1]])
        inside = (np.append(0, edges[:-1]) >= curves.first[:, None]) & (edges <= curves.last[:, None])
        wrong = inside & ~(abs(np.diff(closed, prepend=0) - pieces) <= 1e-6 * (pieces + abs(closed)) + 1e-12)
        if wrong.any():
            curve, edge = np.argwhere(wrong)[0]
            raise ModelError(
                f"cumulative is not the integral of the hazard from 0: with {self.parameters.describe(x)} it "
                f"gains {np.diff(closed, prepend=0)[curve, edge]:.8g} between {np.append(0, edges)[edge]:.6g} and "
                f"{edges[edge]:.6g}, where the hazard integrates to {pieces[curve, edge]:.8g}. Correct it or "
                "leave it out; if the hazard has a very narrow spike there, mark it with breaks=."
            )


def jump_sizes(integrand: Integrand, times: Floats) -> Floats:
    """The largest jump of log α at each time, among the curves."""
    sides = np.clip(integrand(times[:, None] * np.array([1 - 1e-13, 1 + 1e-13]))[0], -1e4, 1e4)
    return np.nan_to_num(abs(sides[..., 1] - sides[..., 0])).max(axis=0)


@compiled
def _curves(form: ParametricForm, x: Array, direction: Array, subjects: Subjects, times: Array) -> Array:
    def log_hazard(x: Array) -> Array:
        return jax.vmap(jax.vmap(form.log_hazard, (None, 0, None)), (None, None, 0))(x, times, subjects)

    return jnp.stack(jax.jvp(log_hazard, (x,), (direction,)))


@compiled
def _closed_forms(form: ParametricForm, x: Array, subjects: Subjects, times: Array) -> Array:
    return jax.vmap(jax.vmap(form.closed_form, (None, 0, None)), (None, None, 0))(x, times, subjects)


@compiled
def _at_own_times(form: ParametricForm, x: Array, rows: Rows) -> Array:
    return jax.vmap(form.log_hazard, (None, 0, 0))(x, rows.time, rows.subjects)
