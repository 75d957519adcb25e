"""Functions of the parameters, and their values with errors and limits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support import jets
from jaxsurv.support.errors import ModelError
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
