"""Calling a user's function under a trace, and saying what to write instead when that fails."""

import functools
import inspect
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.jaxprs import Program, shapes
from jaxsurv.support.programs import MOST_PROGRAMS
from jaxsurv.support.runtime import Array, float_type

_BRANCH = (
    "branches on a value, with `if`, `and`, `or`, `min` or `max`. Write jnp.where(s < 2, a, b), `&`, `|`, "
    "jnp.minimum or jnp.maximum instead."
)
_NUMPY = (
    "passes a value to NumPy or SciPy, which JAX cannot differentiate. Write jnp.exp for np.exp and so on "
    "(import jax.numpy as jnp), use jax.scipy, and index jnp.asarray(table) instead of a NumPy array."
)
_MATH = (
    "turns a value into a Python number, as `math`, `float` and `int` do. Write jnp.exp for math.exp and so "
    "on (import jax.numpy as jnp)."
)
_INDEX = "indexes a list by a computed value. Write jnp.asarray(values)[index] instead."
_ODE = "For an ODE, use diffrax with adjoint=diffrax.DirectAdjoint(), fixed steps and throw=False."
_LIBRARIES = {
    "scipy.integrate": f"calls scipy.integrate, which JAX cannot differentiate. {_ODE}",
    "flax.nnx": "runs a module that changes its own state. Call its eval() before you make the Hazard.",
}
_WITHOUT_DERIVATIVES = {
    "igamma": "JAX has no second derivative of gammainc or gammaincc in the shape. "
    "Use jaxsurv.special.log_gammaincc, or jaxsurv.families.gamma().",
    "regularized_incomplete_beta": "JAX has no derivative of betainc in a or b. "
    "Use jaxsurv.special.log_betainc, or jaxsurv.families.genf().",
    "while": f"Derivatives do not pass both ways through lax.while_loop. Use lax.scan with a fixed length. {_ODE}",
    "pure_callback": "A callback has no derivative. Write the function with jax.numpy.",
}


def check_signature(what: str, function: Any, arguments: tuple[str, ...]) -> None:
    """Refuse a function that cannot be called with these arguments."""
    form = f"({', '.join(arguments)})"
    if not callable(function):
        raise ModelError(f"{what} must be a function of {form}, not {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        hint = " A hazard takes a third argument z if, and only if, covariates=True." * (arguments[0] == "s")
        raise ModelError(f"{what} must take {form}, but takes {signature}.{hint}") from None


def _in_a_library(error: Exception) -> str | None:
    """The cause of an error that arose inside a library that is known to need care."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return next((cause for name, cause in _LIBRARIES.items() if any(m.startswith(name) for m in modules)), None)


def call(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result on traced arguments."""
    try:
        return function(*arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(f"{what} {_BRANCH}") from error
    except jax.errors.TracerArrayConversionError as error:
        raise ModelError(f"{what} {_in_a_library(error) or _NUMPY}") from error
    except jax.errors.TracerIntegerConversionError as error:
        raise ModelError(f"{what} {_INDEX}") from error
    except jax.errors.ConcretizationTypeError as error:
        raise ModelError(f"{what} {_in_a_library(error) or _MATH}") from error
    except KeyError as error:
        known = [repr(key) for argument in arguments if isinstance(argument, dict) for key in argument]
        raise ModelError(
            f"{what} asks for {error}, which is not a parameter or a covariate. It can use {listed(known, 12)}."
        ) from error
    except (TypeError, IndexError, AttributeError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        given = ", ".join(str(jax.tree.map(lambda leaf: f"array{list(leaf.shape)}", a)) for a in arguments)
        raise ModelError(
            f"{what} raised {type(error).__name__}: {error}\nIt was called with ({given}). Write it for one "
            "time and one set of parameters, with jax.numpy."
        ) from error


def scalar(what: str, function: Callable[..., Any], *arguments: Any) -> Array:
    """As `call`, for a function that must return one real number."""
    result = call(what, function, *arguments)
    if not isinstance(result, int | float) and not hasattr(result, "dtype"):
        raise ModelError(f"{what} must return one number, but returns {type(result).__name__}. Check its `return`.")
    result = jnp.asarray(result)
    if result.shape != () or result.dtype.kind == "c":
        raise ModelError(
            f"{what} must return one real number, but returns {result.dtype} of shape {result.shape}. "
            "It gets one time and one set of parameters: pick an entry, as in theta[0], or sum the terms."
        )
    return result.astype(float_type())


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def check_derivatives(what: str, program: Program, argument: int) -> None:
    """Refuse a function that JAX cannot differentiate twice in one of its arguments."""
    remedies = [
        remedy
        for operation, remedy in _WITHOUT_DERIVATIVES.items()
        if any(name.startswith(operation) for name in program.operations)
    ]
    if "while" in program.operations:
        # A solver's callback only reports errors.
        remedies = [remedy for remedy in remedies if remedy != _WITHOUT_DERIVATIVES["pure_callback"]]
    if remedies:
        examples = shapes(program.jaxpr.jaxpr.invars)
        try:
            jax.eval_shape(jax.hessian(program.__call__, argument % len(examples)), *examples)
        except Exception as error:  # Each operation fails in its own way, and some with a private class.
            raise ModelError(f"{what} cannot be differentiated twice in theta. {' '.join(remedies)}") from error


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def check_forward_mode(program: Program) -> None:
    """Refuse a hazard that has derivatives only in reverse mode, which serve `log_likelihood` but no grid."""
    if "custom_vjp_call" in program.operations:
        examples = shapes(program.jaxpr.jaxpr.invars)
        try:
            jax.eval_shape(jax.jacfwd(program.__call__, len(examples) - 2), *examples)
        except TypeError as error:
            raise ModelError(
                f"A fit needs forward derivatives, which jax.custom_vjp lacks. Use jax.custom_jvp. {_ODE}"
            ) from error
