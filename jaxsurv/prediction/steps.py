"""The curves of a Cox fit: step functions of β and of the cumulative baseline at a few times."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.data.ties import TIE
from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.standard_errors import Fitted
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.prediction.basis import Basis
from jaxsurv.prediction.subject_blocks import Block, People, pool_proportional
from jaxsurv.support.arrays import capacity, count_below, in_chunks, pad, sum_by, take
from jaxsurv.support.programs import is_small, quickly_if
from jaxsurv.support.runtime import Array, Floats, pytree, static

# Up to this many numbers in the basis, their whole covariance is formed when many predictions need it.
MOST_IN_COVARIANCE = 1024


@pytree
class StepLives:
    """Reads the basis from a likelihood, and makes curves of it.

    Attributes:
        knots: The times at which the cumulative baseline is read.
        slot: Which of the baselines that are read belongs to each stratum. The others point past the last.
        centre: The covariates and the offset at which each stratum's baseline is taken.
        baselines: How many are read.
    """

    knots: Array
    slot: Array
    centre: Array
    baselines: int = static()

    def sums(self, partial: Partial, x: Array, jumps: Array) -> Array:
        """The cumulative baselines at the knots, flat."""
        ordering, width = partial.ordering, len(self.knots) + 1
        stratum = jnp.zeros(len(jumps), np.int32) if ordering.stratum is None else ordering.stratum
        jumps *= take(jnp.exp((self.centre - partial.centre) @ jnp.append(x, 1)), stratum)
        cell = take(self.slot, stratum) * width + count_below(self.knots * (1 + TIE), ordering.time)
        return jnp.cumsum(sum_by(jumps, cell, self.baselines * width).reshape(-1, width)[:, :-1], axis=1).ravel()

    def read(self, partial: Partial, units: Units, x: Array) -> Array:
        """β, and then those sums."""
        return jnp.concatenate([x, self.sums(partial, x, partial.increments(x, partial.totals(units))[0])])

    def jump_at(self, times: Array) -> Array:
        """The knots that these times are within rounding of."""
        return take(self.knots, jnp.minimum(count_below(self.knots, times * (1 - TIE) - 1.5e-300), len(self.knots) - 1))

    def block(self, x: Array, people: People) -> "StepBlock":
        """The curves at a value of the basis."""
        return StepBlock(self, x, people)


class StepBlock(Block):
    """See `Block`. A curve keeps its last value beyond the data."""

    def __init__(self, lives: StepLives, x: Array, people: People) -> None:
        self.knots, self.people, subjects, width = lives.knots, people, people.subjects, people.subjects.z.shape[1]
        centre, self.curve = take(lives.centre, subjects.stratum), take(lives.slot, subjects.stratum)
        offset = 0 if subjects.offset is None else subjects.offset
        self.eta = jnp.minimum((subjects.z - centre[:, :-1]) @ x[:width] + offset - centre[:, -1], 300)
        self.base = jnp.pad(x[width:].reshape(lives.baselines, -1), ((0, 0), (1, 0)))
        self.begin = self.base[self.curve, self._reached(people.given)]

    def _reached(self, times: Array) -> Array:
        return count_below(self.knots, times * (1 + TIE) + 1e-305)  # which reaches an event at 0

    @property
    def end(self) -> Array:
        return jnp.maximum(self.knots[-1], self.people.given)

    def gain(self, times: Array) -> Array:
        rise = self.base[self.curve[:, None], self._reached(times)] - self.begin[:, None]
        return jnp.where(rise > 0, jnp.exp(self.eta)[:, None] * rise, 0)

    def pooled_gain(self, times: Array) -> Array:
        base = self.base[:, self._reached(times)]
        return pool_proportional(self.eta, base, self.begin, self.curve, self.people.weight)

    def area(self, times: Array) -> Array:
        given, reached = self.people.given[:, None], self._reached(times[0])
        starts = jnp.maximum(jnp.append(0, self.knots), given)
        survival = jnp.exp(-self.gain(starts))
        whole = jnp.pad(jnp.cumsum(survival[:, :-1] * jnp.diff(starts), axis=1), ((0, 0), (1, 0)))
        return whole[:, reached] + survival[:, reached] * jnp.maximum(times - starts[:, reached], 0)


@quickly_if(is_small)
def _read(lives: StepLives, partial: Partial, units: Units, x: Array) -> Array:
    return lives.read(partial, units, x)


@quickly_if(is_small)
def _pulled_back(
    lives: StepLives, partial: Partial, units: Units, x: Array, gradients: Array, *, robust: bool
) -> tuple[Array, Array]:
    """Each function's total derivative in β; and, given β, independent terms whose squares make its variance."""

    def basis(x: Array, weights: Array) -> Array:
        return lives.read(partial, Units(weights, units.counts, None), x)

    if robust:
        slopes, by_row = jax.vmap(jax.vjp(basis, x, units.weights)[1])(gradients)
        return slopes, units.totals(by_row.T / jnp.maximum(units.counts, 1)[:, None]).T
    jumps, variances = partial.increments(x, partial.totals(units))
    (slopes,) = jax.vmap(jax.vjp(lambda x: basis(x, units.weights), x)[1])(gradients)
    (by_jump,) = jax.vmap(jax.vjp(lambda jumps: lives.sums(partial, x, jumps), jumps)[1])(gradients[:, len(x) :])
    return slopes, by_jump * jnp.sqrt(jnp.maximum(variances, 0))


