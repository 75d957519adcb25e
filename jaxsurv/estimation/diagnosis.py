"""Saying, in a statistician's words, why a fit did not converge."""

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.newton import Result, Settings
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import STRIDE, Form
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.support.errors import listed
from jaxsurv.support.runtime import Array, Floats, namespace
from jaxsurv.tracing.parameters import Parameters


def _limits(parameters: Parameters, heading: Array) -> Array:
    # Copies: JAX remembers an array by its identity, in the precision in which it first saw it.
    return namespace(heading).where(heading < 0, parameters.lower.copy(), parameters.upper.copy())


def bound_or_infinity(parameters: Parameters, status: Array, heading: Array) -> Array:
    """The solver's `AT_INFINITY` is `AT_BOUND` if each parameter at fault is heading for a finite limit."""
    xp = namespace(heading)
    bounded = (xp.isfinite(_limits(parameters, heading)) | (heading == 0)).all()
    return xp.where((status == Status.AT_INFINITY) & bounded, int(Status.AT_BOUND), status)


def _destinations(parameters: Parameters, heading: Array) -> str:
    limits = _limits(parameters, heading)
    words = {np.inf: "infinity", -np.inf: "minus infinity"}
    return listed(
        f"{parameters.names[j]} runs to {words.get(limits[j], f'its bound {limits[j]:g}')}"
        for j in np.flatnonzero(heading)
    )


def _travel(parameters: Parameters, path: list[Floats]) -> Floats:
    """How many e-folds each parameter moved in the later part of the path, with the sign of the move."""
    earlier, later = path[max(len(path) - 2, 0) // 2], path[-1]
    growth = np.log(np.maximum(abs(later), 1e-300) / np.where(earlier == 0, 1, abs(earlier)))
    return np.where(parameters.is_bounded, later - earlier, np.maximum(growth, 0) * np.sign(later))


def crawling(parameters: Parameters, settings: Settings, start: Floats, result: Result, before: float) -> Array:
    """The heading of a search that goes far out along a curved valley for almost no gain; otherwise 0."""
    travel = _travel(parameters, [start, result.x])
    far_out = (abs(result.x - settings.origin) > 1.5 * settings.strides).any()
    crawls = far_out and abs(travel).max() > 0.3 and result.loglik - before < 0.01 * settings.unit
    return np.sign(travel) * (abs(travel) > abs(travel).max() / 4) * crawls


def _redundant(form: Form, rows: Rows, likelihood: Likelihood, start: Floats, end: Floats) -> Array:
    """Which parameters have linearly dependent scores a little way from the start, and so everywhere.

    A search that slides along a flat ridge looks like one that runs away. This tells the two apart.
    """
    if len(np.unique(rows.event_times)) < len(start) + 3:
        return np.zeros(len(start), bool)
    share = 0.3 / max((abs(end - start) * STRIDE / form.strides(rows)).max(), 1)
    scores = likelihood.filling_on_host(start + share * (end - start), rows)[0][rows.live]
    sizes = np.sqrt((scores**2).sum(axis=0))
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return np.zeros(len(start), bool)
    values, vectors = np.linalg.eigh((scores / sizes).T @ (scores / sizes))
    return (vectors[:, values < 1e-14] ** 2).sum(axis=1) > 1e-6


def ridge_or_runaway(
    form: Form, rows: Rows, likelihood: Likelihood, status: Status, start: Floats, result: Result
) -> tuple[Status, Array]:
    """The status and the heading of a search that has wandered, with the two told apart."""
    heading = result.heading
    if status not in (Status.UNIDENTIFIED, Status.AT_INFINITY, Status.OUT_OF_STEPS, Status.STALLED):
        return status, heading
    flat = status == Status.UNIDENTIFIED
    if flat and not ((abs(result.x - start) > 2 * form.strides(rows)) & (heading != 0)).any():
        return status, heading
    if (redundant := _redundant(form, rows, likelihood, start, result.x)).any():
        return Status.UNIDENTIFIED, redundant
    return (Status.AT_INFINITY, np.sign(result.x - start) * (heading != 0)) if flat else (status, heading)


def explain(
    form: Form, rows: Rows, grid: Grid | None, status: Status, heading: Array, path: list[Floats], detail: str
) -> tuple[Status, Array, str]:
    """The final status, heading and message, from the solver's status and the points at which it paused."""
    parameters = form.parameters
    if status == Status.CONVERGED:
        return status, 0 * heading, status.message
    one_time = len(rows.event_times) > 0 and rows.event_times[0] == rows.event_times[-1]
    if status in (
        Status.OUT_OF_STEPS,
        Status.STALLED,
        Status.GRID_TOO_COARSE,
        Status.NOT_FINITE,
        Status.NOT_SMOOTH,
    ):
        # A likelihood without an upper limit never flattens: the solver only stops when its numbers do.
        moved = np.where(
            form.is_effect, STRIDE / 2 * (path[-1] - path[0]) / form.strides(rows), _travel(parameters, path)
        )
        if abs(moved).max() > (STRIDE if one_time else 3 * STRIDE):
            status, heading = Status.AT_INFINITY, np.sign(moved) * (abs(moved) > abs(moved).max() / 3)
    status = Status(int(bound_or_infinity(parameters, status, heading)))
    names = [parameters.names[j] for j in np.flatnonzero(heading)]
    if status in (Status.AT_BOUND, Status.AT_INFINITY):
        detail = _destinations(parameters, heading)
    elif status == Status.UNIDENTIFIED:
        detail = f"{listed(names, 12)} " + (
            "cannot be told apart" if len(names) > 1 else "has no effect on the likelihood"
        )
        if form.is_effect[heading != 0].any():
            detail += ", as with constant or collinear covariates"
        elif rows.subjects.z.size and not form.is_effect.any():
            detail += ", as with covariates that are collinear, or that vary little for their size and need centring"
    elif status == Status.GRID_TOO_COARSE and grid is not None:
        detail = f"the integration error left is {grid.error:.1e}, at {parameters.describe(path[-1])}"
    else:
        detail = f"{detail or 'it stopped'} at {parameters.describe(path[-1])}"
    if one_time and rows.upper is None:
        detail += f"; all events are at one time, {rows.event_times[0]:g}"
    return status, heading, f"Not converged: {detail}. {status.message}"


def why_not_finite(form: Form, rows: Rows, x: Floats) -> Unusable:
    """The likeliest cause of a log-likelihood or derivative that is not finite at x."""
    time = form.impossible_event(x, rows)
    if time is not None:
        return Unusable(
            f"the hazard is 0, negative or NaN at s = {time:.6g}, where there is an event",
            "Choose parameters at which every event is possible.",
            too_large=True,
        )
    return Unusable(
        "the log-likelihood or one of its first two derivatives is not finite",
        "A parameter may start where the hazard has no derivative, as sqrt has none at 0; or the branch of a "
        "jnp.where that is not taken may be NaN, which spoils the gradient: give that branch a safe argument.",
        too_large=True,
    )
