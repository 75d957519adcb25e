"""The one seam of the library: a log-likelihood in the parameters and the case weights."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsurv.data.rows import Units
from jaxsurv.runtime import Array, PyTree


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

    # Whether `collapse` also works on NumPy arrays, and so needs no compiling for a single fit.
    collapses_on_host: ClassVar[bool] = True

    @abstractmethod
    def collapse(self, weights: Array, counts: Array) -> PyTree:
        """Do all the work that needs no parameters, given each row's case weight.

        The weights already include the counts, which matter apart only where rows are tied.
        """

    @abstractmethod
    def value(self, x: Array, totals: PyTree) -> Array:
        """The log-likelihood, from the result of `collapse`."""

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers a gradient needs at a time. Batches are sized by it."""

    def totals(self, units: Units) -> PyTree:
        """`collapse`, for the weights of these units."""
        return self.collapse(units.case_weights, units.counts)

    def for_resampling(self) -> Self:
        """The same likelihood, ready for counts other than those that it was laid out with."""
        return self

    def error(self, x: Array, totals: PyTree) -> Array:
        """The estimated relative error of the integrals in `value`."""
        return jnp.zeros((), x.dtype)

    def derivatives(self, x: Array, totals: PyTree) -> tuple[Array, Array, Array]:
        """The value, the gradient and minus the Hessian."""

        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(self.value)(x, totals)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return value, slope, -(hessian + hessian.T) / 2

    def local(self, x: Array, totals: PyTree) -> Local:
        """All that a Newton step needs."""
        return Local(*self.derivatives(x, totals), self.error(x, totals))

    def jacobian(self, x: Array, totals: PyTree) -> Array:
        """Minus the derivative of the score: n J."""
        return self.derivatives(x, totals)[2]

    def variance_at_model(self, x: Array, units: Units) -> Array | None:
        """The variance of the total score if the model is right. None where that is minus the Hessian."""
        return None

    def scores(self, x: Array, units: Units) -> Array:
        """L_i of (3.4), as (rows, parameters): the derivative of the total score in each row's weight."""

        def by_weight(x: Array) -> Array:
            return jax.grad(lambda w: self.value(x, self.collapse(w, units.counts)))(units.case_weights)

        return jax.jacfwd(by_weight)(x)
