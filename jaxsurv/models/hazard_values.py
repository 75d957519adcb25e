"""α, ψ, Dψ and A of a `Hazard` at parameters of the user's choice.

Called on their own they work in float64 and return NumPy values. Inside `jit`, `grad` or `vmap` they
follow the caller's precision.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import plain_times
from jaxsurv.data.rows import Subjects
from jaxsurv.forms.parametric import Curves, ParametricForm
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.grid.integrate import integrate
from jaxsurv.grid.refine import refine
from jaxsurv.support.arrays import capacity, pad
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, warn
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, PyTree, in_float64, is_traced, namespace, under_transformation

# From the names and the number of the covariates to the model for one subject.
Single: TypeAlias = Callable[[tuple[str, ...] | None, int], ParametricForm]


def _in_callers_precision(function: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Array:
        if under_transformation():
            return function(*args, **kwargs)
        return np.array(in_float64(function)(*args, **kwargs))[()]

    return call


def _prepare(single: Single, times: Any, theta: PyTree, z: Any) -> tuple[ParametricForm, Array, Subjects, Array]:
    xp = jnp if under_transformation() else np
    names = tuple(map(str, z.keys())) if isinstance(z, Mapping) or hasattr(z, "keys") else None
    row = xp.asarray([] if z is None else z if names is None else [z[key] for key in z.keys()], float).ravel()  # noqa: SIM118
    form, times = (
        single(names, len(row)),
        jnp.asarray(times, float) if is_traced(times) else xp.asarray(plain_times("The time", times)),
    )
    if xp is np and not ((times >= 0) & np.isfinite(times)).all():
        raise DataError(
            f"Times must be finite and not negative, but include {times[~(times >= 0) | np.isinf(times)][0]}."
        )
    return form, xp.asarray(form.parameters.flatten(theta), float), Subjects(row, None, np.int32(0)), times


def _at_each(program: Callable[[Array], Array], times: Array) -> Array:
    """A compiled function of a vector of times, at any array of them."""
    flat = times.ravel()
    if namespace(times) is np and times.size:
        values = np.asarray(program(pad(flat, capacity("times", flat.size, spare=16), flat[0])))[: flat.size]
    else:
        values = program(flat)
    return values.reshape(times.shape + values.shape[1:])


@compiled
def _derivative(form: ParametricForm, x: Array, subject: Subjects, times: Array, *, order: int) -> Array:
    function: Callable[..., Array] = form.log_hazard
    for _ in range(order):
        function = jax.jacfwd(function)
    return jax.vmap(function, (None, 0, None))(x, times, subject)


@_in_callers_precision
def derivative(single: Single, s: Any, theta: PyTree, z: Any, order: int) -> Array:
    """A derivative of log α in θ."""
    form, x, subject, times = _prepare(single, s, theta, z)
    return _at_each(functools.partial(_derivative, form, x, subject, order=order), times)


def hazard(single: Single, s: Any, theta: PyTree, z: Any) -> Array:
    """α."""
    log_hazard = derivative(single, s, theta, z, order=0)
    return namespace(log_hazard).exp(log_hazard)


@compiled
def _cumulative(form: ParametricForm, x: Array, subject: Subjects, edges: Array | None, times: Array) -> Array:
    def one(t: Array) -> Array:
        end = jnp.where(t > 0, t, 1 if edges is None else edges[-1])
        if form.exact:
            return jnp.where(t > 0, form.closed_form(x, end, subject), jnp.where(t == 0, 0, np.nan))
        # No grid can be refined under a trace, so each time gets a fine fixed one.
        own = (
            edges
            if edges is not None
            else jnp.sort(jnp.append(jax.lax.stop_gradient(end) * Grid.between(0, 1).edges, jnp.array(form.breaks)))
        )
        integral = integrate(lambda s: form.log_hazard(x, s, subject), 0 * end, end, own)
        return jnp.where(t > 0, integral, jnp.where(t == 0, 0, np.nan))

    return jax.lax.map(one, times, batch_size=256)


@_in_callers_precision
def cumulative(single: Single, t: Any, theta: PyTree, z: Any) -> Array:
    """A."""
    form, x, subject, times = _prepare(single, t, theta, z)
    edges = None
    if namespace(times) is np and not form.exact and (times > 0).any():
        subjects = jax.tree.map(lambda leaf: np.asarray(leaf)[None], subject)
        curves = Curves(
            subjects, np.zeros(1), np.array([times.max()]), times[times > 0].min(), np.zeros(0), form.breaks
        )
        try:
            grid = refine(form.integrand_for(x, curves, np.zeros(len(x))), least=1e-12)
        except Unusable as error:
            raise ModelError(f"With {form.parameters.describe(x)}, {error.problem}. {error.remedy}") from None
        if grid.error > TOLERANCE:
            warn(f"The cumulative hazard has a relative error of up to {grid.error:.1e}.", AccuracyWarning)
        edges = grid.padded_edges()
    return _at_each(functools.partial(_cumulative, form, x, subject, edges), times)