class StepBasis(Basis):
    """β and Breslow's or Efron's baseline at some times, in some strata. Errors include the baseline's."""

    def __init__(self, fit: Fitted, times: Floats, strata: Array) -> None:
        super().__init__(fit)
        partial, rows = fit._estimate.likelihood.core, fit._estimate.problem.rows
        assert isinstance(partial, Partial)
        times, strata = np.unique(times), np.unique(strata)
        slot = np.full(rows.strata, len(strata), np.int32)
        slot[strata] = np.arange(len(strata))
        knots = pad(times, capacity("knots", len(times), spare=8), times[-1])
        self.reader = StepLives(knots, slot, partial.centre, len(strata))
        self._inputs = (self.reader, partial, rows.units, fit._estimate.x)
        self.point = np.asarray(_read(*self._inputs))
        self._covariances: dict[str, Floats] = {}

    @cached_property
    def _at_once(self) -> int:
        return int(np.clip(2**20 // len(self._inputs[2].counts), 1, 32))

    def _pull(self, gradients: Floats, robust: bool) -> tuple[Floats, Floats]:
        parts = [_pulled_back(*self._inputs, part, robust=robust) for part in in_chunks(gradients, self._at_once)]
        slopes, terms = (np.concatenate(part)[: len(gradients)] for part in zip(*parts, strict=True))
        return slopes, terms

    def drifts(self, gradients: Floats) -> Floats:
        if not len(self.fit._escapes):
            return gradients[:, :0]
        return super().drifts(self._pull(gradients, robust=False)[0])

    def shifts(self, gradients: Floats) -> Floats:
        slopes, terms = self._pull(gradients, robust=True)
        return terms.T[: self.fit._unit_count] + super().shifts(slopes)

    def _root(self, gradients: Floats, kind: str) -> Floats:
        """A matrix whose rows' products are the functions' covariances."""
        cov = self.fit._free_cov(kind)
        if kind == "robust":
            return self.shifts(gradients).T * np.sqrt(self.fit._multiplicity)
        slopes, terms = self._pull(gradients, robust=False)
        return np.hstack(
            [terms, slopes[:, self.fit._free] @ np.linalg.cholesky(cov[self.fit._free][:, self.fit._free])]
        )

    def se(self, gradients: Floats, kind: str) -> Floats:
        size = len(self.point)
        if kind not in self._covariances and size <= min(
            MOST_IN_COVARIANCE, len(gradients), 2**26 // self.fit._unit_count
        ):
            root = self._root(np.eye(size), kind)
            self._covariances[kind] = root @ root.T
        if kind in self._covariances:
            return delta_se(gradients, self._covariances[kind])
        parts = np.split(gradients, range(self._at_once, len(gradients), self._at_once))
        return np.concatenate([np.linalg.norm(self._root(part, kind), axis=1) for part in parts])
