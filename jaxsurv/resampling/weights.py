"""Schemes in which a replicate is only another vector of case weights."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import OWNERS, Data
from jaxsurv.data.labels import by_first_appearance
from jaxsurv.data.rows import Units
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.resampling import random
from jaxsurv.resampling.scheme import Scheme
from jaxsurv.support.arrays import capacity, pad, sum_by, sums_before, take
from jaxsurv.support.runtime import Array, PyTree, pytree, static, with_nodes

# With more units than this for each row, counts are drawn from binomials and not one unit at a time.
MOST_EXPANSION = 200
# A row that stands for this many units is drawn 256 times with a chance below 1e-130.
MOST_FOR_A_BYTE = 30


@pytree
class Reweighting(Scheme):
    """The draw says how many times each unit is taken: a row, or a whole cluster."""

    original: Units
    # Whether each cluster is made of whole strata of Cox's model. Its copies must then not be tied with each other.
    by_weight: bool = static(default=False, kw_only=True)

    keeps_rows = True

    def units(self, draw: Array) -> Units:
        weights, counts, cluster = self.original.weights, self.original.counts, self.original.cluster
        if cluster is None:
            return Units(weights, draw.astype(weights.dtype), None)
        if self.by_weight:
            return Units(weights * take(draw, cluster), counts, cluster, draw.astype(weights.dtype))
        return Units(weights, counts * take(draw, cluster), cluster, draw.astype(weights.dtype))

    def share(self, estimate: Estimate, grid: Grid | None) -> Likelihood:
        likelihood = estimate.likelihood if grid is estimate.grid else estimate.problem.likelihood(grid)
        return with_nodes(likelihood, Partial, Partial.for_resampling)

    def likelihood(self, draw: Array, shared: Likelihood) -> Likelihood:
        return shared

    def data(self, draw: Array, data: Data) -> Data:
        taken = draw[: len(data)].astype(int)
        if data.cluster is None:
            if data.counts is None:
                return data.rows_at(np.repeat(np.arange(len(data)), taken))
            return data.unchecked(counts=taken.astype(float)).rows_at(np.flatnonzero(taken))
        if self.by_weight:
            return data.unchecked(weights=self.units(draw).weights[: len(data)]).rows_at(
                np.flatnonzero(taken[data.cluster])
            )
        # Each copy of a cluster is a unit of its own.
        copies = taken[data.cluster]
        rows = np.repeat(np.arange(len(data)), copies)
        copy = np.arange(len(rows)) - np.repeat(sums_before(copies), copies)
        cluster = sums_before(taken)[data.cluster[rows]] + copy
        order = np.argsort(cluster, kind="stable")
        labels = np.arange(taken.sum())
        fields = {"cluster": cluster[order].astype(np.int32), "cluster_labels": labels}
        # And each copy of a person is a person.
        for name, codes in data.given(*OWNERS).items():
            pairs = cluster * np.int64(codes.max() + 1) + codes[rows]
            fields[name] = by_first_appearance(name, pairs[order], len(rows))[0]
        if data.id is not None:
            fields["id_labels"] = np.arange(fields["id"].max() + 1)
        return data.unchecked(id=None, cluster=None).rows_at(rows[order]).unchecked(**fields)


@pytree
class Picks:
    """Draws of units with replacement. Draw j is among `size[j]` places from `first[j]`."""

    count: Array  # how many draws there are
    first: Array  # the first place of each draw's group, or 0 for all
    size: Array  # the size of each draw's group, or one size for all
    owner: Array | None  # the unit in each place, unless that is the place itself
    slots: int = static()  # the count, padded

    @classmethod
    def of(cls, multiplicity: Array, groups: Array | None, slots: int | None = None) -> Self:
        """For units that stand for this many each, within groups if there are any."""
        count = int(multiplicity.sum())
        slots = slots or (
            len(multiplicity) if count <= len(multiplicity) <= 2 * count + 128 else capacity("rows", count, 64)
        )
        if groups is None and (multiplicity[:count] == 1).all():
            return cls(np.int32(count), np.int32(0), np.float64(count), None, slots)
        groups = np.zeros(len(multiplicity), int) if groups is None else groups
        order = np.argsort(groups, kind="stable")
        owner = np.repeat(order, multiplicity[order].astype(int)).astype(np.int32)
        sizes = np.bincount(groups[owner])
        first = sums_before(sizes).astype(np.int32)[groups[owner]]
        return cls(np.int32(count), pad(first, slots), pad(sizes[groups[owner]] * 1.0, slots), pad(owner, slots), slots)

    def __call__(self, key: Array) -> Array:
        """The unit of each draw. Those beyond `count` are to be ignored."""
        place = self.first + (random.uniform(key, self.slots) * self.size).astype(np.int32)
        return place if self.owner is None else take(self.owner, place)


@pytree
class Multinomial(Reweighting):
    """The nonparametric bootstrap of 4C: units are drawn with replacement."""

    picks: Picks
    # Whether no unit can be drawn 256 times. Counts of one byte stay in cache.
    is_sparse: bool = static()

    def draw(self, seed: Array, b: Array) -> Array:
        dtype = np.uint8 if self.is_sparse else np.int32
        real = (jnp.arange(self.picks.slots) < self.picks.count).astype(dtype)
        taken = jnp.zeros(len(self.original.counts), dtype).at[self.picks(random.stream(seed, b))]
        return taken.add(real, mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Binomials(Reweighting):
    """The same law for a table of large counts, at a cost in proportion to its rows."""

    order: Array  # the rows, sorted by group
    chance: Array  # each row's share of the counts from there to the end of its group
    fresh: Array  # the count of the whole group at its first row, and 0 at the others

    @classmethod
    def of(cls, units: Units, groups: Array | None) -> Self:
        """Within groups if there are any."""
        groups = np.where(units.counts > 0, 0 if groups is None else groups, len(units.counts))
        order = np.argsort(groups, kind="stable")
        counts, groups = units.counts[order], groups[order]
        total = np.cumsum(counts)
        left = total[np.searchsorted(groups, groups, side="right") - 1] - total + counts
        return cls(units, order, counts / np.maximum(left, 1), np.where(np.diff(groups, prepend=-1), left, 0))

    def draw(self, seed: Array, b: Array) -> Array:
        key = random.stream(seed, b)

        def next_row(left: Array, row: PyTree) -> tuple[Array, Array]:
            position, chance, fresh = row
            taken = jax.random.binomial(random.jax_key(random.stream(key, position)), left + fresh, chance)
            return left + fresh - taken, taken

        taken = jax.lax.scan(next_row, np.float64(0), (self.order, self.chance, self.fresh))[1]
        return jnp.zeros_like(taken).at[self.order].set(taken)


@pytree
class LeaveOneOut(Reweighting):
    """Replicate b lacks unit b."""

    def draw(self, seed: Array, b: Array) -> Array:
        multiplicity = self.original.multiplicity
        return jnp.maximum(multiplicity - (jnp.arange(len(multiplicity)) == b), 0)


@pytree
class Dirichlet(Reweighting):
    """Rubin's Bayesian bootstrap. The draw is a factor on each unit's weight, with a mean of 1 in each group."""

    groups: Array | None
    repeats: bool = static()

    @classmethod
    def of(cls, units: Units, groups: Array | None) -> Self:
        """Within groups if there are any."""
        return cls(units, groups, bool(units.multiplicity.max() > 1))

    def draw(self, seed: Array, b: Array) -> Array:
        key, multiplicity = random.stream(seed, b), self.original.multiplicity
        size, shape = len(multiplicity), jnp.maximum(multiplicity, 1)
        if self.repeats:
            factors = (
                jax.vmap(lambda i, a: jax.random.gamma(random.jax_key(random.stream(key, i)), a))(
                    jnp.arange(size), shape
                )
                / shape
            )
        else:
            factors = -jnp.log(random.uniform(key, size))
        if self.groups is None:
            return factors * multiplicity.sum() / (factors @ multiplicity)
        wanted, drawn = (sum_by(values, self.groups, size) for values in (multiplicity, factors * multiplicity))
        return factors * take(jnp.where(drawn > 0, wanted / drawn, 1), self.groups)

    def units(self, draw: Array) -> Units:
        original = self.original
        factors = draw if original.cluster is None else take(draw, original.cluster)
        return Units(original.weights * factors, original.counts, original.cluster, draw)

    def data(self, draw: Array, data: Data) -> Data:
        return data.unchecked(weights=self.units(draw).weights[: len(data)])


def nonparametric(units: Units, groups: Array | None) -> Reweighting:
    """The cheaper of the two ways to draw these units."""
    multiplicity = units.multiplicity
    if multiplicity.sum() > min(MOST_EXPANSION * np.count_nonzero(multiplicity), 5e7) and multiplicity.max() > 1:
        return Binomials.of(units, groups)
    return Multinomial(units, Picks.of(multiplicity, groups), bool(multiplicity.max() <= MOST_FOR_A_BYTE))
