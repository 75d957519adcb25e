"""The one seam of the library: a log-likelihood in the parameters and the case weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Units
from jaxsurv.support.programs import bind, compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host

# How many numbers the derivatives in several directions may hold at once.
ROOM = 2**24


class Local(NamedTuple):
    """A log-likelihood at one point: its value, its gradient, minus its Hessian, and its integration error."""

    value: Array
    gradient: Array
    curvature: Array
    error: Array


class Likelihood(ABC):
    """A model and rows, laid out for compiled code. Each subclass is a pytree.

    The solvers, the sandwich, the influence function and the bootstrap know a model only through this.
    Parameters `x` are flat and free of bounds.
    """

    @abstractmethod
    def collapse(self, weights: Array, counts: Array) -> PyTree:
        """Do all the work that needs no parameters, given each row's case weight.

        The weights already include the counts, which matter apart only where rows are tied.
        """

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

    def totals(self, units: Units) -> PyTree:
        """`collapse`, for the weights of these units."""
        return self.collapse(units.case_weights, units.counts)

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        """An error that only the rows themselves can show, for a grid that was not refined on them."""
        return jnp.zeros((), x.dtype)

    @property
    def is_collapsed(self) -> bool:
        """Whether `value` costs the same for any number of rows."""
        return False

    @property
    def core(self) -> "Likelihood":
        """Without any penalty; and for Cox without any time weight."""
        return self

    def for_resampling(self) -> Self:
        """The same likelihood, ready for counts other than those that it was laid out with."""
        return self

    @property
    def has_pilot(self) -> bool:
        """Whether the likelihood itself depends on an estimate, as with a time weight that reads θ̂."""
        return False

    def with_pilot(self, x: Array) -> Self:
        """The likelihood with x as that estimate."""
        return self

    def _forward(self, function: Callable[[Array], PyTree], x: Array) -> tuple[PyTree, Array]:
        """A function's results, and the Jacobian of the first, a few directions at a time if they are large."""
        batch = max(ROOM // self.width, 1)

        def along(direction: Array) -> tuple[PyTree, Array]:
            results, slopes = jax.jvp(function, (x,), (direction,))
            return results, slopes[0]

        if batch >= len(x):
            return jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(x), dtype=x.dtype))
        rounds = -(-len(x) // batch)
        directions = jnp.eye(rounds * -(-len(x) // rounds), len(x), dtype=x.dtype).reshape(rounds, -1, len(x))
        results, slopes = jax.lax.map(jax.vmap(along, out_axes=(None, 0)), directions)
        return jax.tree.map(lambda leaf: leaf[0], results), slopes.reshape(-1, slopes.shape[-1])[: len(x)].T

    def derivatives(self, x: Array, totals: PyTree) -> tuple[Array, Array, Array]:
        """The value, the gradient and minus the Hessian."""
        (slope, value), hessian = self._forward(lambda x: jax.value_and_grad(self.value)(x, totals)[::-1], x)
        return value, slope, -(hessian + hessian.T) / 2

    def local(self, x: Array, totals: PyTree) -> Local:
        """All that a Newton step needs."""
        return Local(*self.derivatives(x, totals), self.error(x, totals))

    def score(self, x: Array, totals: PyTree) -> Array:
        """The estimating function, which is 0 at the estimate."""
        return jax.grad(self.with_pilot(x).value)(x, totals)

    def jacobian(self, x: Array, totals: PyTree) -> Array:
        """Minus the derivative of `score`: n J."""
        if not self.has_pilot:
            return self.derivatives(x, totals)[2]
        return -self._forward(lambda x: (self.score(x, totals),), x)[1]

    def variance_at_model(self, x: Array, units: Units) -> Array | None:
        """The variance of the score if the model is right. None where that is n J."""
        return None

    def scores(self, x: Array, units: Units) -> Array:
        """L_i of (3.4), as (rows, parameters): the derivative of the score in each row's weight."""

        def by_weight(x: Array) -> tuple[Array]:
            return (jax.grad(lambda w: self.value(x, self.collapse(w, units.counts)))(units.case_weights),)

        return self._forward(by_weight, x)[1]

    def filling(self, x: Array, units: Units) -> tuple[Array, Array | None]:
        """What a sandwich holds: `scores` and `variance_at_model`."""
        return self.scores(x, units), self.variance_at_model(x, units)

    def on_host(self, units: Units) -> Callable[[Floats], Local]:
        """`local` as a function from NumPy to NumPy."""
        packed = bind(_packed, self, _totals(self, units))

        def local(x: Floats) -> Local:
            values, p = np.asarray(packed(x)), len(x)
            return Local(values[0], values[1 : p + 1], values[p + 1 : -1].reshape(p, p), values[-1])

        return local

    def value_on_host(self, x: Floats, units: Units) -> float:
        """`value`, which forms no p × p matrix."""
        return float(_value(self, x, units))

    def filling_on_host(self, x: Floats, rows: Rows) -> tuple[Floats, Floats | None]:
        """`filling`, in NumPy arrays."""
        return to_host(_filling(self, x, rows.units))


@compiled
def _totals(likelihood: Likelihood, units: Units) -> PyTree:
    return likelihood.totals(units)


@compiled
def _value(likelihood: Likelihood, x: Array, units: Units) -> Array:
    return likelihood.value(x, likelihood.totals(units))


@compiled
def _filling(likelihood: Likelihood, x: Array, units: Units) -> tuple[Array, Array | None]:
    return likelihood.filling(x, units)


def _packed(likelihood: Likelihood, totals: PyTree, x: Array) -> Array:
    # One array comes back to the host faster than four.
    return jnp.concatenate([jnp.ravel(part) for part in likelihood.local(x, totals)])
