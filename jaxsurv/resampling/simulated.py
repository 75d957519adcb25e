"""Schemes in which a replicate has new lifetimes: 4B, and schemes 1, 3 and 4 of 7C."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, Units
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.indirect import is_covered
from jaxsurv.forms.lifetimes import CERTAIN, Atoms, Lifetimes
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.resampling import random
from jaxsurv.resampling.censoring import Censoring
from jaxsurv.resampling.scheme import Scheme
from jaxsurv.resampling.weights import Picks
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, pytree, to_host

# The replicates' grid starts where the cumulative hazard is this small. An earlier event is refitted apart.
EARLIEST = 1e-8
ENVELOPE_ROWS = 512


class Draw(NamedTuple):
    """New times and events, and the rows whose covariates they go with, unless those are their own."""

    time: Array
    event: Array
    picked: Array | None


@pytree
class Simulation(Scheme):
    """Lifetimes and censoring times, drawn independently for each row."""

    rows: Rows  # the rows to draw for, each with a count of 1, or of 0 for padding
    source: Array  # where each lies in the original data
    lifetimes: Lifetimes | Atoms  # their lifetimes' laws
    censoring: Censoring  # their censoring's
    picks: Picks | None  # draws of rows, if the covariates are resampled
    top: Array  # the time at which follow-up ends for anyone who is neither censored nor has the event

    keeps_rows = False

    def width(self, likelihood: Likelihood) -> int:
        return likelihood.width + 10 * len(self.source)

    def observed(self, life: Array, censor: Array, picked: Array | None) -> Draw:
        entry = self.rows.start if picked is None else self.rows.start[picked]
        life = jnp.maximum(life, entry * (1 + 1e-9))
        time = jnp.minimum(life, censor)
        return Draw(
            jnp.maximum(jnp.where(jnp.isinf(time), self.top, time), entry), (life <= censor) & (life < np.inf), picked
        )

    def draw(self, seed: Array, b: Array) -> Draw:
        key = random.stream(seed, b)
        picked = None if self.picks is None else self.picks(random.stream(key, 0))
        own = slice(None) if picked is None else picked
        life = self.lifetimes(-jnp.log(random.uniform(random.stream(key, 1), len(self.source))), own)
        return self.observed(life, self.censoring(random.stream(key, 2), own), picked)

    def _rows(self, draw: Draw) -> Rows:
        rows = self.rows if draw.picked is None else jax.tree.map(lambda column: column[draw.picked], self.rows)
        units = dataclasses.replace(rows.units, counts=self.rows.units.counts)
        return rows.ending_at(draw.time, draw.event, units.case_weights > 0, units)

    def units(self, draw: Draw) -> Units:
        return self._rows(draw).units

    def envelope(self, problem: Problem) -> Problem:
        count, real = len(self.source), np.count_nonzero(self.rows.units.counts)
        picked = np.arange(max(2 * count, ENVELOPE_ROWS)) // 2 % real
        # Every row with its longest life, and with lives that reach down to the shortest.
        gains = np.where(
            np.arange(len(picked)) % 2, CERTAIN, np.geomspace(EARLIEST, CERTAIN, 64)[np.arange(len(picked)) // 2 % 64]
        )
        draw = to_host(_extremes(self, gains, picked))
        rows = jax.tree.map(lambda column: column[picked], self.rows)
        return problem.replace(
            rows=rows.ending_at(draw.time, np.ones(len(picked), bool), rows.units.weights > 0, rows.units)
        )

    def share(self, estimate: Estimate, grid: Grid | None) -> tuple[Problem, Grid | None]:
        return estimate.problem.replace(rows=None), grid and grid.padded()

    def likelihood(self, draw: Draw, shared: tuple[Problem, Grid | None]) -> Likelihood:
        return shared[0].replace(rows=self._rows(draw)).likelihood(shared[1])

    def is_covered(self, draw: Draw, shared: tuple[Problem, Grid | None]) -> Array:
        return shared[1] is None or is_covered(self._rows(draw), shared[1])

    def data(self, draw: Draw, data: Data) -> Data:
        n = np.count_nonzero(self.rows.units.counts)
        rows = self.source[:n] if draw.picked is None else self.source[draw.picked[:n]]
        return (
            data.without_owners()
            .rows_at(rows)
            .unchecked(time=draw.time[:n].copy(), event=draw.event[:n].copy(), counts=None)
        )


@compiled
def _extremes(scheme: Simulation, gains: Array, picked: Array) -> Draw:
    return scheme.observed(scheme.lifetimes(gains, picked), scheme.censoring.latest[picked], picked)
