"""`predict` and `sample`: a model's curves and lifetimes as pure functions, for `jit`, `grad` and `vmap`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.forms.cumulative_hazards import Profiles
from jaxsurv.forms.form import Form
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.transitions import Transition
from jaxsurv.grid.grid import Grid
from jaxsurv.models.model import Model
from jaxsurv.models.multistate import MultiState
from jaxsurv.prediction.chain import HISTORY_QUANTITIES, Chain
from jaxsurv.prediction.forecast import QUANTITIES, Forecast
from jaxsurv.prediction.marginal import lives_for
from jaxsurv.prediction.markov import MarkovForecast
from jaxsurv.prediction.predict import origins_of
from jaxsurv.prediction.pure_rows import check_size, prepared
from jaxsurv.prediction.question import Question
from jaxsurv.prediction.smooth import SmoothLives, past
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.errors import ModelError, one_of, whole_number
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, PyTree, float_type, full_precision, nodes_of

# With a larger estimated error than this, a result is NaN.
WORST_ERROR = 1e-3
# So is a mean, if more than this share outlives the grid.
MOST_LEFT = 1e-6


def _check(model: Model, grid: Grid) -> None:
    if not isinstance(model, Model) or not isinstance(grid, Grid) or not grid.from_zero:
        raise ModelError("This takes a model, and a grid from time 0 such as grid=Grid.between(0, latest).")


def _lives(form: Form, x: Array, people: People, grid: Grid, holds: bool) -> SmoothLives:
    """Curves on the grid, which under accelerated time is stretched until it holds everyone's times."""
    inner = form.conditional
    assert isinstance(inner, ParametricForm)
    bases, own, breaks = inner.bases(people.subjects), x[: len(inner.parameters.names)], inner.baselines.breaks
    if inner.in_log_time:
        bases = jax.tree.map(constant, bases)
        edges = grid.edges * jnp.exp(constant(inner.scaling(own, people.subjects, bases)[2]).max())
        moved = jnp.asarray(breaks, x.dtype) * jnp.exp(constant(inner.eta(own, bases))[0])
        edges = jnp.sort(jnp.append(edges, jnp.where(moved > edges[0], jnp.minimum(moved, edges[-1]), edges[-1])))
    else:
        edges = grid.with_breaks(breaks).edges
    last = jnp.full(len(bases.stratum), edges[-1])
    return lives_for(form)(Profiles(inner, bases, 0 * last, last, edges), edges, False, holds)


def _checked(values: Array, usable: Array) -> Array:
    """NaN where they are not usable. It is a product, so that the gradient is NaN too."""
    return values * jnp.where(usable, 1, np.nan).astype(values.dtype)


def _second_step(forecast: Forecast, x: Array, logs: Array, reached: Array) -> Array:
    """Another Newton step of no length from the logarithms of quantiles, which makes their second derivatives right."""
    curves, times = forecast.curves(x), jnp.exp(logs)
    pace = constant(jnp.exp(-logs - curves.log_hazard(times)))
    step = (curves.gain(times) - forecast.at) * jnp.where(reached & jnp.isfinite(pace), pace, 0)
    return jnp.where(reached, constant(step) - step, 0)


@compiled
def _curves(form: Form, x: Array, people: People, grid: Grid, at: Array, *, quantity: str) -> Array:
    """As (people, times). For a quantile, `at` holds the cumulative hazards to reach: for all, or a row for each."""
    open_ended, top = quantity in ("quantile", "mean"), grid.edges[-1]
    lives, blocks = _lives(form, x, people, grid, open_ended), jax.tree.map(lambda column: column[None], people)
    inside = (at >= 0) & (open_ended | (at <= past(top)))
    forecast = Forecast(
        lives, blocks, jnp.where(inside, at, top), "survival" if quantity == "cumulative_incidence" else quantity, False
    )
    logs = forecast(x)
    if quantity == "quantile":
        reached = logs < jnp.log(past(top)) + 1e-5
        logs += _second_step(forecast, x, jnp.where(reached, logs, jnp.log(top)), reached)
        values = jnp.where(reached | jnp.isnan(logs), jnp.exp(jnp.where(logs < np.inf, logs, 0)), np.inf)
        forecast = dataclasses.replace(forecast, at=top[None], quantity="survival")
    else:
        values = -jnp.expm1(logs) if quantity == "cumulative_incidence" else jnp.exp(logs)
    accurate = jax.tree.map(constant, forecast).badness(constant(x)) <= WORST_ERROR
    if quantity == "mean":
        accurate &= forecast.curves(x).gain(top[None, None]) >= -np.log(MOST_LEFT)
    return _checked(values, inside & accurate & ((people.given >= 0) & (people.given <= top))[:, None])


