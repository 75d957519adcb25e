"""The curves of a parametric fit, in traced code."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.forms.cumulative_hazards import Profiles
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid import quadrature
from jaxsurv.grid.integrate import Table, clipped
from jaxsurv.prediction.subject_blocks import HUGE, Block, People, pool_proportional
from jaxsurv.support.arrays import take
from jaxsurv.support.runtime import Array, pytree, static

# A time this little past the end of a curve is there by rounding.
ROUNDING = 1e-9


def area_under(
    gain: Callable[[Array], Array], panels: Array, start: Array, last: Array, times: Array
) -> tuple[Array, Array]:
    """The integral of exp(−gain) from `start` to some times; and its relative error below the panels and in each."""
    edges = clipped(panels, start, last)
    log_survival, below = -gain(quadrature.nodes(edges)), jnp.where(start == 0, edges[0], 0)
    within = jnp.where(times > last * (1 + ROUNDING), last, times)
    area = Table.of(edges, log_survival[None], np.False_).between(None, within, np.int32(0))
    area = jnp.where(times > start, area + jnp.minimum(below, times), 0)
    integrand, mass = quadrature.masses(edges, log_survival)
    scale = jnp.maximum(jnp.cumsum(mass), jnp.where(times > start, area, np.inf).min())
    errors = jnp.append(-below * jnp.expm1(log_survival[0, 0]), quadrature.roughness(integrand))
    # Survival may also fall so fast that the first node already misses it.
    missed = (log_survival[:, 0] < -0.5) & (edges[:-1] == start) & (edges[1:] > start)
    return area, errors / jnp.append(scale[0], scale).clip(1e-300) + jnp.append(0, missed)


@pytree
class SmoothLives:
    """Base curves that are scaled for each person.

    Attributes:
        form: The model.
        profiles: The base curves, unless only the hazard itself is needed.
        edges: The panels, in the bases' time, on which survival is integrated.
        overflows: Whether the curves end because the hazard overflows, so that nobody outlives them.
        holds: Whether they end because nothing more happens, so that they keep their last values.
    """

    form: ParametricForm
    profiles: Profiles | None
    edges: Array | None = None
    overflows: bool = static(default=False)
    holds: bool = static(default=False)

    def block(self, x: Array, people: People) -> "SmoothBlock":
        """The curves at x."""
        return SmoothBlock(self, x, people)


class SmoothBlock(Block):
    """See `Block`."""

    def __init__(self, lives: SmoothLives, x: Array, people: People) -> None:
        self.lives, self.x, self.people = lives, x, people
        if lives.profiles is None:
            return
        self.profiles = lives.profiles
        self.curve, log_factor, log_speed = lives.form.scaling(x, people.subjects, self.profiles.bases)
        if not lives.form.shares_curves and len(people.place) > len(self.profiles.last):
            self.curve = people.place
        elif not lives.form.shares_curves:
            self.profiles = self.profiles.some(people.place)
        zero = jnp.zeros_like(people.given)
        self.log_factor, self.speed = log_factor + zero, jnp.exp(log_speed + zero)
        self.table, self.last = self.profiles.table(x), take(self.profiles.last, self.curve)

    @property
    def end(self) -> Array:
        return self.last / self.speed

    def _read(self, start: Array | None, times: Array, curve: Array) -> Array:
        last = take(self.profiles.last, curve)
        beyond = times > last * (1 + ROUNDING)
        found = self.table.between(start, jnp.where(beyond, last, times), curve)
        return found if self.lives.holds else jnp.where(beyond, HUGE, found)

    def gain(self, times: Array) -> Array:
        given, speed = self.people.given[:, None], self.speed[:, None]
        found = jnp.exp(self.log_factor)[:, None] * self._read(given * speed, times * speed, self.curve[:, None])
        return jnp.where((times > given) & (found > 0), jnp.minimum(found, HUGE), 0)

    def pooled_gain(self, times: Array) -> Array:
        if not self.lives.form.is_proportional:
            return super().pooled_gain(times)
        base = self._read(None, times[None], np.arange(len(self.profiles.last))[:, None])
        begin = self.table.between(None, self.people.given, self.curve)
        return pool_proportional(self.log_factor, base, begin, self.curve, self.people.weight)

    def _log_hazard(self, times: Array) -> Array:
        times = jnp.broadcast_to(times, (len(self.people.given), times.shape[-1]))
        return self.lives.form.on_nodes(self.x, times[:, None], self.people.subjects)[:, 0]

    def log_hazard(self, times: Array) -> Array:
        """At time 0 it is the limit from above."""
        values = self._log_hazard(jnp.maximum(times, 1e-250))
        growth = jnp.diff(self._log_hazard(jnp.array([[1e-125, 1e-250]])))
        values = jnp.where((times == 0) & (abs(growth) > 1e-6), growth * np.inf, values)
        return jnp.where(times >= self.people.given[:, None], values, -np.inf)

    def _integrals(self, times: Array) -> tuple[Array, Array]:
        """`area`; and its relative error below the panels and in each of them."""
        assert self.lives.edges is not None
        panels = self.lives.edges

        def one(curve: Array, factor: Array, start: Array, last: Array, times: Array) -> tuple[Array, Array]:
            return area_under(
                lambda nodes: factor * self.table.between(start, nodes, curve), panels, start, last, times
            )

        speed = self.speed[:, None]
        scaled = (self.curve, jnp.exp(self.log_factor), self.people.given * self.speed, self.last, times * speed)
        area, errors = jax.vmap(one)(*scaled)
        return area / speed, errors.max(axis=0)

    def area(self, times: Array) -> Array:
        return self._integrals(times)[0]

    def area_errors(self, quantity: str, at: Array) -> Array:
        """The relative error of an rmst or a mean below the panels, and in each."""
        return self._integrals(self.end[:, None] if quantity == "mean" else at[None])[1]

    @cached_property
    def _tail(self) -> tuple[Array, Array, Array]:
        """The area up to the end and beyond it, where survival is taken to fall as a power; and the error of that."""
        times = self.end[:, None] * np.exp([-1.0, 0.0])
        earlier, power = (times * jnp.exp(self._log_hazard(times))).T
        body, edge = self.area(times[:, 1:])[:, 0], self.end * jnp.exp(-self.gain(times[:, 1:])[:, 0])
        finite, drift = power > 1 + 1e-6, abs(power - earlier)
        tail = jnp.where(finite, edge / (power - 1), jnp.where(edge > 1e-14 * body, np.inf, 0))
        error = jnp.where(finite, tail / (body + tail) * jnp.minimum(drift / (power - 1), 1), drift * (tail > 0))
        return body, tail, error

    def mean(self) -> Array:
        """`area` up to infinity, as (people, 1)."""
        return (self._tail[0] + self._tail[1])[:, None]

    def badness(self, quantity: str, at: Array) -> Array:
        if self.lives.profiles is None:
            return jnp.zeros(())
        early = self.people.given * self.speed < take(self.profiles.first, self.curve) * (1 - ROUNDING)
        errors = [self.profiles.errors(self.x).max(), early.any() * 1.0]
        if quantity == "mean":
            errors.append(self._tail[2].max())
        elif quantity == "quantile":
            earlier, reached = self.gain(self.end[:, None] * np.exp([-1.0, 0.0])).T
            shortfall = jnp.where(reached - earlier > 1e-9 * reached, at.max() / reached, 0).max()
            errors.append(jnp.where(shortfall > 1, shortfall, 0))
        elif not self.lives.overflows:
            excess = (at.max() / self.end).max()
            errors.append(jnp.where(excess > 1 + ROUNDING, excess, 0))
        return jnp.stack(errors).max()
