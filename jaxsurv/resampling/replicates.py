"""`Replicates`: refitting each one, by the fast solver where it is sure and by the careful one where not."""

from collections.abc import Callable, Iterator
from functools import cached_property

import jax
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.rows import Units
from jaxsurv.estimation.maximise import maximise
from jaxsurv.estimation.newton import Result, Settings, newton
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import bound_or_infinity
from jaxsurv.forms.transitions import check_events
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.equations import has_pilot
from jaxsurv.likelihoods.likelihood import Likelihood, evaluator
from jaxsurv.resampling.batches import Shape, run_chunks
from jaxsurv.resampling.plan import Plan, Refit
from jaxsurv.resampling.scheme import Scheme
from jaxsurv.support.errors import DataError, ModelError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host
from jaxsurv.threads import one_blas_thread

# After this many doubtful replicates it pays to compile the whole of Newton's method.
RETRIES_ON_HOST = 300


@compiled
def _compiled_newton(likelihood: Likelihood, units: Units, start: Array, settings: Settings) -> Result:
    totals = likelihood.collapse(units)
    return newton(lambda x: likelihood.local(x, totals), start, settings)


@compiled
def _draw(scheme: Scheme, seed: Array, b: Array) -> PyTree:
    return scheme.draw(seed, b)


def draw_on_host(scheme: Scheme, seed: int, b: int) -> PyTree:
    """The random part of replicate b."""
    return to_host(_draw(scheme, np.uint64(seed), np.int64(b)))


def _refit(plan: Plan, extra: None, draw: PyTree, own: None) -> Refit:
    return plan.refit(draw)


class Replicates:
    """The replicates of one fit, scheme and seed."""

    def __init__(self, fit: Fitted, scheme: Scheme, seed: int, batch: int | None) -> None:
        self.fit, self.scheme, self.seed, self.batch = fit, scheme, seed, batch
        self._retries = 0

    @cached_property
    def plan(self) -> Plan:
        """For compiled code."""
        with one_blas_thread(len(self.fit.data), len(self.fit.names)):
            return Plan.of(self.fit, self.scheme, self.seed)

    @property
    def width(self) -> int:
        """About how many numbers one replicate needs at a time."""
        return self.scheme.width(self.fit.likelihood) + len(self.fit.x) ** 2

    def shape(self, factor: int = 1) -> Shape:
        """The batches for a task that needs `factor` times the memory of a refit."""
        return Shape.of(self.width * factor, self.batch, jax.local_devices()[0].platform)

    def run(
        self, task: Callable[..., PyTree], extra: PyTree, indices: Array, inputs: PyTree, factor: int = 1
    ) -> Iterator[tuple[slice, PyTree]]:
        """`run_chunks`, for a task that needs `factor` times the memory of a refit."""
        return run_chunks(task, self.plan, extra, indices, inputs, self.shape(factor))

    def gather(
        self, task: Callable[..., Array], extra: PyTree, indices: Array, inputs: PyTree, out: Array, factor: int = 1
    ) -> Array:
        """Fill `out` with the results of `run`."""
        for part, result in self.run(task, extra, indices, inputs, factor):
            out[part] = result
        return out

    def data(self, b: int) -> Data:
        """The data of replicate b."""
        return self.scheme.data(draw_on_host(self.scheme, self.seed, b), self.fit.data)

    def refit(self, indices: Array) -> Iterator[tuple[Array, Floats, Array]]:
        """Yields some of the indices at a time, with their free coordinates and statuses."""
        for part, result in self.run(_refit, None, indices, None):
            x, status = result.x.copy(), np.zeros(len(result.x), np.int8)
            for k in np.flatnonzero(~result.sure):
                x[k], status[k] = self._carefully(int(indices[part][k]))
            yield indices[part], np.where(status[:, None] == Status.CONVERGED, x, np.nan), status

    def _carefully(self, b: int) -> tuple[Floats, int]:
        """Newton's verdict on a replicate, on a grid of its own if it needs one."""
        fit, plan, draw = self.fit, self.plan, draw_on_host(self.scheme, self.seed, b)
        if self.scheme.keeps_rows and not has_pilot(fit.likelihood):
            likelihood, units = plan.realise(draw)
            if not units.case_weights @ fit.rows.event > 0:
                return plan.x, Status.NO_EVENTS
            self._retries += 1
            if self._retries < RETRIES_ON_HOST:
                result = newton(evaluator(likelihood, units), plan.x, self._settings)
            else:
                result = to_host(_compiled_newton(likelihood, units, plan.x, self._settings))
            clear = result.status in (Status.CONVERGED, Status.AT_INFINITY, Status.UNIDENTIFIED)
            if clear and result.error <= plan.allowed_error:
                return result.x, int(bound_or_infinity(fit.parameters, result.status, result.heading))
        problem = fit.problem.with_data(self.scheme.data(draw, fit.data), fit.options.horizon)
        try:
            check_events(problem.form, problem.rows)
            estimate = maximise(problem, plan.x)
        except DataError:
            return plan.x, Status.NO_EVENTS
        except ModelError:
            return plan.x, Status.NOT_FINITE
        return estimate.x, estimate.status

    @cached_property
    def _settings(self) -> PyTree:
        return self.fit.problem.settings(self.plan.x, can_refine=True)
