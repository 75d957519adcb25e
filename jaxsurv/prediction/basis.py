"""`Basis`: the estimated numbers that a forecast is a function of, and their uncertainty."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.standard_errors import Fitted
from jaxsurv.support.programs import quickly_if
from jaxsurv.support.runtime import Array, Floats, PyTree


class Basis:
    """The free coordinates of a parametric fit.

    Attributes:
        point: The estimates.
        reader: For a basis that is more than the parameters, what reads it from a likelihood.
    """

    reader: PyTree = None

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.point = fit, fit._estimate.x

    def se(self, gradients: Floats, kind: str) -> Floats:
        """The errors of the functions with these gradients."""
        return delta_se(gradients, self.fit._free_cov(kind))

    def drifts(self, gradients: Floats) -> Floats:
        """How much each function moves with each parameter that is held, as that runs on to its limit."""
        return gradients @ self.fit._escapes.T

    def shifts(self, gradients: Floats) -> Floats:
        """How far each unit moves each of those functions."""
        return self.fit._sandwich.shifts @ gradients.T


def inspect(forecast: PyTree, point: Array, *, mode: str | None) -> tuple[Array, Array | None, Array]:
    """A forecast's logarithms, their Jacobian in `"forward"` or `"reverse"` mode if asked for, and its badness."""
    if mode is None:
        return forecast(point), None, forecast.badness(point)
    jacobian, logs = (jax.jacfwd if mode == "forward" else jax.jacrev)(lambda x: (forecast(x),) * 2, has_aux=True)(
        point
    )
    # A quantity of 0 or infinity has no relative error to speak of.
    return logs, jnp.where(abs(logs)[..., None] < np.inf, jacobian, 0), forecast.badness(point)


def is_little_work(forecast: PyTree, *others: Array) -> bool:
    """Whether compiling a forecast would take far longer than running it."""
    return forecast.work < 2**19


inspected = quickly_if(is_little_work)(inspect)
