"""The one seam of the library: a log-likelihood in the parameters and the case weights."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Units
from jaxsurv.support.programs import from_host
from jaxsurv.support.runtime import Array, Floats, PyTree

# How many numbers the derivatives in several directions may hold at once.
ROOM = 2**24
# In standard errors: short enough to leave out the third derivative, and far above rounding.
DIFFERENCE_STEP = 1e-5


class Local(NamedTuple):
    """A log-likelihood at one point: its value, its gradient, minus its Hessian, and its integration error."""

    value: Array
    gradient: Array
    curvature: Array
    error: Array


class Likelihood(ABC):
    """A model and rows, laid out for computing. Each subclass is a pytree.

    The solvers, the sandwich, the influence function and the bootstrap know a model only through this. A new kind
    supplies the first four members, for traced code, and JAX derives the others. Those others and `collapse` also
    serve the host, in NumPy's arrays. Parameters `x` are flat and free of bounds.
    """

    @abstractmethod
    def collapse(self, units: Units) -> PyTree:
        """Do all the work that needs no parameters."""

    @abstractmethod
    def value(self, x: Array, totals: PyTree) -> Array:
        """The log-likelihood, from the result of `collapse`."""

    @abstractmethod
    def error(self, x: Array, totals: PyTree) -> Array:
        """The estimated relative error of the integrals in `value`."""

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers a gradient needs at a time. Batches are sized by it."""

    @from_host
    def slope(self, x: Array, totals: PyTree) -> tuple[Array, Array]:
        """The value and the gradient."""
        return jax.value_and_grad(self.value)(x, totals)

    @from_host
    def local(self, x: Array, totals: PyTree) -> Local:
        """All that a Newton step needs."""
        (slope, value), hessian = forward(lambda x: jax.value_and_grad(self.value)(x, totals)[::-1], x, self.width)
        return Local(value, slope, -(hessian + hessian.T) / 2, self.error(x, totals))

    @from_host
    def scores(self, x: Array, units: Units) -> Array:
        """L_i of (3.4), as (rows, parameters): the derivative of the score in each row's case weight."""
        return forward(lambda x: (row_values(self, x, units),), x, self.width)[1]

    @from_host
    def row_terms(self, x: Array, units: Units) -> Array:
        """`row_values`, and below them the scores, as (1 + parameters, rows)."""
        return jnp.vstack([row_values(self, x, units), self.scores(x, units).T])

    def pointwise(self, x: Array, units: Units) -> Array:
        """For traced code: each row's part of the value, with its case weight."""
        return units.case_weights * row_values(self, x, units)

    def variance_at_model(self, x: Array, units: Units) -> Array | None:
        """The variance of the score if the model is right. None where that is n J."""
        return None

    def curvatures(self, x: Array, units: Units, direction: Array) -> Array | None:
        """On the host: each row's information times a direction. None where `scores` change by that."""
        return None

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        """An error that only the rows themselves can show, for a grid that was not refined on them."""
        return jnp.zeros((), x.dtype)


def row_values(likelihood: Likelihood, x: Array, units: Units) -> Array:
    """For traced code: the derivative of the value in each row's case weight, which in a sum is the row's term."""
    return jax.grad(lambda change: likelihood.value(x, likelihood.collapse(units.plus(change))))(0 * units.weights)


def forward(function: Callable[[Array], PyTree], x: Array, width: int) -> tuple[PyTree, Array]:
    """A function's results, and the Jacobian of the first, a few directions at a time if each is wide."""
    batch = max(ROOM // width, 1)

    def along(direction: Array) -> tuple[PyTree, Array]:
        results, slopes = jax.jvp(function, (x,), (direction,))
        return results, slopes[0]

    if batch >= len(x):
        return jax.vmap(along, out_axes=(None, -1))(np.eye(len(x), dtype=x.dtype))
    rounds = -(-len(x) // batch)
    directions = jnp.eye(rounds * -(-len(x) // rounds), len(x), dtype=x.dtype).reshape(rounds, -1, len(x))
    results, slopes = jax.lax.map(jax.vmap(along, out_axes=(None, 0)), directions)
    return jax.tree.map(lambda leaf: leaf[0], results), slopes.reshape(-1, slopes.shape[-1])[: len(x)].T


def score_changes(likelihood: Likelihood, x: Floats, units: Units) -> Callable[[Floats], Floats]:
    """On the host: how fast each row's score falls along a direction that is about a standard error long."""
    scores = likelihood.scores(x, units)
    step = DIFFERENCE_STEP * np.sqrt(units.mean_weight)
    return lambda direction: (scores - likelihood.scores(x + step * direction, units)) / step


def curvatures_of(likelihood: Likelihood, x: Floats, units: Units) -> Callable[[Floats], Floats]:
    """`Likelihood.curvatures` as a function of the direction, or `score_changes` where there are none."""
    by_differences = functools.cache(lambda: score_changes(likelihood, x, units))

    def along(direction: Floats) -> Floats:
        curvatures = likelihood.curvatures(x, units, direction)
        return by_differences()(direction) if curvatures is None else curvatures

    return along


def evaluator(likelihood: Likelihood, units: Units) -> Callable[[Array], Local]:
    """`local` as a function of x alone."""
    totals = likelihood.collapse(units)
    return lambda x: likelihood.local(x, totals)
