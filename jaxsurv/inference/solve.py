"""`solve` and `log_likelihood`: the fit as a pure function, for `jit`, `grad` and `vmap`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, traced_rows
from jaxsurv.data.validity import made_harmless
from jaxsurv.estimation.implicit import implicit, known, only_if, recalled
from jaxsurv.estimation.newton import newton
from jaxsurv.estimation.options import check_arguments, trace_penalty
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.root import find_root
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import bound_or_infinity
from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.indirect import check_indirect
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.sandwich import sandwich
from jaxsurv.inference.step_baseline import Steps
from jaxsurv.likelihoods import equations
from jaxsurv.likelihoods.equations import has_pilot, with_pilot
from jaxsurv.likelihoods.fixed import Fixing
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.models.model import Model
from jaxsurv.models.time_weight import bind_weight
from jaxsurv.support.errors import ModelError
from jaxsurv.support.linear_algebra import inverse, unknown_covariance
from jaxsurv.support.programs import compiled, without_derivatives
from jaxsurv.support.runtime import (
    Array,
    PyTree,
    float_type,
    full_precision,
    nodes_of,
    pytree,
    static,
    unremembered,
    with_nodes,
)
from jaxsurv.tracing.parameters import Parameters, check_parameter_count
from jaxsurv.tracing.table import Baselines

# Where the grid serves J alone, it need be no more accurate than this.
ERROR_OF_J = 1e-3


@pytree
class Solution:
    """The result of `solve`: a pytree of JAX arrays. Only use a solution whose `status` is 0.

    Attributes:
        theta: The estimates, shaped like `init`.
        coef: The same, flat.
        cov: Their robust covariance. After a failure its diagonal is infinite.
        model_cov: Their model-based covariance.
        loglik: The log-likelihood, without any penalty.
        status: A `Status`, as an integer.
        integration_error: The estimated relative error of the integrals on the grid that was given. That of an
            ODE solver in the hazard is not part of it.
        names: The names of the entries of `coef`.
    """

    theta: PyTree
    coef: Array
    cov: Array
    model_cov: Array
    loglik: Array
    status: Array
    integration_error: Array
    names: tuple[str, ...] = static()
    _steps: Steps | None = None

    @property
    def converged(self) -> Array:
        """Whether `status` is 0."""
        return self.status == Status.CONVERGED

    def se(self) -> Array:
        """The robust standard errors."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @full_precision()
    def baseline(self, at: Any = None) -> Any:
        """Cox's cumulative hazard at covariates of 0, at some times; or without them its `time` and `increment` too."""
        if self._steps is None:
            raise ModelError("Only Cox has a step baseline. For a parametric one, use Hazard.cumulative.")
        if self._steps.time.ndim > 1 and at is not None:
            return jax.vmap(lambda own: own.baseline(at))(self)
        return self._steps if at is None else self._steps.at(at)


def _unbound_problem(
    model: Model, data: Data, grid: Grid | None, time_weight: Any, penalty: Any, fixed: Any = None
) -> Problem:
    """All but the rows, which are made inside the compiled program."""
    check_arguments(model, data)
    if data.time.ndim != 1:
        raise ModelError("These data are a stack of data sets. Use jax.vmap over them.")
    with np.errstate(all="ignore"):
        form = model.adapt(data).bind(data)
    if not isinstance(grid, Grid) and (grid is not None or needs_grid(form)):
        raise ModelError("grid must be a Grid. Use the grid of a fit to similar data, or Grid.between(0, latest).")
    check_indirect(form, data, time_weight)
    weight = bind_weight(time_weight, form, data)
    penalised, fixing = trace_penalty(penalty, form.parameters), Fixing.of(fixed, form.parameters)
    if weight is None:
        form = with_nodes(form, ParametricForm, lambda part: part.with_users_closed_form())
    return Problem(form, None, weight, penalised, fixing=fixing)  # type: ignore[arg-type]


def _with_breaks(grid: Grid | None, problem: Problem) -> Grid | None:
    """Under accelerated time the baseline's breaks move, and the likelihood places them itself."""
    breaks = [time for part in nodes_of(problem.form, Baselines) if not part.in_log_time for time in part.breaks]
    return grid and grid.with_breaks([*breaks, *(() if problem.weight is None else problem.weight.breaks)])


def _checked_rows(problem: Problem, data: Data, grid: Grid | None, horizon: Array | None) -> tuple[Rows, Array]:
    """The rows, and what is wrong with them as a status. Invalid columns are replaced by harmless ones."""
    ordinal = not needs_grid(problem.form)
    data, valid = made_harmless(data, horizon, ordinal)
    rows = traced_rows(data, horizon, ordinal)
    status = jnp.where((rows.units.case_weights * rows.event).sum() > 0, Status.CONVERGED, Status.NO_EVENTS)
    if grid is not None and needs_grid(problem.form):
        status = jnp.where(problem.replace(rows=rows).is_covered(grid), status, Status.OUTSIDE_GRID)
    return rows, jnp.where(valid, status, Status.INVALID_DATA).astype(np.int32)


