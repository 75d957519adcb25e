"""The confidence ellipsoid of section 2."""

import dataclasses
from typing import Any

import numpy as np

from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.runtime import Array, Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The parameters θ with (θ − centre)ᵗ cov⁻¹ (θ − centre) ≤ radius², a quantile of χ².

    Attributes:
        names: The parameters that it is a region for.
        centre: Their estimates.
        cov: Their covariance.
        radius: The square root of the quantile.
    """

    names: tuple[str, ...]
    centre: Floats
    cov: Floats
    radius: float

    def distance(self, point: Any) -> Array:
        """The Mahalanobis distance of a dict by name, or of values in the order of `names` along a last axis."""
        values = np.asarray([point[name] for name in self.names] if isinstance(point, dict) else point, float)
        values = np.atleast_1d(values)
        if values.shape[-1] != len(self.names):
            raise ValueError(f"A point needs one value for each of {self.names}, not {values.shape[-1]} values.")
        away = values - self.centre
        return np.sqrt(((away @ inverse(self.cov)) * away).sum(axis=-1))

    def contains(self, point: Any) -> Array:
        """Whether a point, given as for `distance`, lies in the region."""
        return self.distance(point) <= self.radius

    def boundary(self, points: int = 200) -> Floats:
        """A closed curve of shape (points, 2) around a region for two parameters."""
        if len(self.names) != 2:
            raise ValueError("Only a region for two parameters has a curve as its boundary. Pass two names.")
        angle = np.linspace(0, 2 * np.pi, points)
        return self.centre + self.radius * np.stack([np.cos(angle), np.sin(angle)], 1) @ np.linalg.cholesky(self.cov).T
