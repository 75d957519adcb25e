"""The curves of a parametric fit."""

import functools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxsurv.forms.cumulative_hazards import Profiles
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid import legendre, quadrature
from jaxsurv.prediction.subject_blocks import Block, Lives, People, huge, pool_proportional
from jaxsurv.support.arrays import take
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, namespace, pytree, static, tiny


def past(times: Array) -> Array:
    """A time that is past these, and not only by rounding."""
    return times * (1 + max(1e-9, 8 * float(np.finfo(times.dtype).eps)))


def area_under(
    gain: Callable[[Array], Array], panels: Array, start: Array, last: Array, times: Array
) -> tuple[Array, Array]:
    """Each curve's integral of exp(−gain) from its start to some times; and its error below the panels and in each.

    The limits are (curves, 1). Only `start` and the times carry derivatives, through the integrand at the limit.
    """
    xp, fixed = namespace(panels), constant(start)
    edges = xp.concatenate([xp.clip(panels[:-1], fixed, xp.maximum(last, fixed)), xp.maximum(last, fixed)], axis=1)
    log_survival, below = -gain(quadrature.nodes(edges)), xp.where(fixed == 0, edges[:, :1], 0)
    (integrand, mass), within = (quadrature.masses(edges, log_survival), xp.where(times > past(last), last, times))
    panel = xp.clip((edges[:, None, :-1] < xp.minimum(constant(within), last)[..., None]).sum(axis=-1) - 1, 0, None)
    cell = np.arange(len(edges))[:, None] * mass.shape[1] + panel
    left, half = take(edges[:, :-1].ravel(), cell), take(quadrature.half_widths(edges).ravel(), cell)
    position = xp.log(xp.where(within > left, within, left) / left) / xp.where(half > 0, half, 1) - 1
    area = take((xp.cumsum(mass, axis=1) - mass).ravel(), cell) + legendre.evaluate(
        integrand @ legendre.INTEGRAL, cell, position
    )
    area = xp.where(times > start, area + xp.minimum(below, times) - (start - fixed), 0)
    first, least = constant(log_survival)[..., 0], xp.where(times > start, constant(area), np.inf).min(axis=1)
    scale = xp.maximum(xp.cumsum(constant(mass), axis=1), least[:, None]).clip(tiny(panels))
    # Survival may also fall so fast that the first node already misses it.
    missed = (first < -0.5) & (edges[:, :-1] == fixed) & (edges[:, 1:] > fixed)
    errors = -below * xp.expm1(first[:, :1]) / scale[:, :1], quadrature.roughness(constant(integrand)) / scale + missed
    return area, xp.concatenate(errors, axis=1).max(axis=0)


@pytree
class SmoothLives(Lives):
    """Base curves that are scaled for each person."""

    form: ParametricForm  # the model
    profiles: Profiles | None  # the base curves, unless only the hazard itself is needed
    edges: Array | None = None  # the panels, in the bases' time, on which survival is integrated
    # Whether the curves end because the hazard overflows, so that nobody outlives them.
    overflows: bool = static(default=False)
    # Whether they end because nothing more happens, so that they keep their last values.
    holds: bool = static(default=False)

    def block(self, x: Array, people: People) -> "SmoothBlock":
        return SmoothBlock(self, x, people)

    def is_light(self, people: int) -> bool:
        curves = 1 if self.form.shares_curves else people
        return self.form.baselines.is_light(
            people + (0 if self.profiles is None else 4 * curves * len(self.profiles.edges))
        )


