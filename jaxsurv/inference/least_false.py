"""`least_false`: what a model estimates when the truth is something else, and how well."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import covariate_matrix, named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Subjects, Units, padded_rows
from jaxsurv.estimation import verdict
from jaxsurv.estimation.newton import newton
from jaxsurv.estimation.options import Options, check_arguments
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.root import own_root
from jaxsurv.estimation.search import search
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import Search
from jaxsurv.forms.curves import Curves
from jaxsurv.forms.form import Effort, Refined, known_breaks, needs_grid
from jaxsurv.forms.parametric import SAMPLE, ParametricForm, refined_for
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.grid.grid import TOLERANCE, Grid
from jaxsurv.inference.population import Calculus, Population, Truth
from jaxsurv.likelihoods.equations import has_pilot
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.models.model import Model
from jaxsurv.models.time_weight import bind_weight
from jaxsurv.support.derived import critical_value
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, warn
from jaxsurv.support.limits import check_memory
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Array, Floats, PyTree
from jaxsurv.support.tables import Summarised, Table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LeastFalse(Summarised):
    """The limit of a fit as n grows.

    Attributes:
        theta: The least false parameter θ₀.
        coef: The same, flat.
        names: The names of its entries.
        distance: From the truth to the model at θ₀: (2.3), (5.2), (6.6) or (6.9).
        J: As in Theorem 2.1.
        K: Likewise, with the effect of estimating any time weight.
        cov: The covariance of √n (θ̂ − θ₀).
        model_cov: The limit of n times the model-based covariance.
    """

    theta: PyTree
    coef: Floats
    names: list[str]
    distance: float
    J: Floats
    K: Floats
    cov: Floats
    model_cov: Floats
    _population: Population
    _covariate_names: tuple[str, ...] | None

    def coverage(self, level: float = 0.95) -> Floats:
        """How often each parameter's model-based interval really covers θ₀. A robust one covers at its level."""
        reach = critical_value(level) * np.sqrt(np.diag(self.model_cov) / np.diag(self.cov))
        return np.array([math.erf(z / math.sqrt(2)) for z in reach])

    @on_host
    def influence(self, time: Any, event: Any = True, covariates: Any = None) -> Floats:
        """The influence function at observations (x, δ), or (x, δ, z), as (observations, parameters)."""
        population = self._population
        calculus, time = population.calculus, columns.non_negative("time", np.ravel(time))
        event, horizon = columns.indicator("event", event, len(time)), calculus.edges[-1]
        table = named_columns(covariates)
        if table is not None and self._covariate_names is not None:
            covariates = {name: table[name] for name in self._covariate_names if name in table}
        z = np.zeros((1, 0)) if covariates is None else covariate_matrix(covariates, len(time))[0]
        if z is None or z.shape[1] != population.limit.subjects.z.shape[1]:
            raise DataError("Give each observation the same covariates as the sample had.")
        parts, ends = population.parts(Subjects(z, None, np.zeros(len(z), np.int32))), np.minimum(time, horizon)

        def at(values: Floats) -> Floats:
            if values.shape[1] == 1:
                return calculus.at(values[:, 0], ends)
            return np.hstack([calculus.at(values[:, k], ends[k : k + 1]) for k in range(len(ends))])

        added = np.where(event, at(parts.event) * (time <= horizon), at(parts.censoring) * (time < horizon))
        slope = population.limit.form.parameters.slope(population.x)
        return ((added - at(calculus.integral(parts.rate))).T / slope) @ inverse(self.J).T

    def summary(self) -> Table:
        """θ₀, √n times both errors, and the real coverage of a model-based 95% interval."""
        columns = {"parameter": self.names, "least false": self.coef, "true sd": np.sqrt(np.diag(self.cov))}
        columns |= {"model sd": np.sqrt(np.diag(self.model_cov)), "model coverage": self.coverage()}
        return Table(columns, [f"Distance from the truth {self.distance:.4g}"])


