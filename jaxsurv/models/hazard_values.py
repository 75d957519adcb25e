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
from jaxsurv.forms.curves import Curves, integrand_of
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid import quadrature
from jaxsurv.grid.cumulative import Cumulative
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.grid.pieces import integrals
from jaxsurv.grid.refine import refine
from jaxsurv.support import jets
from jaxsurv.support.arrays import capacity, pad
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, warn
from jaxsurv.support.jaxprs import under_transformation
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Array, PyTree, in_float64, is_traced, namespace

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


def _at_each(function: Callable[[Array], Array], times: Array) -> Array:
    """A function of a vector of times, at any array of them."""
    flat = times.ravel()
    if namespace(times) is np:
        values = function(pad(flat, capacity("times", flat.size, spare=16), flat[0] if flat.size else 0))[: flat.size]
    else:
        values = function(flat)
    return values.reshape(times.shape + values.shape[1:])


def _is_light(form: ParametricForm, *others: Array) -> bool:
    return form.baselines.is_light(0)


@eagerly_if(_is_light)
def _derivative(form: ParametricForm, x: Array, subject: Subjects, times: Array, *, order: int) -> Array:
    if not order:
        return form.log_hazard(x, times, subject)
    parts = jets.expansion(lambda x: form.log_hazard(x, times, subject), x, order)
    return namespace(parts).moveaxis(parts[1:] if order == 1 else parts[jets.square(len(x))], -1, 0)


@_in_callers_precision
def derivative(single: Single, s: Any, theta: PyTree, z: Any, order: int) -> Array:
    """A derivative of log α in θ."""
    form, x, subject, times = _prepare(single, s, theta, z)
    return _at_each(functools.partial(_derivative, form, x, subject, order=order), times)


def hazard(single: Single, s: Any, theta: PyTree, z: Any) -> Array:
    """α."""
    log_hazard = derivative(single, s, theta, z, order=0)
    return namespace(log_hazard).exp(log_hazard)


@eagerly_if(_is_light)
def _cumulative(form: ParametricForm, x: Array, subject: Subjects, edges: Array | None, times: Array) -> Array:
    xp, ends = namespace(x), namespace(x).where(times > 0, times, 1 if edges is None else edges[-1])

    def on_own_grid(end: Array) -> Array:
        # No grid can be refined under a trace, so each time gets a fine fixed one.
        own = jnp.sort(jnp.append(constant(end) * Grid.between(0, 1).edges, jnp.array(form.baselines.breaks)))
        return integrals(lambda _, s: form.log_hazard(x, s, subject), own, 0 * end[None], end[None])[0]

    if form.exact:
        found = form.closed_form(x, ends, subject)[1]
    elif edges is not None:
        log_hazard = form.log_hazard(x, quadrature.nodes(edges)[None], subject)
        found = xp.maximum(Cumulative.of(edges, log_hazard, np.True_).between(None, ends, 0), 0)
    else:
        found = 0 * times if xp is np else jax.lax.map(on_own_grid, ends, batch_size=256)
    return xp.where(times > 0, found, xp.where(times == 0, 0, np.nan))


@_in_callers_precision
def cumulative(single: Single, t: Any, theta: PyTree, z: Any) -> Array:
    """A."""
    form, x, subject, times = _prepare(single, t, theta, z)
    edges = None
    if namespace(times) is np and not form.exact and (times > 0).any():
        subjects = jax.tree.map(lambda leaf: np.asarray(leaf)[None], subject)
        curves = Curves(subjects, np.zeros(1), np.array([times.max()]), times[times > 0].min(), form.baselines.breaks)
        try:
            grid = refine(integrand_of(form, x, curves), least=1e-12)
        except Unusable as error:
            raise ModelError(f"With {form.parameters.describe(x)}, {error.problem}. {error.remedy}") from None
        if grid.error > TOLERANCE:
            warn(f"The cumulative hazard has a relative error of up to {grid.error:.1e}.", AccuracyWarning)
        edges = grid.padded_edges()
    return _at_each(functools.partial(_cumulative, form, x, subject, edges), times)
