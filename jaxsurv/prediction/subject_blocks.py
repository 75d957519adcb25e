"""`People`: the subjects of a prediction in blocks of a compiled size; and `Lives`: their fitted curves."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.support.arrays import in_chunks, power_above, sum_by, take
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, tiny


def huge(values: Array) -> float:
    """Stands for an infinite cumulative hazard, which could not be subtracted from itself."""
    return 1 / tiny(values)


@pytree
class People:
    """Subjects, the times that they are known to have reached, their weights, and their places among all."""

    subjects: Subjects
    given: Array
    weight: Array
    place: Array
    frailty: Array | None = None  # if the curves are given that

    @classmethod
    def of(cls, subjects: Subjects, given: Floats, weight: Floats) -> Self:
        """On the host."""
        return cls(subjects, given, weight, np.arange(len(given), dtype=np.int32))

    def some(self, chosen: Any) -> Self:
        """These people alone."""
        part = jax.tree.map(lambda column: column[chosen], self)
        return dataclasses.replace(part, place=np.arange(len(part.given), dtype=np.int32))

    def distinct(self) -> Self:
        """On the host, for an average: those who are alike as one, with their total weight, in a fixed order."""
        traits = np.column_stack(jax.tree.leaves((self.subjects, self.given, self.frailty)))
        _, first, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        return dataclasses.replace(self.some(first), weight=np.bincount(kind.ravel(), self.weight))

    def in_blocks(self, most: int) -> Self:
        """With axes (blocks, people). The last block is filled with weightless copies of its last row."""
        size = min(power_above(len(self.given)), most)
        blocks = jax.tree.map(lambda column: in_chunks(column, size, column[-1]), self)
        blocks.weight.ravel()[len(self.given) :] = 0
        return blocks


def pool(gain: Array, weight: Array) -> Array:
    """The cumulative hazard of a mixture, from its members' along the first axis: accurate near 0 and far out."""
    xp, least = namespace(gain), constant(gain).min(axis=0)
    return least - xp.log1p((weight / weight.sum()) @ xp.expm1(least - gain))


def pool_proportional(eta: Array, base: Array, begin: Array, curve: Array, weight: Array) -> Array:
    """`pool` of exp(η) (base[curve] − begin). Traced, its derivatives in many directions are matrix products."""
    return (_pooled if namespace(base) is np else _pooled_with_rule)(eta, base, begin, curve, weight)


def _pooled(eta: Array, base: Array, begin: Array, curve: Array, weight: Array) -> Array:
    return pool(_gains(eta, base, begin, curve), weight)


def _gains(eta: Array, base: Array, begin: Array, curve: Array) -> Array:
    xp, own = namespace(base), base if len(base) == 1 else take(base, curve)
    return xp.minimum(xp.maximum(xp.exp(eta)[:, None] * (own - begin[:, None]), 0), huge(base))


_pooled_with_rule = jax.custom_jvp(_pooled)


@_pooled_with_rule.defjvp
def _pool_proportional_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    eta, base, begin, curve, weight = primals
    gain = _gains(eta, base, begin, curve)
    value = pool(gain, weight)
    shares = jnp.where(gain > 0, (weight / weight.sum())[:, None] * jnp.exp(value - gain), 0)
    risk = jnp.exp(eta)
    by_curve = (risk @ shares)[None] if len(base) == 1 else sum_by(risk[:, None] * shares, curve, len(base))
    slope = (risk * tangents[0]) @ shares * base[0] if len(base) == 1 else tangents[0] @ (shares * gain)
    lost = risk * (tangents[2] + begin * tangents[0] * (len(base) == 1))
    return value, slope - lost @ shares + (by_curve * tangents[1]).sum(axis=0)


class Block(ABC):
    """The curves of one block of people at one value of the parameters, on the host or in traced code.

    Times are (people, times), or (1, times) for all alike. Each curve starts at its person's `given`.
    """

    people: People

    @abstractmethod
    def gain(self, times: Array) -> Array:
        """The cumulative hazard."""

    @abstractmethod
    def area(self, times: Array) -> Array:
        """The integral of the survival function."""

    @property
    @abstractmethod
    def end(self) -> Array:
        """How far each curve is known."""

    def pooled_gain(self, times: Array) -> Array:
        """The cumulative hazard of the whole block, at a vector of times."""
        return pool(self.gain(times[None]), self.people.weight)

    def badness(self, quantity: str, at: Array) -> Array:
        """The relative error of a quantity, which is at least 1 if the curves stop short of it."""
        return np.zeros(())


class Lives(ABC):
    """What gives the curves of any block. Each subclass is a pytree."""

    @abstractmethod
    def block(self, x: Array, people: People) -> Any:
        """The `Block` at x."""

    def is_light(self, people: int) -> bool:
        """Whether the host can make the curves of so many people."""
        return True

    def jump_at(self, times: Array) -> Array | None:
        """For step functions, the jumps that these times are within rounding of."""
        return None
