"""Predictions for a Markov model of Cox transitions: a product over the jumps of their baselines.

With Breslow's rule for ties each factor is the exponential of the jumps, as in R's survfit. Efron's rule spreads one
transition's tied moves over an instant, during which those who make another move stay at risk. So 1 − exp(−jump) is
already the chance of that move, and the chances of competing moves add up. The two agree where no moves are tied.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.data.times import TIE
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.joint import Term
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.prediction.chain import Chain
from jaxsurv.prediction.heavy_ties import is_efron, warn_of_heavy_ties
from jaxsurv.prediction.question import Audience
from jaxsurv.prediction.steps import BaselineAt, StepBasis, StepLives
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import count_below
from jaxsurv.support.runtime import Array, nodes_of, pytree, repeated

# A jump's exponential is a short series of so many halvings of it, squared again.
HALVINGS = 12


@pytree
class Readers:
    """A `StepLives` for each transition, all on the same knots."""

    lives: tuple[StepLives, ...]

    def read(self, likelihood: Likelihood, units: Units, x: Array) -> Array:
        """The whole basis, in traced code."""
        pairs = zip(self.lives, nodes_of(likelihood, Term), strict=True)
        return jnp.concatenate([own.read(term.likelihood, term.units(units), term.own(x)) for own, term in pairs])


def chain_basis(fit: Fitted, chain: Chain, audience: Audience) -> StepBasis:
    """Every transition's baseline, at the times of all moves up to the last that is asked for."""
    times = np.append(fit.rows.event_times[fit.rows.event_times <= chain.at.max() * (1 + TIE)], max(chain.given, 0))
    strata = np.concatenate([side.subjects.stratum for side in audience.sides])
    warn_of_heavy_ties(fit.rows, chain, strata)
    parts = [BaselineAt(fit, term, times, strata, chain.given) for term in nodes_of(fit.likelihood, Term)]
    return StepBasis(fit, parts, Readers(tuple(part.reader for part in parts)))


def _exponentials(matrices: Array) -> Array:
    def times(a: Array, b: Array) -> Array:
        return (a[..., None] * b[..., None, :, :]).sum(axis=-2)

    # The identity is left out until the end, so that small jumps keep their digits.
    small = matrices / 2**HALVINGS
    found = small + times(small, small / 2 + times(small, small / 6 + times(small, small) / 24))
    return np.eye(matrices.shape[-1]) + repeated(HALVINGS, lambda found: 2 * found + times(found, found), found)


def _chances(jumps: Array, leaves: Array) -> Array:
    """Of each move at each knot, from Efron's jumps. At extreme covariates those out of a state are cut to sum to 1."""
    chances = -jnp.expm1(-jumps)
    return chances / jnp.maximum(chances @ (leaves @ leaves.T), 1)


@pytree
class StepChain:
    """The logarithm of a quantity, as (1, times, origins, states or moves), for one person or a population."""

    chain: Chain
    readers: Readers
    people: People

    @property
    def work(self) -> int:
        """About how many points are evaluated."""
        return 64 * len(self.people.given) * len(self.readers.lives[0].knots) * len(self.chain.at)

    def is_light(self, copies: int) -> bool:
        """Its products are always compiled."""
        return False

    def badness(self, x: Array) -> Array:
        """Nothing is integrated."""
        return jnp.zeros(())

    def _jumps(self, x: Array, person: People) -> Array:
        """As (knots, moves)."""
        found, start = [], 0
        for move, lives in zip(self.chain.transitions, self.readers.lives, strict=True):
            stop = start + len(move.index) + lives.baselines * len(lives.knots)
            own = jax.tree.map(
                lambda leaf: leaf[None], dataclasses.replace(person, subjects=move.subjects(person.subjects))
            )
            found.append(jnp.diff(lives.block(x[start:stop], own).gain(lives.knots[None])[0], prepend=0))
            start = stop
        return jnp.stack(found, axis=1)

    def _path(self, jumps: Array, kept: Array) -> Array:
        """The chances of the states, and then the counts of the moves, at the start and after each knot."""
        (leaves, enters), moves = self.chain.sides, np.eye(len(self.chain.moves))
        changes = jnp.hstack([enters * kept[:, None] - leaves, moves])

        def generators(sizes: Array) -> Array:
            return jnp.einsum("km,ma,mb->kab", sizes, np.hstack([leaves, 0 * moves]), changes)

        if all(is_efron(self.chain)):
            recurs = (leaves * enters).sum(axis=1) * kept > 0
            steps = np.eye(changes.shape[1]) + generators(jnp.where(recurs, jumps, _chances(jumps * ~recurs, leaves)))
        else:
            steps = _exponentials(generators(jumps))
        start = np.pad(self.chain.start, ((0, 0), (0, len(moves))))
        return jnp.concatenate([start[None], jax.lax.scan(lambda p, step: (p @ step,) * 2, start, steps)[1]])

    def _person(self, x: Array, person: People) -> Array:
        chain, knots, enters, jumps = (
            self.chain,
            self.readers.lives[0].knots,
            self.chain.sides[1],
            self._jumps(x, person),
        )
        reached = count_below(knots, chain.at * (1 + TIE) + 1e-305)
        if chain.quantity == "cumulative_incidence":
            counts = jax.vmap(self._path, (None, 1))(jumps, 1 - enters)[:, reached, :, chain.states :]
            return jnp.einsum("stom,ms->tos", counts, enters)
        path = self._path(jumps, np.ones(len(enters)))
        if chain.quantity == "time_in_state":
            spells = jnp.diff(
                jnp.clip(
                    jnp.concatenate([jnp.zeros(1), knots, jnp.full(1, np.inf)]),
                    chain.given,
                    jnp.maximum(chain.at, chain.given)[:, None],
                )
            )
            return jnp.tensordot(spells, path[..., : chain.states], 1)
        return (
            path[reached, :, chain.states :]
            if chain.quantity == "expected_events"
            else path[reached, :, : chain.states]
        )

    def __call__(self, x: Array) -> Array:
        found = jax.lax.map(jax.checkpoint(functools.partial(self._person, x)), self.people)
        mean = jnp.tensordot(self.people.weight, found, 1) / self.people.weight.sum()
        return jnp.where(mean > 0, jnp.log(jnp.where(mean > 0, mean, 1)), -np.inf)[None]
