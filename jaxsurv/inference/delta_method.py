"""Normal theory: errors of functions of the parameters, and the confidence ellipsoid of section 2."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support import jets
from jaxsurv.support.errors import ModelError
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.programs import is_small, quickly_if
from jaxsurv.support.runtime import Array, Floats, namespace
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.traced import Traced


def trace_quantity(fn: Callable[..., Any], parameters: Parameters) -> Traced:
    """A user's μ(θ) as a function of the free coordinates."""
    what = "The function passed to derive"
    user_functions.check_signature(what, fn, ("theta",))

    def quantity(x: Array) -> Array:
        result = user_functions.call(what, fn, parameters.theta(x))
        try:
            return jnp.asarray(result, float)
        except (TypeError, ValueError):
            raise ModelError(f"{what} must return a number or an array, not {type(result).__name__}.") from None

    return Traced.of(quantity, jax.ShapeDtypeStruct((len(parameters.names),), np.float64))


def with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value and the Jacobian: from jets on the host, and traced by whichever mode needs fewer passes."""
    if namespace(x) is np:
        parts = jets.expansion(function, x, order=1)
        return parts[0], np.moveaxis(parts[1:], 0, -1)
    reverse = len(x) > 20 and len(x) > 8 * jax.eval_shape(function, x).size
    jacobian, value = (jax.jacrev if reverse else jax.jacfwd)(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


@quickly_if(is_small)
def linearised(quantity: Traced, x: Array) -> tuple[Array, Array]:
    """`with_jacobian`, compiled."""
    return with_jacobian(quantity, x)


def delta_se(jacobian: Floats, cov: Floats) -> Floats:
    """Standard errors by the delta method, for one covariance or a stack. They are infinite where it is."""
    variance = np.maximum(((jacobian @ cov) * jacobian).sum(axis=-1), 0)
    finite: Array = np.isfinite(cov).all(axis=(-2, -1))
    return np.where(finite[:, None] if finite.ndim else finite, np.sqrt(variance), np.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The parameters θ with (θ − centre)ᵗ cov⁻¹ (θ − centre) ≤ radius², a quantile of χ² or of T².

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