class _Found(NamedTuple):
    """Where the solver ended, in free coordinates, and what it worked on."""

    x: Array
    jacobian: Array
    value: Array
    status: Array
    error: Array
    rows: Rows
    likelihood: Likelihood


def _value(likelihood: Likelihood, x: Array, totals: PyTree) -> Array:
    return with_pilot(likelihood, x).value(x, totals)


def _without_spikes(problem: Problem, grid: Grid | None) -> Likelihood | None:
    """A likelihood whose curvature is J, where a bend that moves may put a false spike into the problem's own."""
    if problem.weight is not None or not any(part.may_hide_bends for part in nodes_of(problem.form, ParametricForm)):
        return None
    form = with_nodes(problem.form, ParametricForm, lambda part: part.cutting_rows())
    return problem.replace(form=form).likelihood(grid)


def _figures(problem: Problem, likelihood: Likelihood, grid: Grid | None, found: _Found) -> list[Array]:
    """The estimates, both covariances, the log-likelihood and any step baseline, with their derivatives."""
    # A failed solve has a derivative of 0, so it cannot spoil a gradient that is summed over a vmap.
    converged, parameters = found.status == Status.CONVERGED, problem.form.parameters
    likelihood, rows, penalty = only_if(converged, (likelihood, problem.rows, problem.penalty))
    units, totals = rows.units, likelihood.collapse(rows.units)
    x = implicit(likelihood, totals, found.x, found.jacobian)
    loglik = known(_value, found.value, likelihood, x, totals) + (0 if penalty is None else penalty(x))
    likelihood = with_pilot(likelihood, x)
    if (smooth := only_if(converged, _without_spikes(problem, grid))) is None:
        bread = inverse(known(equations.jacobian, found.jacobian, likelihood, x, totals))
    else:
        bread = inverse(equations.jacobian(smooth, x, smooth.collapse(units)))
    parts = sandwich(units, bread, likelihood.scores(x, units), likelihood.variance_at_model(x, units))
    slope, unknown = parameters.slope(x) * ~problem.is_fixed, unknown_covariance(len(x), x.dtype)
    covs = [jnp.where(converged, cov * jnp.outer(slope, slope), unknown) for cov in (parts.robust, parts.model)]
    steps = Steps.of(likelihood, x, rows) if isinstance(problem.form, CoxForm) else None
    return only_if(converged, [problem.coef(x), *covs, loglik, steps])


def _solve(
    problem: Problem, data: Data, grid: Grid | None, horizon: Array | None, start: Array, limits: Array
) -> tuple[_Found, list[Array]]:
    """The values alone."""
    (rows, unfit), (max_steps, tolerance) = _checked_rows(problem, data, grid, horizon), limits
    problem, start = problem.replace(rows=rows), problem.pinned(start)
    likelihood, settings = problem.likelihood(grid), problem.settings(start, can_refine=False)
    totals, settings = likelihood.collapse(rows.units), settings._replace(max_steps=jnp.where(unfit, 0, max_steps))
    x, value, jacobian, error, status, heading, _ = newton(lambda x: likelihood.local(x, totals), start, settings)
    status = bound_or_infinity(problem.form.parameters, status, heading)
    if has_pilot(likelihood):
        root, jacobian, agrees = find_root(likelihood, totals, x, settings.unit)
        x, status = jnp.where(agrees, root, x), jnp.where(agrees | (status != 0), status, Status.STALLED)
        error, value = with_pilot(likelihood, x).error(x, totals), _value(likelihood, x, totals)
    error = jnp.maximum(error, likelihood.audit(x, totals, rows))
    if (smooth := _without_spikes(problem, grid)) is not None:
        error = jnp.maximum(error, smooth.error(x, smooth.collapse(rows.units)) * tolerance / ERROR_OF_J)
    coarse = (status == Status.CONVERGED) & ~(error <= tolerance)
    # A likelihood that is integrated badly is also rough, which holds the solver up.
    coarse |= ((status == Status.OUT_OF_STEPS) | (status == Status.STALLED)) & (error > tolerance) & (grid is not None)
    status = jnp.where(coarse, Status.GRID_TOO_COARSE, status)
    value = jnp.where(unfit == Status.INVALID_DATA, 0, value)
    found = _Found(x, jacobian, value, jnp.where(unfit, unfit, status).astype(np.int32), error, rows, likelihood)
    return found, _figures(problem, likelihood, grid, found)


