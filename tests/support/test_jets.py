"""Jets against JAX's own derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.support import jets
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.runtime import namespace

MATRIX, X = np.arange(6.0).reshape(2, 3) / 5, np.array([0.3, 1.2, 0.7])
FORMULAS = {
    "arithmetic": lambda x, xp: (1 - x * x[0]) / (x[::-1] + 2) - 3 / x,
    "functions": lambda x, xp: xp.exp(x * x) * xp.log(x) + xp.log1p(x * x[1]) * xp.expm1(-x),
    "choices": lambda x, xp: xp.where(x > 0.5, xp.minimum(x * x, 1.0), xp.maximum(x[2], x) * x),
    "products": lambda x, xp: (MATRIX @ (x[:, None] * x)) @ MATRIX.T + MATRIX @ xp.exp(x),
    "shapes": lambda x, xp: xp.cumsum(xp.stack([x * x, np.ones(3)], axis=-1), axis=0).reshape(2, 3).sum(axis=1),
    "groups": lambda x, xp: sum_by(take(xp.concatenate([x * x, x]), np.array([0, 4, 2])), np.array([1, 0, 1]), 2),
    "constants": lambda x, xp: x * x * jets.constant(x),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_two_derivatives(name, float64):
    def function(x):
        return FORMULAS[name](x, namespace(x))

    first, second = jax.jit(jax.jacfwd(function))(X), jax.jit(jax.jacfwd(jax.jacfwd(function)))(X)
    for parts in (jets.expansion(function, X, 2), jax.jit(lambda x: jets.expansion(function, x, 2))(X)):
        assert_allclose(parts[0], function(X))
        assert_allclose(np.moveaxis(parts[1:4], 0, -1), first, atol=1e-14)
        assert_allclose(np.moveaxis(parts[jets.square(3)], (0, 1), (-2, -1)), second, atol=1e-13)


def test_a_tiny_value_keeps_its_second_derivatives_in_range():
    assert_allclose(jets.expansion(lambda x: np.log(1e-200 * np.exp(x)), np.zeros(1), 2)[1:, 0], [1, 0], atol=1e-15)


@pytest.mark.parametrize("order", [1, 2])
def test_what_jets_have_no_rule_for_goes_to_jax(order):
    def formula(x):
        return np.sqrt(abs(x[0] * x[1])) + np.mean(x**2, axis=0)

    a, b = 2.0, -3.0
    root = np.sqrt(-a * b)
    value = root + (a * a + b * b) / 2
    slopes = [root / (2 * a) + a, root / (2 * b) + b]
    bends = [1 - root / (4 * a * a), root / (4 * a * b), 1 - root / (4 * b * b)]
    assert_allclose(jets.expansion(formula, np.array([a, b]), order), [value, *slopes, *bends * (order == 2)])
