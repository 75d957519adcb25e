"""Helpers that choose a method by the size of their arguments give the same on either side of that choice."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsurv.support.arrays import count_below, sums_before


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(("entries", "count"), [(1, 5), (32, 40_000), (33, 40_000), (60, 100), (60, 1000)])
def test_counting_entries_below_with_ties_and_infinities(xp, entries, count):
    rng = np.random.default_rng(entries)
    ordered, values = np.sort(rng.integers(0, 20, entries)) / 2, rng.integers(-2, 24, count) / 2
    values[:2] = -np.inf, np.inf
    assert_array_equal(count_below(xp.asarray(ordered), xp.asarray(values)), (ordered < values[:, None]).sum(axis=1))


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("length", [1, 128, 129])
def test_sums_before_each_entry(xp, length):
    values = np.random.default_rng(length).integers(0, 1000, (2, length), np.int32)
    assert_array_equal(sums_before(xp.asarray(values)), np.stack([values[:, :k].sum(axis=1) for k in range(length)], 1))