class SmoothBlock(Block):
    """See `Block`."""

    def __init__(self, lives: SmoothLives, x: Array, people: People) -> None:
        self.lives, self.x, self.people, self.xp = lives, x, people, namespace(x)
        if lives.profiles is None:
            return
        self.profiles = lives.profiles
        self.curve, log_factor, log_speed = lives.form.scaling(x, people.subjects, self.profiles.bases)
        if not lives.form.shares_curves and len(people.place) > len(self.profiles.last):
            self.curve = people.place
        elif not lives.form.shares_curves:
            self.profiles = self.profiles.some(people.place)
        zero = 0 * people.given
        log_factor = log_factor if people.frailty is None else log_factor + self.xp.log(people.frailty)
        self.log_factor, self.speed = log_factor + zero, self.xp.exp(log_speed + zero)
        self.table, self.last = self.profiles.table(x), take(self.profiles.last, self.curve)

    @property
    def end(self) -> Array:
        return self.last / self.speed

    def _read(self, start: Array | None, times: Array, curve: Array) -> Array:
        last = take(self.profiles.last, curve)
        beyond = times > past(last)
        found = self.table.between(start, self.xp.where(beyond, last, times), curve)
        return found if self.lives.holds else self.xp.where(beyond, huge(found), found)

    def _gained(self, read: Callable[[Array | None, Array], Array], start: Array, end: Array) -> Array:
        """Each person's cumulative hazard between two times of the base, which `read` gives the base's for."""
        return self.xp.exp(self.log_factor).reshape(-1, *[1] * (start.ndim - 1)) * read(start, end)

    def gain(self, times: Array) -> Array:
        given, speed = self.people.given[:, None], self.speed[:, None]
        found = self._gained(functools.partial(self._read, curve=self.curve[:, None]), given * speed, times * speed)
        return self.xp.where((times > given) & (found > 0), self.xp.minimum(found, huge(found)), 0)

    def pooled_gain(self, times: Array) -> Array:
        if not self.lives.form.is_proportional:
            return super().pooled_gain(times)
        base = self._read(None, times[None], self.xp.arange(len(self.profiles.last))[:, None])
        begin = self.table.between(None, self.people.given, self.curve)
        return pool_proportional(self.log_factor, base, begin, self.curve, self.people.weight)

    def _log_hazard(self, times: Array) -> Array:
        found = self.lives.form.log_hazard(self.x, times, self.people.subjects)
        found = found if self.people.frailty is None else found + self.xp.log(self.people.frailty)[:, None]
        return self.xp.broadcast_to(found, (len(self.people.given), times.shape[-1]))

    def log_hazard(self, times: Array) -> Array:
        """At time 0 it is the limit from above."""
        least = tiny(times) ** (5 / 6)
        values = self._log_hazard(self.xp.maximum(times, least))
        growth = self.xp.diff(constant(self._log_hazard(self.xp.array([[least**0.5, least]]))))
        values = self.xp.where((times == 0) & (abs(growth) > 1e-6), growth * np.inf, values)
        return self.xp.where(times >= self.people.given[:, None], values, -np.inf)

    def _integrals(self, times: Array) -> tuple[Array, Array]:
        """`area`; and its relative error below the panels and in each of them."""
        assert self.lives.edges is not None
        speed, start = self.speed[:, None], (self.people.given * self.speed)[:, None]

        def gain(nodes: Array) -> Array:
            read = functools.partial(self.table.between, curve=self.curve[:, None, None])
            return self._gained(read, start[..., None], nodes)

        area, errors = area_under(gain, self.lives.edges, start, self.last[:, None], times * speed)
        return area / speed, errors

    def area(self, times: Array) -> Array:
        return self._integrals(times)[0]

    def area_errors(self, quantity: str, at: Array) -> Array:
        """The relative error of an rmst or a mean below the panels, and in each."""
        return self._integrals(self.end[:, None] if quantity == "mean" else at[None])[1]

    @cached_property
    def _tail(self) -> tuple[Array, Array, Array]:
        """The area up to the end and beyond it, where survival is taken to fall as a power; and the error of that."""
        times = self.end[:, None] * np.exp([-1.0, 0.0])
        powers = times * self.xp.exp(self._log_hazard(times))
        earlier, power = powers[:, 0], powers[:, 1]
        body, edge = self.area(times[:, 1:])[:, 0], self.end * self.xp.exp(-self.gain(times[:, 1:])[:, 0])
        finite, drift = power > 1 + 1e-6, abs(constant(power - earlier))
        tail = self.xp.where(finite, edge / (power - 1), self.xp.where(edge > 1e-14 * body, np.inf, 0))
        error = self.xp.where(
            finite, tail / (body + tail) * self.xp.minimum(drift / (power - 1), 1), drift * (tail > 0)
        )
        return body, tail, error

    def mean(self) -> Array:
        """`area` up to infinity, as (people, 1)."""
        return (self._tail[0] + self._tail[1])[:, None]

    def badness(self, quantity: str, at: Array) -> Array:
        if self.lives.profiles is None:
            return self.xp.zeros(())
        early = past(self.people.given * self.speed) < take(self.profiles.first, self.curve)
        errors = [self.profiles.errors(self.x).max(), early.any() * 1.0]
        if quantity == "mean":
            errors.append(self._tail[2].max())
        elif quantity == "quantile":
            earlier, reached = self.gain(self.end[:, None] * np.exp([-1.0, 0.0])).T
            shortfall = self.xp.where(reached - earlier > 1e-9 * reached, at.max() / reached, 0).max()
            errors.append(self.xp.where(shortfall > 1, shortfall, 0))
        elif not self.lives.overflows:
            errors.append(self.xp.where(at.max() > past(self.end), at.max() / self.end, 0).max())
        return self.xp.stack(errors).max()
