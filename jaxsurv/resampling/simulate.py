"""`simulate`: data from a model and its parameters."""

from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, padded_rows
from jaxsurv.estimation.options import Options, check_arguments
from jaxsurv.forms.cumulative_hazards import Resolver
from jaxsurv.forms.curves import integrand_of
from jaxsurv.forms.form import Form
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.lifetimes import Lifetimes
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.models.model import Model
from jaxsurv.resampling import censoring as censorings
from jaxsurv.resampling.replicates import draw_on_host
from jaxsurv.resampling.simulated import Simulation
from jaxsurv.support.arrays import pad
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, warn, whole_number
from jaxsurv.support.limits import check_memory
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Floats, PyTree


def fitted_lifetimes(form: Form, x: Floats, rows: Rows, ceiling: float) -> tuple[Lifetimes, bool, float]:
    """Lifetimes for these rows up to a time; whether all are sure to end; and the last time that was tabulated."""
    require_hazard(form, "Simulation")
    if not isinstance(form, ParametricForm):
        raise ModelError("Only a parametric model of one lifetime can be simulated from its parameters.")
    curves = len(form.bases(rows.subjects).stratum)
    check_memory(f"Tabulating {curves:,} cumulative hazards", 20_000 * curves, "Use fewer rows.")
    resolver = Resolver(form, x, rows.subjects, rows.start, rows.time, rows.lowest)
    lifetimes, mortal = Lifetimes.of(resolver, rows.start, ceiling)
    if resolver.error > 1e-6:
        warn(
            f"Lifetimes are drawn with a relative error of up to {resolver.error:.1e} in their cumulative hazard.",
            AccuracyWarning,
        )
    return lifetimes, mortal, float(resolver.last.max() / np.min(resolver.speed))


def _typical_time(form: Form, x: Floats, rows: Rows) -> float:
    """A time by which the hazard has begun to tell, found without knowing the unit."""
    if not isinstance(form, ParametricForm):
        return 1.0
    integrand = integrand_of(form, x, form.curves(x, rows, None))
    times = np.geomspace(1e-30, 1e30, 2048)
    log_mass = np.nan_to_num(integrand(times)[0] + np.log(times), nan=-np.inf).max(axis=0)
    return times[np.argmax(log_mass >= min(log_mass.max(), 0))]


@on_host
def simulate(
    model: Model,
    theta: PyTree,
    n: int | None = None,
    *,
    covariates: Any = None,
    entry: Any = None,
    strata: Any = None,
    offset: Any = None,
    censoring: Any = None,
    horizon: float | None = None,
    seed: int = 0,
) -> Data:
    """Draw lifetimes from any parametric model, by inverting its cumulative hazard on the grid.

    Args:
        model: A parametric model, with or without covariates.
        theta: Its parameters, shaped like the `theta` of a fit.
        n: The number of rows, unless a column shows it.
        covariates: As for `Data`, as are `entry`, `strata` and `offset`. Lifetimes are drawn given survival
            to the entry.
        censoring: A time, a time for each row, or a function `(key, n)` that draws n times with `jax.random`.
        horizon: A time at which everyone is censored.
        seed: The seed.
    """
    if n is None:
        table = named_columns(covariates)
        given = [*([covariates] if table is None else table.values()), entry, strata, offset, censoring]
        n = next((len(column) for column in given if np.ndim(column)), None)
    n, end = whole_number("n", n, 1), Options(horizon=horizon).horizon or np.inf
    check_memory(f"Simulating {n:,} rows", 600 * n, "Simulate fewer at a time, with different seeds.")
    start = columns.non_negative("entry", 0 if entry is None else entry, n)
    frame = Data(2 * start + 1, 0, entry=entry, covariates=covariates, strata=strata, offset=offset)
    check_arguments(model, frame)
    form = model.bind(frame)
    x = form.parameters.checked_start(theta, "The parameter")
    rows = padded_rows(frame)
    plan = censorings.given(np.inf if censoring is None else censoring, np.arange(n), n, len(rows.time), end)
    first_end = min(_typical_time(form, x, rows), plan.latest.max())
    if not (plan.latest[:n] > start).any():
        raise DataError("Every row is censored at or before its entry. Give later censoring times.")
    rows = padded_rows(frame.unchecked(time=np.maximum(start * (1 + 1e-6), first_end)))
    lifetimes, mortal, top = fitted_lifetimes(form, x, rows, plan.latest.max())
    if not mortal and not callable(censoring) and np.isinf(plan.latest).any():
        raise ModelError("Under this hazard some never have the event. Give a horizon, or finite censoring times.")
    scheme = Simulation(rows, pad(np.arange(n), len(rows.time)), lifetimes, plan, None, np.float64(top))
    return scheme.data(draw_on_host(scheme, whole_number("seed", seed, 0, 2**64 - 1), 0), frame)
