"""Smoothing kernels, as densities in u = (s − centre) / bandwidth."""

import math
from typing import NamedTuple

from jaxsurv.support.errors import one_of
from jaxsurv.support.runtime import Array, namespace


class Kernel(NamedTuple):
    """A density on (−reach, reach]."""

    name: str
    reach: float
    kinks: tuple[float, ...]

    def inside(self, u: Array) -> Array:
        """The density, for u within reach."""
        if self.name == "gaussian":
            return namespace(u).exp(-u * u / 2) / math.sqrt(2 * math.pi)
        if self.name == "triangular":
            return namespace(u).maximum(1 - abs(u), 0)
        power, factor = {"uniform": (0, 1 / 2), "epanechnikov": (1, 3 / 4), "biweight": (2, 15 / 16)}[self.name]
        return factor * namespace(u).maximum(1 - u * u, 0) ** power

    def __call__(self, s: Array, centre: Array, bandwidth: Array) -> Array:
        within = (s > centre - self.reach * bandwidth) & (s <= centre + self.reach * bandwidth)
        return self.inside((s - centre) / bandwidth) * within


# The Gaussian is cut where its density is 1e-8 of the peak.
_KERNELS = {
    "epanechnikov": (1.0, (-1.0, 1.0)),
    "biweight": (1.0, (-1.0, 1.0)),
    "triangular": (1.0, (-1.0, 0.0, 1.0)),
    "uniform": (1.0, (-1.0, 1.0)),
    "gaussian": (6.0, (-6.0, -2.0, 2.0, 6.0)),
}


def kernel_named(name: str) -> Kernel:
    """One of the kernels."""
    one_of("kernel", name, _KERNELS)
    return Kernel(name, *_KERNELS[name])
