"""`Basis`: the estimated numbers that a forecast is a function of, and their uncertainty."""

import numpy as np

from jaxsurv.inference.delta_method import delta_se, with_jacobian
from jaxsurv.inference.fitted import Fitted
from jaxsurv.support.programs import Tuning, eagerly_if
from jaxsurv.support.runtime import Array, Floats, PyTree, namespace


class Basis:
    """The free coordinates of a parametric fit.

    Attributes:
        point: The estimates.
        reader: For a basis that is more than the parameters, what reads it from a likelihood.
    """

    reader: PyTree = None

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.point = fit, fit.x

    def se(self, gradients: Floats, kind: str) -> Floats:
        """The errors of the functions with these gradients."""
        return delta_se(gradients, self.fit.free_cov(kind))

    def in_parameters(self, gradients: Floats) -> Floats:
        """The gradients in the fit's free coordinates."""
        return gradients

    def df(self, gradients: Floats, kind: str) -> Floats:
        """The degrees of freedom of those errors."""
        return self.fit.df(gradients, kind)

    def drifts(self, gradients: Floats) -> Floats:
        """How much each function moves with each parameter that is held, as that runs on to its limit."""
        return self.in_parameters(gradients) @ self.fit.escapes.T

    def shifts(self, gradients: Floats) -> Floats:
        """How far each unit moves each of those functions."""
        return self.fit.sandwich.shifts @ gradients.T


def inspect(forecast: PyTree, point: Array, *, slopes: bool) -> tuple[Array, Array | None, Array]:
    """A forecast's logarithms, their Jacobian if asked for, and its badness."""
    if not slopes:
        return forecast(point), None, forecast.badness(point)
    logs, jacobian = with_jacobian(forecast, point)
    # A quantity of 0 or infinity has no relative error to speak of.
    return logs, namespace(logs).where(abs(logs)[..., None] < np.inf, jacobian, 0), forecast.badness(point)


def quick_if_little(forecast: PyTree, *others: Array) -> Tuning:
    """The tuning for a forecast, which may take far longer to compile than to run."""
    return Tuning.QUICK if forecast.work < 2**19 else Tuning.DEFAULT


_compiled_inspect = eagerly_if(lambda *arguments: False, quick_if_little)(inspect)


def inspected(forecast: PyTree, point: Floats, slopes: bool, parts: int) -> tuple[Floats, Floats | None, Floats]:
    """`inspect` from the host, for a forecast that is one of so many."""
    light = forecast.is_light(parts * (1 + slopes * len(point))) and slopes * len(point) <= 2**10
    return (inspect if light else _compiled_inspect)(forecast, point, slopes=slopes)
