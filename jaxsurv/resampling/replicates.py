"""`Replicates`: refitting each one, by the fast solver where it is sure and by the careful one where not."""

from collections.abc import Callable, Iterator
from functools import cached_property

import jax
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.estimation.maximise import maximise
from jaxsurv.estimation.newton import Result, Settings, newton
from jaxsurv.estimation.status import Status
from jaxsurv.estimation.verdict import bound_or_infinity
from jaxsurv.forms.transitions import check_events
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.equations import has_pilot
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.resampling.batches import Hardware, Shape, run_chunks
from jaxsurv.resampling.plan import Plan, Refit
from jaxsurv.resampling.scheme import Scheme
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.errors import DataError, ModelError, TooLargeError
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host
from jaxsurv.threads import one_blas_thread

# On a CPU, so many doubtful replicates take the host about as long as compiling Newton's method does.
FEW_DOUBTFUL = 100
# They wait for company up to this number.
MOST_WAITING = 4096
_CLEAR = (Status.CONVERGED, Status.AT_INFINITY, Status.UNIDENTIFIED)


@compiled
def _draw(scheme: Scheme, seed: Array, b: Array) -> PyTree:
    return scheme.draw(seed, b)


def draw_on_host(scheme: Scheme, seed: int, b: int) -> PyTree:
    """The random part of replicate b."""
    return to_host(_draw(scheme, np.uint64(seed), np.int64(b)))


def _refit(plan: Plan, extra: None, draw: PyTree, own: None) -> Refit:
    return plan.refit(draw)


def _by_newton(plan: Plan, settings: Settings, draw: PyTree, start: Array) -> tuple[Result, Array]:
    likelihood, units = plan.realise(draw)
    result = newton(evaluator(likelihood, units), start, settings)
    return result._replace(curvature=None), plan.scheme.is_covered(draw, plan.shared)


class Replicates:
    """The replicates of one fit, scheme and seed."""

    def __init__(
        self, fit: Fitted, scheme: Scheme, seed: int, batch: int | None, hardware: Hardware | None = None
    ) -> None:
        self.fit, self.scheme, self.seed, self.batch, self.hardware = fit, scheme, seed, batch, hardware or Hardware()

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
        return Shape.of(self.width * factor, self.batch, self.hardware)

    def run(
        self, task: Callable[..., PyTree], extra: PyTree, indices: Array, inputs: PyTree, factor: int = 1
    ) -> Iterator[tuple[Array, PyTree]]:
        """`run_chunks`, for a task that needs `factor` times the memory of a refit. Batches halve if that runs out."""
        shape, pending = self.shape(factor), np.ones(len(indices), bool)
        while len(left := np.flatnonzero(pending)):
            try:
                for part, result in run_chunks(
                    task, self.plan, extra, indices[left], rows_of(inputs, left), shape, self.hardware.workers
                ):
                    pending[left[part]] = False
                    yield left[part], result
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "Out of memory" not in str(error):
                    raise
                if shape.batch == 1:
                    raise TooLargeError(
                        "The device has no room for one replicate. Use a larger one, or fewer rows."
                    ) from error
                shape = shape._replace(batch=shape.batch // 2)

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
        if self.fit.problem.has_bends:
            # The compiled solvers would stop at the first of the kinks' local maxima, too near the fit's.
            yield from (self._outcome(b, *self._on_own_grid(int(b))) for b in indices)
            return
        waiting, left = dict[int, Floats](), len(indices)
        for part, result in self.run(_refit, None, indices, None):
            yield indices[part][result.sure], result.x[result.sure], np.zeros(result.sure.sum(), np.int8)
            # The careful solver goes on from the fast one, but not from so far out that it could not see a runaway.
            moves = np.where(np.isfinite(result.x).all(axis=1, keepdims=True), result.x - self.plan.x, 0)
            starts = self.plan.x + moves / (abs(moves) / self.fit.problem.strides).max(axis=1, keepdims=True, initial=1)
            waiting |= dict(zip(indices[part][~result.sure].tolist(), starts[~result.sure], strict=True))
            left -= len(starts)
            if waiting and (len(waiting) >= MOST_WAITING or not left):
                yield from self._carefully(np.array(list(waiting)), np.array(list(waiting.values())))
                waiting.clear()

    def _by_newton(self, indices: Array, starts: Floats) -> Iterator[tuple[Array, Result | None, bool]]:
        """Newton's result for each on the shared grid, if that can be had, and whether that grid covers it."""
        on_host = len(indices) < FEW_DOUBTFUL and self.hardware.on_cpu
        if has_pilot(self.fit.likelihood) or (on_host and not self.scheme.keeps_rows):
            yield from ((b, None, False) for b in indices)
        elif on_host:
            for b, start in zip(indices, starts, strict=True):
                likelihood, units = self.plan.realise(draw_on_host(self.scheme, self.seed, b))
                yield b, newton(evaluator(likelihood, units), start, self._settings), True
        else:
            for part, (found, covered) in self.run(_by_newton, self._settings, indices, starts, len(self.plan.x)):
                covered = np.broadcast_to(covered, len(found.x))
                yield from ((b, rows_of(found, k), covered[k]) for k, b in enumerate(indices[part]))

    def _carefully(self, indices: Array, starts: Floats) -> Iterator[tuple[Array, Floats, Array]]:
        """The verdict on each of some replicates that the fast solver was not sure of."""
        for b, result, covered in self._by_newton(indices, starts):
            # Without events the log-likelihood rises to 0, and that has a status of its own.
            eventful = result is None or result.loglik < -1e-3 * self.plan.unit or result.status == Status.CONVERGED
            if (
                result is not None
                and covered
                and eventful
                and result.status in _CLEAR
                and result.error <= self.plan.allowed_error
            ):
                x, status = result.x, int(bound_or_infinity(self.fit.parameters, result.status, result.heading))
            else:
                x, status = self._on_own_grid(int(b))
            yield self._outcome(b, x, status)

    @staticmethod
    def _outcome(b: Array, x: Floats, status: int) -> tuple[Array, Floats, Array]:
        return np.array([b]), np.where(status == Status.CONVERGED, x, np.nan)[None], np.array([status], np.int8)

    def _on_own_grid(self, b: int) -> tuple[Floats, int]:
        fit, draw = self.fit, draw_on_host(self.scheme, self.seed, b)
        problem = fit.problem.with_data(self.scheme.data(draw, fit.data), fit.options.horizon)
        try:
            check_events(problem.form, problem.rows)
            estimate = maximise(problem, fit.x)
        except DataError:
            return fit.x, Status.NO_EVENTS
        except ModelError:
            return fit.x, Status.NOT_FINITE
        return estimate.x, estimate.status

    @cached_property
    def _settings(self) -> PyTree:
        return self.fit.problem.settings(self.plan.x, can_refine=True)