# A derivative works from the inputs again, so that an eager one has no forward pass to compile.
@functools.partial(jax.checkpoint, prevent_cse=False)
@full_precision()
def _moving(problem: Problem, data: Data, grid: Grid | None, horizon: Array | None, found: _Found) -> list[Array]:
    problem = problem.replace(rows=recalled(found.rows, _checked_rows(problem, data, grid, horizon)[0]))
    return _figures(problem, recalled(found.likelihood, problem.likelihood(grid)), grid, found)


@compiled
def _leaves(coef: Array, *, parameters: Parameters) -> list[Array]:
    return parameters.unbounded().leaves_at(coef)


@full_precision()
def solve(
    model: Model,
    data: Data,
    grid: Grid | None = None,
    *,
    time_weight: Any = None,
    horizon: Any = None,
    penalty: Callable[[PyTree], Any] | None = None,
    start: PyTree = None,
    fixed: Mapping[Any, Any] | None = None,
    tolerance: float | None = None,
    max_steps: int = 200,
) -> Solution:
    """Fit a model inside `jit`, `grad` or `vmap`, in the caller's precision. It never raises on values.

    The result is differentiable, to second order, in the weights, covariates, offsets and times, and in whatever
    the hazard, the penalty or the time weight closes over. Derivatives come from the implicit function
    theorem, and are 0 where the solve failed.

    Args:
        model: As for `fit`, as are `data`, `time_weight`, `horizon`, `penalty`, `start`, `fixed` and `max_steps`.
        grid: `Grid.between(0, latest)`, or the `grid` of a fit to similar data. It is checked but not
            refined. `Cox` needs none.
        tolerance: The integration error above which the status is `GRID_TOO_COARSE`. By default 1e-6, or
            1e-3 in float32.
    """
    problem = _unbound_problem(model, data, grid, time_weight, penalty, fixed)
    check_parameter_count(problem.form.parameters)
    grid = _with_breaks(grid, problem)
    x = problem.form.starts[0] if start is None else problem.form.parameters.checked_start(start)
    if tolerance is None:
        tolerance = max(1e-6 if float_type() == np.float64 else 1e-3, problem.attainable)
    found, figures = without_derivatives(_solve, problem, data, grid, horizon, x, (max_steps, tolerance))
    inputs = jax.tree.map(unremembered, (problem, data, grid, horizon))
    coef, cov, model_cov, loglik, steps = known(_moving, figures, *inputs, found)
    parameters = problem.form.parameters
    theta = parameters.from_leaves(_leaves(coef, parameters=parameters))
    return Solution(theta, coef, cov, model_cov, loglik, found.status, found.error, tuple(parameters.names), steps)


@compiled
def traced_log_likelihood(
    problem: Problem, data: Data, grid: Grid | None, horizon: Array | None, coef: Array, *, pointwise: bool = False
) -> Array:
    """`log_likelihood`, for a model that is traced already."""
    rows, status = _checked_rows(problem, data, grid, horizon)
    # The NaN of an invalid lane of a vmap must not reach the columns that it shares with the others.
    x, rows = problem.form.parameters.free(coef), only_if(status != Status.INVALID_DATA, rows)
    likelihood = with_pilot(problem.replace(rows=rows).likelihood(grid), jax.lax.stop_gradient(x))
    value = likelihood.pointwise(x, rows.units) if pointwise else likelihood.value(x, likelihood.collapse(rows.units))
    usable = (status == Status.CONVERGED) | (status == Status.NO_EVENTS)
    # A product, so that the gradient is NaN too.
    return value * jnp.where(usable, 1, np.nan).astype(value.dtype)


@full_precision()
def log_likelihood(
    model: Model,
    theta: PyTree,
    data: Data,
    grid: Grid | None = None,
    *,
    time_weight: Any = None,
    horizon: Any = None,
    pointwise: bool = False,
) -> Array:
    """The log-likelihood at θ, summed over the rows, as a pure function. For `Cox` it is the partial one.

    Minus this serves as a minibatch loss. It is NaN, with its gradient, if a time lies outside the grid, the
    data are invalid, or θ is out of bounds.

    Knots that the model leaves open are placed on these rows, and θ's strata are these rows' own. So score other
    rows than the fitted ones with `fit.model`, and with all the strata in the same order.

    Args:
        theta: Shaped like `model.start(data)`, or like a fit's `theta`.
        grid: As for `solve`, as are the other arguments.
        pointwise: Give each row's term, with its weight, in place of their sum. Under a shared frailty the rows of
            a cluster have equal parts of its term.
    """
    problem = _unbound_problem(model, data, grid, time_weight, None)
    if pointwise and problem.weight is not None and (problem.weight.estimated or nodes_of(problem.form, CoxForm)):
        raise ModelError("With this time weight a row has no term of its own. Leave out the weight, or pointwise.")
    coef = problem.form.parameters.flatten(theta)
    return traced_log_likelihood(problem, data, _with_breaks(grid, problem), horizon, coef, pointwise=bool(pointwise))