def _likeness(truth: Truth, grid: Grid, frame: Data) -> Data:
    """Data that resemble the population, to start from: each subject at a few quantiles of its time."""
    calculus, each = Calculus(grid), max(8, 400 // len(frame))
    hazard, censoring = truth.hazards(calculus.times)
    cumulative, shares = calculus.integral(hazard + censoring), (np.arange(each) + 0.5) / each
    ended = -np.expm1(-cumulative[:, -1:])
    node = (cumulative[:, None] < -np.log1p(-shares * ended)[..., None]).sum(axis=-1).clip(max=len(calculus.times) - 1)
    events = np.nan_to_num(np.take_along_axis(hazard / (hazard + censoring), node, axis=1))
    time = np.hstack([calculus.times[node], calculus.times[node], np.full_like(ended, grid.edges[-1])])
    weights = np.hstack([events * ended / each, (1 - events) * ended / each, 1 - ended])
    rows = np.repeat(np.arange(len(frame)), 2 * each + 1)
    return frame.rows_at(rows).unchecked(
        time=time.ravel(), event=np.arange(len(rows)) % (2 * each + 1) < each, weights=weights.ravel()
    )


def _refined(problem: Problem, x: Floats, subjects: Subjects, grid: Grid) -> Grid:
    """The grid, also fit for the model's hazard, its ψ and the time weight."""
    form, weight, ones = problem.form, problem.weight, np.ones(len(subjects.z))
    breaks = tuple(known_breaks(form, weight))
    if not isinstance(form, ParametricForm):
        return Grid.of(grid.edges, [*grid.breaks, *breaks], True, error=grid.error)
    events = np.geomspace(grid.edges[-1] * 1e-6, grid.edges[-1], 500) if weight is None else np.zeros(0)
    curves = Curves(subjects, 0 * ones, grid.edges[-1] * ones, grid.edges[-1] * 1e-6, breaks, events)
    finer = refined_for(form, x, curves, grid, Effort(TOLERANCE), weight).grid
    assert finer is not None
    return Grid.union([grid, finer])


def _maximum(problem: Problem, population: Population, x: Floats) -> tuple[Floats, Floats]:
    """The least false parameter on one grid, and J there."""
    # The solver judges its steps in standard errors, so it is told of a sample of 1,000.
    units = Units(np.full(1, 1e-3), np.ones(1), None)
    result = newton(
        evaluator(population.limit, units),
        x,
        problem.settings(x, can_refine=False)._replace(unit=np.float64(1e-3), size=np.float64(1e3)),
    )
    estimate = verdict.conclude(problem, Search([x, result.x], Refined(None), None, result._replace(error=0.0)))
    if estimate.status != Status.CONVERGED:
        raise ModelError(f"The model has no least false parameter that could be found. {estimate.message}")
    if not has_pilot(population.limit):
        return result.x, result.curvature
    x, jacobian, found, _ = own_root(population.limit, units, result.x)
    if not found:
        raise ModelError("No parameter agrees with its own time weight. Use a weight that depends less on θ.")
    return x, jacobian


@on_host
def least_false(
    model: Model,
    truth: Callable[..., Any],
    *,
    horizon: float,
    censoring: Callable[..., Any] | None = None,
    time_weight: Any = None,
    covariates: Any = None,
) -> LeastFalse:
    """The limit of a fit, and of its errors, in a population with a known hazard: sections 2, 5 and 6.

    Args:
        model: Any model.
        truth: The true hazard, `truth(s)` or `truth(s, z)`.
        horizon: The end of the follow-up.
        censoring: The hazard of censoring, likewise. By default there is none before the horizon.
        time_weight: As for `fit`.
        covariates: A sample that stands for the covariates' distribution, as for `Data`.
    """
    if Options(horizon=horizon).horizon in (None, np.inf):
        raise DataError("least_false needs a finite horizon. Choose one by which almost nobody is left.")
    table = named_columns(covariates)
    count = 1 if covariates is None else len(covariates if table is None else next(iter(table.values())))
    check_memory(f"A sample of {count:,} covariate rows", 3e5 * count, "Use a smaller one.")
    frame = Data(np.ones(count), covariates=covariates)
    check_arguments(model, frame)
    subjects = Subjects(np.zeros((1, 0)) if covariates is None else frame.covariates, None, np.zeros(count, np.int32))
    sample: Array = np.unique(
        [*subjects.z.argmin(axis=0), *subjects.z.argmax(axis=0), *range(min(count, SAMPLE // 2))]
    ).astype(int)
    hazards = Truth(truth, censoring, subjects, frame.covariate_names)
    grid = hazards.grid(float(horizon), sample)

    data = _likeness(hazards, grid, frame)
    form = model.adapt(data).bind(data)
    if not isinstance(form, ParametricForm | CoxForm):
        raise ModelError("least_false takes one lifetime without a frailty. Write its marginal hazard as a Hazard.")
    problem = Problem(form, padded_rows(data))
    x = search(problem, form.starts).x if needs_grid(form) else form.starts[0]
    problem = problem.replace(weight=bind_weight(time_weight, form, data))
    sampled = jax.tree.map(lambda column: column[sample], subjects)
    grid = _refined(problem, x, sampled, grid)
    for _ in range(8):
        population = Population(form, subjects, hazards, Calculus(grid), problem.weight)
        x, curvature = _maximum(problem, population, x)
        grid, used = _refined(problem.with_pilot(x), x, sampled, grid), grid
        if len(grid.edges) == len(used.edges):
            break
    population.settle(x)
    # The mass of the lowest panel bounds what lies below the grid.
    first = population.calculus.by_panel(population.limit.hazard + population.censoring)[:, 0].max()
    if (error := max(grid.error, first if first > 1e-6 else 0)) > 100 * TOLERANCE:
        warn(f"The least false parameter has an integration error of up to {error:.1e}.", AccuracyWarning)

    parameters, bread = form.parameters, inverse(curvature)
    coef, scale = parameters.coef(x), np.outer(parameters.slope(x), parameters.slope(x))
    model_cov = bread if time_weight is None else bread @ population.variance_at_model @ bread.T
    J, K, cov = curvature / scale, population.K / scale, bread @ population.K @ bread.T * scale
    return LeastFalse(
        parameters.unflatten(coef),
        coef,
        list(parameters.names),
        population.distance,
        J,
        K,
        cov,
        model_cov * scale,
        population,
        frame.covariate_names,
    )
