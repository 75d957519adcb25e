"""Pieces of time, cut where each row's own hazard bends, so that Gauss's rule meets only smooth stretches.

The cuts carry no derivative. The hazard is continuous at them, so the gradient of an integral is exact all the same.
"""

import dataclasses
import functools
import operator

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Subjects
from jaxsurv.grid.pieces import Curve, Pieces
from jaxsurv.likelihoods.coordinates import Hazards
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import Tuning, eagerly_if
from jaxsurv.support.runtime import Array, namespace

# Each round of the Illinois method multiplies the digits of a root by about 1.4.
ROOT_ROUNDS = 10


@eagerly_if(lambda *arguments: False, lambda *arguments: Tuning.BRISK)
def _roots(hazards: Hazards, x: Array, subjects: Subjects, ends: Array) -> tuple[Array, Array]:
    """For each piece and switching function: whether that changes sign in the piece, and where."""

    def own_switch(times: Array) -> Array:
        return jnp.diagonal(hazards.switches(x, times, subjects), axis1=1, axis2=2)

    def narrow(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        kept, at_kept, last, at_last = bracket
        rise = at_last - at_kept
        new = jnp.where(rise != 0, last - at_last * (last - kept) / jnp.where(rise != 0, rise, 1), last)
        at_new = own_switch(new)
        crossed = at_new * at_last < 0
        return jnp.where(crossed, last, kept), jnp.where(crossed, at_last, at_kept / 2), new, at_new

    at_left, at_right = jnp.moveaxis(hazards.switches(x, ends, subjects), 1, 0)
    left, right = (jnp.broadcast_to(end[:, None], at_left.shape) for end in ends.T)
    roots = jax.lax.fori_loop(0, ROOT_ROUNDS, narrow, (left, at_left, right, at_right))[2]
    return (at_left * at_right < 0) & (roots > left) & (roots < right), roots


def smooth_parts(hazards: Hazards, x: Array, subjects: Subjects, pieces: Pieces) -> list[Pieces]:
    """The parts of each piece, given its subject. Those that a piece does not need have no width."""
    if not hazards.baselines.switch_count:
        return [pieces]
    xp = namespace(x, pieces.ends)
    ends = xp.broadcast_to(pieces.ends, (len(pieces.row), 2))
    found, roots = _roots(*jax.tree.map(constant, (hazards, x, subjects, ends)))
    cuts = xp.sort(xp.where(found, roots, ends[:, 1:]), axis=1)
    limits = xp.concatenate([ends[:, :1], cuts, ends[:, 1:]], axis=1)
    without_tail = dataclasses.replace(pieces, opens=None, opening=None)
    return [
        dataclasses.replace(without_tail if k else pieces, ends=limits[:, k : k + 2]) for k in range(cuts.shape[1] + 1)
    ]


def masses(parts: list[Pieces], curve: Curve) -> Array:
    """`Pieces.masses` of the pieces that these are the parts of."""
    return functools.reduce(operator.add, [part.masses(curve) for part in parts])


def errors(parts: list[Pieces], curve: Curve) -> tuple[Array, Array, Array]:
    """The same for `Pieces.errors`."""
    mass, body, tail = (
        functools.reduce(operator.add, own) for own in zip(*(p.errors(curve) for p in parts), strict=True)
    )
    return mass, body, tail
