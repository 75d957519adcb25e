"""`predict` and `sample`: a model's curves and lifetimes as pure functions, for `jit`, `grad` and `vmap`."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Subjects
from jaxsurv.forms.cumulative_hazards import Profiles
from jaxsurv.forms.form import Form
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.forms.transitions import Transition
from jaxsurv.grid.grid import Grid
from jaxsurv.models.model import Model
from jaxsurv.models.multistate import MultiState
from jaxsurv.prediction.chain import HISTORY_QUANTITIES, Chain
from jaxsurv.prediction.forecast import QUANTITIES, Forecast
from jaxsurv.prediction.marginal import lives_for
from jaxsurv.prediction.markov import MarkovForecast
from jaxsurv.prediction.predict import origins_of
from jaxsurv.prediction.question import Question
from jaxsurv.prediction.smooth import SmoothLives, past
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.errors import DataError, ModelError, one_of, whole_number
from jaxsurv.support.jets import constant
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, PyTree, float_type, full_precision, nodes_of
from jaxsurv.tracing.parameters import Parameters

# With a larger estimated error than this, a result is NaN.
WORST_ERROR = 1e-3


def _is_one_row(model: Model, theta: PyTree, width: int) -> bool:
    """Whether a vector of this length is one row. For a model with a single coefficient, it is a column."""
    with np.errstate(all="ignore"), contextlib.suppress(ModelError):
        form = model.bind(Data(np.ones(1), covariates=np.zeros((1, 1))))
        return width == 1 or not form.is_effect.any() or len(form.parameters.names) != len(Parameters.like(theta).names)
    return True


def _rows(model: Model, theta: PyTree, covariates: Any, others: list[Any], n: int | None) -> tuple[Data, bool]:
    """Data with these covariates, and whether they were given as one row without an axis."""
    if isinstance(covariates, Data):
        return covariates, False
    table = named_columns(covariates)
    lengths = [len(own) for own in (*(table or {}).values(), *others) if np.ndim(own)] + [n] * (n is not None)
    count = (lengths or [1])[0]
    if table is None and covariates is not None:
        covariates = jnp.atleast_1d(jnp.asarray(covariates, float))
        if covariates.ndim > 1 or not _is_one_row(model, theta, len(covariates)):
            return Data(np.ones(len(covariates)), covariates=covariates), False
        covariates = jnp.tile(covariates, (count, 1))
    return Data(np.ones(count), covariates=covariates if table is None else table), not lengths


def _prepared(
    model: Model, theta: PyTree, covariates: Any, grid: Grid, n: int | None, **by_row: Any
) -> tuple[Form, Array, People, bool]:
    """The form, its free coordinates, the people, and whether they have no axis."""
    if not isinstance(model, Model) or not isinstance(grid, Grid) or not grid.from_zero:
        raise ModelError("This takes a model, and a grid from time 0 such as grid=Grid.between(0, latest).")
    data, single = _rows(model, theta, covariates, list(by_row.values()), n)
    if n not in (None, count := len(data)):
        raise DataError(f"n is {n}, but the covariates have {count} rows. Leave n out.")
    with np.errstate(all="ignore"):
        form = model.bind(data)
    if nodes_of(form, CoxForm):
        raise ModelError(
            "Cox's parameters hold no baseline. Take it from solution.baseline(times), or use Fit.predict."
        )
    if by_row["frailty"] is not None and form.conditional is form:
        raise ModelError("This model has no frailty. Leave that argument out.")
    own = {name: None if given is None else columns.numeric(name, given, count) for name, given in by_row.items()}
    z = np.zeros((count, 0)) if data.covariates is None else data.covariates
    stratum = np.zeros(count, np.int32) if data.strata is None else data.strata
    subjects = Subjects(z, data.offset if own["offset"] is None else own["offset"], stratum)
    people = People.of(subjects, np.zeros(count) if own["given"] is None else own["given"], np.ones(count))
    with np.errstate(all="ignore"):
        x = form.parameters.free(form.parameters.flatten(theta))
    return form, x, dataclasses.replace(people, frailty=own["frailty"]), single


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
        values = jnp.where(reached | jnp.isnan(logs), jnp.exp(jnp.where(logs < np.inf, logs, 0)), np.inf)
        forecast = dataclasses.replace(forecast, at=top[None], quantity="survival")
    else:
        values = -jnp.expm1(logs) if quantity == "cumulative_incidence" else jnp.exp(logs)
    accurate = jax.tree.map(constant, forecast).badness(constant(x)) <= WORST_ERROR
    return _checked(values, inside & accurate & ((people.given >= 0) & (people.given <= top))[:, None])


@compiled
def _histories(chain: Chain, x: Array, people: People, grid: Grid) -> Array:
    breaks = [time for move in chain.transitions for time in move.parametric.baselines.breaks]
    edges = grid.with_breaks(breaks).edges
    forecast = MarkovForecast(chain, jax.tree.map(lambda column: column[None], people), edges, False)
    values, errors = forecast.everyone(x)
    inside = (chain.at >= 0) & (chain.at <= past(edges[-1]))
    return _checked(values, inside[:, None, None] & (errors.max() <= WORST_ERROR))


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
    offset: Any = None,
    frailty: Any = None,
    origin: Any = None,
) -> Array:
    """The `value` of `Fit.predict` at any θ, in the caller's precision, and differentiable in all that is a number.

    It is NaN at a time beyond the grid, or if the grid is too coarse. A quantile beyond the grid is infinite.

    Args:
        theta: Shaped like the `theta` of a fit or a solution.
        covariates: A dict of columns if they had names in the fit, or else a matrix or one row. For strata, a `Data`.
        grid: `Grid.between(0, latest)`.
        quantity: As for `Fit.predict`, as are the other arguments. Histories start at time 0.
    """
    form, x, people, single = _prepared(
        model, theta, covariates, grid, None, given=given, offset=offset, frailty=frailty
    )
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
    offset: Any = None,
    frailty: Any = None,
) -> Array:
    """A lifetime for each row, by inverting its cumulative hazard, and with the gradient of that inverse.

    One that outlasts the grid is infinite. Under `Frailty` each row has its own, unless they are given.

    Args:
        key: One of `jax.random`.
        n: The number of rows, unless a column shows it.
        entry: Times that the rows are known to survive.
        theta: As for `predict`, as are the other arguments.
    """
    if isinstance(model, MultiState):
        raise ModelError("sample draws one lifetime. Draw from the model of each transition, and take the earliest.")
    n = None if n is None else whole_number("n", n, 1)
    form, x, people, single = _prepared(model, theta, covariates, grid, n, given=entry, offset=offset, frailty=frailty)
    gains = jax.random.exponential(key, (len(people.given), 1), float_type())
    found = _curves(form, x, people, grid, gains, quantity="quantile")[:, 0]
    return found[0] if single else found