@compiled
def _histories(chain: Chain, x: Array, people: People, grid: Grid) -> Array:
    breaks = [time for move in chain.transitions for time in move.parametric.baselines.breaks]
    edges = grid.with_breaks(breaks).edges
    forecast = MarkovForecast(chain, jax.tree.map(lambda column: column[None], people), edges, False)
    values, errors = forecast.everyone(x)
    inside = (chain.at >= 0) & (chain.at <= past(edges[-1])) & (people.given == 0)[:, None]
    return _checked(values, inside[..., None, None] & (errors.max() <= WORST_ERROR))


@full_precision()
def predict(
    model: Model,
    theta: PyTree,
    quantity: str,
    at: Any = None,
    covariates: Any = None,
    *,
    grid: Grid,
    given: Any = None,
    strata: Any = None,
    offset: Any = None,
    frailty: Any = None,
    origin: Any = None,
) -> Array:
    """The `value` of `Fit.predict` at any θ, in the caller's precision, and differentiable in all that is a number.

    It is NaN at a time beyond the grid, or if the grid is too coarse; and a mean is NaN unless all but a millionth
    have had the event by the grid's end. A quantile beyond the grid is infinite.

    Args:
        theta: Shaped like the `theta` of a fit or a solution.
        covariates: A dict of columns if they had names in the fit, or else a matrix; or a `Data`.
        strata: Each row's position along the first axis of θ's leaves, as `data.strata` has them.
        grid: `Grid.between(0, latest)`.
        quantity: As for `Fit.predict`, as are the other arguments. Histories start at time 0.
    """
    _check(model, grid)
    by_row = {"given": given, "strata": strata, "offset": offset, "frailty": frailty}
    count = sum(map(np.size, jax.tree.leaves(at)))
    check = functools.partial(check_size, times=max(count, 1), inverts=quantity == "quantile")
    form, x, people, single = prepared(model, theta, covariates, None, check, **by_row)
    one_of(
        "quantity",
        quantity,
        HISTORY_QUANTITIES if isinstance(model, MultiState) else (*QUANTITIES, "cumulative_incidence"),
    )
    if (at is None) != (quantity == "mean"):
        raise ValueError('Pass at=None for "mean", and times or shares for any other quantity.')
    times = jnp.asarray(1.0 if at is None else at, float)
    if isinstance(model, MultiState):
        moves = tuple(nodes_of(form, Transition))
        if given is not None or any(move.resets for move in moves):
            raise ModelError("A pure prediction takes histories from time 0, on a clock that runs on. Use Fit.predict.")
        origins = origins_of(model, Question(quantity, at, None, origin=origin))
        found = _histories(
            Chain(moves, 0 * times.sum(), times.ravel(), model.moves, origins, len(model.states), quantity),
            x,
            people,
            grid,
        )
        found = found if quantity == "transition_probability" and origin is None else found[:, :, 0]
    else:
        targets = -jnp.log1p(-times) if quantity == "quantile" else times
        found = _curves(form, x, people, grid, targets.ravel(), quantity=quantity)
    return found.reshape(found.shape[: int(not single)] + times.shape + found.shape[2:])


@full_precision()
def sample(
    key: Array,
    model: Model,
    theta: PyTree,
    *,
    n: int | None = None,
    covariates: Any = None,
    grid: Grid,
    entry: Any = None,
    strata: Any = None,
    offset: Any = None,
    frailty: Any = None,
) -> Array:
    """A lifetime for each row, by inverting its cumulative hazard, and with the gradient of that inverse.

    One that outlasts the grid is infinite. Under `Frailty` each row has its own, unless they are given.

    Args:
        key: One of `jax.random`.
        n: The number of rows, unless a column shows it.
        entry: Times that the rows are known to survive. By default those of a `Data`.
        theta: As for `predict`, as are the other arguments.
    """
    if isinstance(model, MultiState):
        raise ModelError("sample draws one lifetime. Draw from the model of each transition, and take the earliest.")
    n = None if n is None else whole_number("n", n, 1)
    _check(model, grid)
    entry = covariates.entry if entry is None and isinstance(covariates, Data) else entry
    by_row = {"given": entry, "strata": strata, "offset": offset, "frailty": frailty}
    check = functools.partial(check_size, times=1, inverts=True)
    form, x, people, single = prepared(model, theta, covariates, n, check, **by_row)
    gains = jax.random.exponential(key, (len(people.given), 1), float_type())
    found = _curves(form, x, people, grid, gains, quantity="quantile")[:, 0]
    return found[0] if single else found
