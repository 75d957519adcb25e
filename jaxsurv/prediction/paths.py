"""Predictions for a model whose clock is reset: means over simulated histories.

The histories are drawn once, at the estimate. At other parameters each is weighted by its likelihood ratio, which
makes the means smooth in θ for the delta method, and spares each bootstrap replicate a simulation of its own.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.forms.cumulative_hazards import Resolver
from jaxsurv.forms.lifetimes import Lifetimes
from jaxsurv.prediction.chain import Chain
from jaxsurv.prediction.smooth import SmoothLives
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import capacity, count_below, pad, sum_by, take
from jaxsurv.support.errors import TooLargeError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, pytree, static

MOST_STAYS = 20_000_000
MOST_MOVES = 5000
# With fewer than this share of the histories left in effect, a replicate gets a simulation of its own.
LEAST_SHARE = 0.2


@pytree
class Stays:
    """The stays in which one transition could happen."""

    lives: SmoothLives  # its curves
    people: People  # who stays, with the transition's clock at the start as `given`
    path: Array  # The history of each stay. Padding lies past the last.
    end: Array  # the clock at its end
    moved: Array  # whether it ends in this transition
    time: Array  # the time of its end
    first: Array  # whether that is the history's first entry to the new state

    def log_likelihood(self, x: Array) -> Array:
        """Of each stay."""
        block, end = self.lives.block(x, self.people), self.end[:, None]
        return jnp.where(self.moved, block.log_hazard(end)[:, 0], 0) - block.gain(end)[:, 0]


@pytree
class PathForecast:
    """The logarithm of a quantity, as (1, times, origins, states or moves)."""

    chain: Chain  # the question
    stays: tuple[Stays, ...]  # those of each transition
    drawn: Array  # the log-likelihood of each history at the parameters that it was drawn from
    paths: int = static()  # how many there are from each origin

    @property
    def work(self) -> int:
        """About how many points are evaluated."""
        return 16 * sum(len(stays.path) for stays in self.stays)

    def is_light(self, copies: int) -> bool:
        """So many histories are always worth compiling for."""
        return False

    def log_likelihoods(self, x: Array) -> Array:
        """Of the histories."""
        pairs = zip(self.chain.transitions, self.stays, strict=True)
        return sum(sum_by(stays.log_likelihood(move.own(x)), stays.path, len(self.drawn)) for move, stays in pairs)

    def _weights(self, x: Array) -> Array:
        """As (origins, paths), summing to 1 from each origin."""
        return jax.nn.softmax((self.log_likelihoods(x) - self.drawn).reshape(-1, self.paths))

    def __call__(self, x: Array) -> Array:
        chain, weights, (leaves, enters) = self.chain, self._weights(x).ravel(), self.chain.sides
        order, origins = jnp.argsort(chain.at), len(chain.origins)

        def up_to(stays: Stays, values: Array) -> Array:
            """Weighted sums over the moves up to each time, as (times, origins)."""
            path = jnp.minimum(stays.path, len(weights) - 1)
            cell = count_below(chain.at[order], stays.time) * origins + path // self.paths
            sums = sum_by(take(weights, path) * stays.moved * values, cell, len(order) * origins)
            return jnp.cumsum(sums.reshape(-1, origins), axis=0)[jnp.argsort(order)]

        first = chain.quantity == "cumulative_incidence"
        found = jnp.stack([up_to(stays, stays.first if first else 1) for stays in self.stays], axis=-1)
        if first:
            found = found @ enters
        elif chain.quantity == "time_in_state":
            at, when = chain.at[:, None, None], jnp.stack([up_to(stays, stays.time) for stays in self.stays], axis=-1)
            found = chain.start * jnp.maximum(at - chain.given, 0) + (at * found - when) @ (enters - leaves)
        elif chain.quantity != "expected_events":
            found = chain.start + found @ (enters - leaves)
        return jnp.log(jnp.where(found > 1e-12, found, 0))[None]

    def badness(self, x: Array) -> Array:
        """The error of the curves; or above 1, by how much the weights are too uneven."""
        uneven = (self._weights(x) ** 2).sum(axis=1).max() * self.paths * LEAST_SHARE
        pairs = zip(self.chain.transitions, self.stays, strict=True)
        errors = [stays.lives.profiles.errors(move.own(x)).max() for move, stays in pairs]  # type: ignore[union-attr]
        for move, stays in zip(self.chain.transitions, self.stays, strict=True):
            errors.append((stays.end > stays.lives.block(move.own(x), stays.people).end * (1 + 1e-9)).any() * 1.0)
        return jnp.stack([*errors, jnp.where(uneven > 1, uneven, 0)]).max()


_log_likelihoods = compiled(PathForecast.log_likelihoods)


@compiled
def _draw(lifetimes: Lifetimes, person: Array, clock: Array, gains: Array) -> Array:
    """The clock when each has gained so much more."""
    curve, pace, stretch = (take(column, person) for column in (lifetimes.curve, lifetimes.pace, lifetimes.stretch))
    begin = lifetimes.table.between(None, clock / stretch, curve)
    return dataclasses.replace(lifetimes, curve=curve, begin=begin, pace=pace, stretch=stretch)(gains, slice(None))


class _Step(NamedTuple):
    """The next stay of each history that goes on. `move` is -1 where the last time comes first."""

    path: Array
    state: Array
    start: Floats
    end: Floats
    move: Array
    first: Array


def _simulate(chain: Chain, draws: list[Lifetimes], person: Array, paths: int, rng: np.random.Generator) -> _Step:
    leaves, enters = np.array(chain.moves).T
    state, last = np.repeat(chain.origins, paths), max(chain.at.max(), chain.given)
    path, now, size = np.arange(len(state)), np.full(len(state), float(chain.given)), len(state)
    seen, steps, total = np.zeros((len(state), chain.states), bool), [], 0
    while len(path):
        ends = np.full((len(leaves), len(path)), np.inf)
        for k, (move, lifetimes) in enumerate(zip(chain.transitions, draws, strict=True)):
            if (own := state == leaves[k]).any():
                clock, width = now[own] * (not move.resets), size if own.sum() > 4096 else 4096
                inputs = (person[path[own]], clock, rng.exponential(size=len(clock)))
                drawn = np.asarray(_draw(lifetimes, *(pad(v, width, v[0]) for v in inputs)))[: len(clock)]
                ends[k, own] = np.maximum(drawn + now[own] - clock, np.nextafter(now[own], np.inf))
        taken, end = ends.argmin(axis=0), ends.min(axis=0)
        moved, to = end <= last, enters[taken]
        steps.append(_Step(path, state, now, np.minimum(end, last), np.where(moved, taken, -1), ~seen[path, to]))
        seen[path[moved], to[moved]] = True
        on, total = moved & np.isin(to, leaves), total + len(path)
        path, state, now = path[on], to[on], end[on]
        if total > MOST_STAYS or len(steps) > MOST_MOVES:
            raise TooLargeError(
                f"The simulated histories have over {total:,} moves. Ask for earlier times, or fewer paths=."
            )
    return _Step(*map(np.concatenate, zip(*steps, strict=True)))


def path_forecast(chain: Chain, people: People, paths: int, seed: int, x: Floats, margin: float) -> PathForecast:
    """From `paths` histories from each origin, shared among the people by their weights."""
    shares = np.cumsum(people.weight) / people.weight.sum()
    person = np.tile(np.searchsorted(shares, (np.arange(paths) + 0.5) / paths), len(chain.origins))
    last, count = max(chain.at.max(), chain.given * 1.001) or 1.0, len(people.given)
    resolvers, draws = [], []
    for move in chain.transitions:
        begin, span = (0.0, last - chain.given) if move.resets else (float(chain.given), last)
        limits = np.full(count, begin), np.full(count, span * (1 + 1e-6))
        resolver = Resolver(
            move.parametric, move.own(x), move.subjects(people.subjects), *limits, begin or span * 1e-6, margin
        )
        draws.append(Lifetimes.of(resolver, limits[0], span)[0])
        resolvers.append(resolver)
    steps, stays = _simulate(chain, draws, person, paths, np.random.default_rng(seed)), []
    for k, (move, resolver) in enumerate(zip(chain.transitions, resolvers, strict=True)):
        own = np.flatnonzero(steps.state == chain.moves[k][0])
        real = np.arange(capacity("stays", len(own), spare=64)) < len(own)
        path, _, start, end, taken, first = (column[pad(own, len(real))] for column in steps)
        start, end = np.where(real, start, chain.given), np.where(real, end, last)
        who, zero = take(person, path), start * move.resets
        subjects = move.subjects(jax.tree.map(lambda column, who=who: column[who], people.subjects))
        stayers = People(subjects, start - zero, real * 1.0, who.astype(np.int32))
        lives, path = SmoothLives(move.parametric, resolver.profiles), np.where(real, path, len(person))
        stays.append(Stays(lives, stayers, path, end - zero, real & (taken == k), end, first))
    forecast = PathForecast(chain, tuple(stays), np.zeros(len(person)), paths)
    return dataclasses.replace(forecast, drawn=_log_likelihoods(forecast, x))
