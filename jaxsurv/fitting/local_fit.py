"""Local likelihood (5C): a parametric hazard, fitted anew around each time."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import time_weights
from jaxsurv.data import columns
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Rows, Units
from jaxsurv.estimation.newton import Settings, newton
from jaxsurv.estimation.options import Options, check_arguments
from jaxsurv.estimation.search import search
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import bound_or_infinity
from jaxsurv.fitting.fit import fit
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.pieces import integrals
from jaxsurv.likelihoods.kernel_weighted import Kernelled
from jaxsurv.models.hazard import Hazard, check_baseline
from jaxsurv.models.model import Model
from jaxsurv.support.arrays import pad, take
from jaxsurv.support.derived import Derived, Shown, log_limits
from jaxsurv.support.errors import ConvergenceWarning, DataError, ModelError, listed, warn
from jaxsurv.support.kernels import Kernel, kernel_named
from jaxsurv.support.linear_algebra import inverse, outer_sum
from jaxsurv.support.programs import Tuning, compiled, eagerly_if, on_host
from jaxsurv.support.runtime import Array, Floats, to_host
from jaxsurv.support.tables import Summarised, Table
from jaxsurv.tracing.table import Baselines

TOLERANCE = 1e-6
FOLDS = 5
# The bandwidths that cross-validation tries, as shares of the follow-up.
CANDIDATES = np.geomspace(1 / 20, 1, 9)


@functools.partial(compiled, tuning=lambda *arguments: Tuning.BRISK)
def _maxima(
    likelihood: Kernelled, units: Units, centres: Array, start: Array, settings: Settings, enough: Array
) -> Any:
    def one(centre: Array, enough: Array) -> Any:
        local = likelihood.around(centre)
        totals, budget = local.collapse(units), settings._replace(max_steps=jnp.where(enough, 60, 0))
        result = newton(lambda x: local.local(x, totals), start, budget)
        return result, jax.value_and_grad(lambda x: local.coarse.hazards.baselines(centre, x)[0])(result.x)

    return jax.vmap(one)(centres, enough)


@compiled
def _covariances(likelihood: Kernelled, units: Units, centres: Array, xs: Array, curvatures: Array) -> Array:
    def one(arguments: Any) -> Array:
        centre, x, curvature = arguments
        return outer_sum(
            units.totals(likelihood.around(centre).scores(x, units)) @ inverse(curvature), units.multiplicity
        )

    return jax.lax.map(one, (centres, xs, curvatures), batch_size=int(np.clip(2**19 // likelihood.width, 1, 8)))


@eagerly_if(lambda baselines, *others: baselines.is_light(0))
def _gains(baselines: Baselines, xs: Array, limits: Array, edges: Array) -> Array:
    """Each centre's own cumulative hazard between each two of its limits."""
    start, end = limits[:, :-1].ravel(), limits[:, 1:].ravel()
    return integrals(lambda k, times: baselines(times, take(xs, k // 2))[0], edges, start, end)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LocalFit(Summarised):
    """The fits at all centres. Every figure is NaN at a centre that did not converge.

    Attributes:
        time: The centres.
        bandwidth: The bandwidth.
        names: The parameters.
        coef: θ̂(s), as (centres, parameters).
        se: Its robust pointwise errors, which leave out the bias of smoothing.
        status: Each centre's `Status`. `NO_EVENTS` means too few in its window.
        hazard: α(s, θ̂(s)), with errors and limits.
    """

    time: Floats
    bandwidth: float
    names: list[str]
    coef: Floats
    se: Floats
    status: Array
    hazard: Derived
    _cumulative: Floats

    @property
    def converged(self) -> np.ndarray:
        """Which centres have a fit."""
        return self.status == Status.CONVERGED

    @property
    def survival(self) -> Floats:
        """From the first entry. Each centre that converged lends its own curve to the times nearest to it."""
        return np.exp(-self._cumulative)

    @property
    def density(self) -> Floats:
        """The hazard times survival."""
        return self.hazard.value * self.survival

    def summary(self) -> Table:
        """One line for each centre."""
        columns = {"time": self.time, "hazard": self.hazard.value, "se": self.hazard.se, "survival": self.survival}
        return Table(
            columns | dict(zip(self.names, self.coef.T, strict=True)), [f"Local fit, bandwidth {self.bandwidth:.4g}"]
        )


def _integral(time: Floats, hazard: Floats, origin: float) -> Floats:
    return np.cumsum(np.diff(time, prepend=origin) * (hazard + np.append(hazard[:1], hazard[:-1])) / 2)


class _Smoother:
    """A model and data, and the fit to all of them that every centre starts from."""

    def __init__(self, model: Hazard, data: Data, horizon: float | None, kernel: Kernel) -> None:
        self.problem, self.kernel = Options(horizon=horizon).problem(model, data), kernel
        self.rows: Rows = self.problem.rows
        whole = search(self.problem, self.problem.form.starts)
        if whole.status != Status.CONVERGED or whole.grid is None or len(whole.grid.breaks):
            raise ModelError(
                f"A local fit needs a hazard without breaks that can be fitted to all the data. {whole.message}"
            )
        self.start, self.grid, (self.first, self.last) = whole.x, whole.grid, np.ravel(self.rows.spans)

    def likelihood(self, centres: Floats, bandwidth: float, finest: float) -> Kernelled:
        """On panels that are no wider than `finest`, so that the hazard is resolved within each window."""
        even = np.linspace(self.first, self.last, int(min(np.ceil((self.last - self.first) / finest), 500)) + 1)[1:-1]
        grid = Grid.of(np.union1d(self.grid.edges, even[even > self.grid.edges[0]]), (), self.grid.from_zero)
        return Kernelled.of(self.problem.form, self.rows, grid, centres, bandwidth, self.kernel)  # type: ignore[arg-type]

    def maxima(self, likelihood: Kernelled, centres: Floats, units: Units) -> tuple[Any, Array, Floats, Floats]:
        """Newton's results, the statuses, and log α and ψ at each centre."""
        rows, reach = self.rows, likelihood.bandwidth * min(self.kernel.reach, 2)
        order = np.argsort(rows.time)
        events = np.append(0, np.cumsum((units.counts * rows.event)[order]))
        nearby = np.diff(
            events[np.searchsorted(rows.time[order], [centres - reach, centres + reach], side="right")], axis=0
        )[0]
        enough, settings = nearby >= len(self.start) + 2, self.problem.settings(self.start, can_refine=False)
        result, (log_hazard, psi) = to_host(_maxima(likelihood, units, centres, self.start, settings, enough))
        status = np.array(
            [
                bound_or_infinity(self.problem.form.parameters, *pair)
                for pair in zip(result.status, result.heading, strict=True)
            ]
        )
        status = np.where((status == Status.CONVERGED) & ~(result.error <= TOLERANCE), Status.GRID_TOO_COARSE, status)
        return result, np.where(enough, status, Status.NO_EVENTS), log_hazard, psi

    def settled(self, centres: Floats, bandwidth: float) -> tuple[Kernelled, Any, Array, Floats, Floats]:
        """The likelihood and its `maxima`, on panels that are fine enough, with a warning if some failed."""
        for finest in (bandwidth, bandwidth / 4):
            likelihood = self.likelihood(centres, bandwidth, finest)
            result, status, log_hazard, psi = self.maxima(likelihood, centres, self.rows.units)
            if not (status == Status.GRID_TOO_COARSE).any():
                break
        if (failed := status != Status.CONVERGED).any():
            where = listed(f"{s:.4g}" for s in centres[failed])
            warn(f"No local fit at s = {where}: see status. Widen the bandwidth.", ConvergenceWarning)
        return likelihood, result, status, np.where(failed, np.nan, np.exp(log_hazard)), psi

    def cumulative(self, centres: Floats, xs: Floats, kept: np.ndarray) -> Floats:
        """The cumulative hazard at the centres that are kept, and NaN at the others."""
        result, times = np.full(len(centres), np.nan), np.maximum(centres[kept], self.first)
        if kept.any():
            middles = np.append(self.first, (times[:-1] + times[1:]) / 2)
            limits = np.column_stack([middles, times, np.append(middles[1:], times[-1])])
            own, limits = (pad(values, len(centres), values[0]) for values in (xs[kept], limits))
            gains = _gains(self.problem.form.baselines, own, limits, self.grid.padded_edges())  # type: ignore[attr-defined]
            result[kept] = np.cumsum(gains[: 2 * len(times)])[::2]
        return result

    def cross_validated(self) -> float:
        """The bandwidth with the highest likelihood on units that were left out."""
        rows, span = self.rows, (self.last - self.first) / min(self.kernel.reach, 2)
        centres = np.linspace(self.first, self.last, 121)[1::2]
        unit = (
            np.argsort(np.argsort(np.where(rows.live, rows.time, np.inf), kind="stable"))
            if rows.units.cluster is None
            else rows.units.cluster
        )
        # Folds taken in the order of time would mirror each other, and so favour a narrow kernel.
        real = unit[rows.live].max() + 1
        unit = np.random.default_rng(0).permutation(real)[unit.clip(max=real - 1)]
        scores = np.zeros(len(CANDIDATES))
        for k, share in enumerate(CANDIDATES):
            likelihood = self.likelihood(centres, share * span, CANDIDATES[0] * span)
            for fold in range(FOLDS):
                out = unit % FOLDS == fold
                _, status, log_hazard, _ = self.maxima(
                    likelihood, centres, dataclasses.replace(rows.units, counts=rows.units.counts * ~out)
                )
                if (status == Status.CONVERGED).mean() < 0.5:
                    scores[k] = -np.inf
                    break
                time = np.linspace(self.first, self.last, 1000)
                curve = np.interp(time, centres[status == Status.CONVERGED], log_hazard[status == Status.CONVERGED])
                cumulative = _integral(time, np.exp(curve), self.first)
                terms = (
                    rows.event * np.interp(rows.time, time, curve)
                    - np.interp(rows.time, time, cumulative)
                    + np.interp(rows.start, time, cumulative)
                )
                scores[k] += (rows.units.case_weights * out) @ terms
        if not np.isfinite(scores).any():
            raise DataError("There are too few events to choose a bandwidth. Give one.")
        return float(CANDIDATES[np.nanargmax(scores)] * span)


@on_host
def local_fit(
    model: Hazard,
    data: Data,
    at: Any = None,
    *,
    bandwidth: float | None = None,
    kernel: str = "epanechnikov",
    horizon: float | None = None,
    level: float = 0.95,
) -> LocalFit:
    """Fit a hazard around each of many times, with a kernel as the time weight, in one `vmap`.

    Args:
        model: A smooth hazard for one population.
        data: The data.
        at: The centres, rising. By default 100, spread over the follow-up.
        bandwidth: As for `time_weights.kernel`, as is `kernel`. By default chosen by five-fold cross-validation.
        horizon: As for `fit`.
        level: The confidence level of the hazard's limits.
    """
    if not isinstance(data, Data) or data.covariates is not None or data.strata is not None or data.offset is not None:
        raise DataError("local_fit takes a Data for one population. For a regression, fit with time_weights.kernel.")
    data.require_plain("local_fit")
    check_arguments(check_baseline("local_fit", model), data)
    if bandwidth is not None and not 0 < bandwidth < np.inf:
        raise ValueError(f"bandwidth must be a positive time, not {bandwidth!r}.")
    smoother = _Smoother(model.adapt(data), data, horizon, kernel_named(kernel))
    centres = (
        np.linspace(smoother.first, smoother.last, 201)[1::2]
        if at is None
        else columns.non_negative("at", np.ravel(at))
    )
    columns.refuse("at", np.diff(centres, prepend=0) <= 0, "is not positive and rising", "Sort the centres.")
    bandwidth, units = bandwidth or smoother.cross_validated(), smoother.rows.units
    likelihood, result, status, hazard, psi = smoother.settled(centres, bandwidth)
    failed, parameters = status != Status.CONVERGED, smoother.problem.form.parameters
    x = np.where(failed[:, None], np.nan, result.x)
    covs = np.where(failed[:, None, None], np.nan, _covariances(likelihood, units, centres, result.x, result.curvature))
    error = hazard * np.sqrt(np.einsum("ci,cij,cj->c", psi, covs, psi))
    lower, upper = log_limits(hazard, error, level)
    se = parameters.slope(x) * np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    curve = Derived(hazard, error, lower, upper, {"time": centres}, shows=Shown("hazard"))
    cumulative = smoother.cumulative(centres, result.x, ~failed)
    return LocalFit(
        centres, float(bandwidth), list(parameters.names), parameters.coef(x), se, status, curve, cumulative
    )


@on_host
def local_hazard(model: Hazard, data: Data, centres: Floats, bandwidth: float) -> Floats:
    """The curve of `local_fit` alone, for a plot."""
    return _Smoother(model, data, None, kernel_named("epanechnikov")).settled(centres, bandwidth)[3]


def fits_by_interval(model: Model, data: Data, cuts: Iterable[float]) -> Table:
    """The fits on the stretches between some times, side by side. Under a right model they agree."""
    table: dict[str, Any] = {}
    for a, b in itertools.pairwise([0, *cuts, np.inf]):
        part = fit(model, data, time_weight=time_weights.window(a, b))
        table |= {"parameter": part.names, f"({a:g}, {b:g}]": part.coef, f"se ({a:g}, {b:g}]": part.se("robust")}
    return Table(table)
