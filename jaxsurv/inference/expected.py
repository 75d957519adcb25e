"""The information under the fitted model, J(H(·, θ̂), θ̂) of section 1: Σ ∫ ψψᵗ α y ds.

A row's chance y of being at risk is its fitted survival times Ĝ, as in the parametric bootstrap.
"""

import dataclasses

import jax
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.episodes import joined
from jaxsurv.data.risk_sets import RiskSets, censoring_shares
from jaxsurv.data.rows import Rows, Subjects, Units
from jaxsurv.estimation.problem import Problem
from jaxsurv.forms.cumulative_hazards import Resolver
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.refine import split_until_fine
from jaxsurv.inference.delta_method import with_jacobian
from jaxsurv.support.arrays import blocks_of, max_by, rows_of
from jaxsurv.support.errors import ModelError
from jaxsurv.support.limits import check_memory
from jaxsurv.support.programs import eagerly_if, quick_if_small
from jaxsurv.support.runtime import Array, Floats, namespace

# With this cumulative hazard nobody is left.
EXTINCT = 36.0
_TO_NODES = legendre.INTEGRAL @ legendre.basis(legendre.NODES).T


@eagerly_if(lambda form, *others: form.baselines.is_light(0), quick_if_small)
def _on_nodes(form: ParametricForm, x: Array, subjects: Subjects, times: Array) -> tuple[Array, Array]:
    def log_hazard(x: Array) -> Array:
        return namespace(x).broadcast_to(form.log_hazard(x, times[None], subjects), (len(subjects.z), *times.shape))

    return with_jacobian(log_hazard, x)


def _up_to(edges: Floats, times: Floats) -> Floats:
    """The weights of the nodes in the integral up to each time, as (times, panels, nodes)."""
    (panel, position), panels = (
        quadrature.locate(edges, np.minimum(times, edges[-1])),
        np.arange(len(edges) - 1)[:, None],
    )
    within = (legendre.basis(position) @ legendre.INTEGRAL.T)[:, None]
    return (panels < panel[:, None, None]) * legendre.WEIGHTS + (panels == panel[:, None, None]) * within


def _censoring(rows: Rows, end: float) -> tuple[Floats, Floats]:
    """The atoms of Ĝ for rows of one stratum, and the chance of each for someone who reaches it."""
    sets = RiskSets.of(rows, by_stratum=False)
    shares, exhausted = censoring_shares(sets.counts(rows.units.case_weights))
    atoms = np.flatnonzero((shares > 0) | exhausted)[::-1]
    return np.append(sets.ordering.time[atoms], end), np.append(np.where(exhausted, 1, shares)[atoms], 1)


def _distinct(rows: Rows) -> Rows:
    """Rows with the same covariates and entry expect the same. Here they are one, with their weights and last time."""
    traits = np.column_stack(jax.tree.leaves((rows.subjects, rows.start)))
    _, first, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    units = Units(np.bincount(kind.ravel(), rows.units.case_weights), np.ones(len(first)), None)
    return dataclasses.replace(rows_of(rows, first), time=max_by(rows.time, kind.ravel(), len(first)), units=units)


def _in_stratum(form: ParametricForm, x: Floats, observed: Rows, horizon: float) -> Floats:
    rows = _distinct(observed)
    start, last, found = rows.start, rows.time.max(), [np.zeros((len(x), len(x)))]
    resolver = Resolver(form, x, rows.subjects, start, rows.time, observed.lowest)
    if not (observed.event | (observed.time < last)).all():
        horizon = last
    # Where the hazard leaves some alive for ever, they are followed as long as anyone was.
    mortal = resolver.reach(resolver.gains() + EXTINCT, horizon).all() or horizon < np.inf
    end = min(horizon, resolver.last.max() / np.min(resolver.speed)) if mortal else last
    times, chances = _censoring(observed, end)
    check_memory(
        f"The expected information with {len(times):,} times of censoring", 2e4 * len(times), 'Use kind="model".'
    )

    def errors_on(edges: Floats) -> Floats:
        nodes, errors, found[0] = quadrature.nodes(edges), np.zeros(len(edges)), 0 * found[0]
        followed, spans = _up_to(edges, times), nodes * quadrature.half_widths(edges)[:, None]
        for k in reversed(range(len(times) - 1)):
            followed[k] = chances[k] * followed[k] + (1 - chances[k]) * followed[k + 1]
        for part in zip(*blocks_of(len(start), max(2**18 // (nodes.size * len(x)), 1)), strict=True):
            own, (log_hazard, psi) = rows_of(rows, part[0]), _on_nodes(form, x, rows_of(rows.subjects, part[0]), nodes)
            before, used = _up_to(edges, own.start), (edges[1:] > own.start[:, None])[..., None]
            mass = np.where(used, np.exp(np.minimum(log_hazard + np.log(spans), 100)), 0)
            gains = np.pad(np.cumsum(mass @ legendre.WEIGHTS, axis=1)[:, :-1], ((0, 0), (1, 0)))[..., None]
            gains = gains - (mass * before).sum(axis=(1, 2), keepdims=True)
            density = np.where(gains < EXTINCT, mass * np.exp(-np.maximum(gains + mass @ _TO_NODES, -100)), 0)
            weights = followed[np.searchsorted(times[:-1], own.start, side="right")] - before
            weighted = psi * (density * weights * (own.units.case_weights * part[1])[:, None, None])[..., None]
            found[0] += np.tensordot(weighted, psi, ([0, 1, 2],) * 2)
            # Survival may fall so fast that the first node already misses it.
            rough = quadrature.roughness(density) + (gains[..., 0] < EXTINCT) * (mass @ legendre.WEIGHTS > 2 * EXTINCT)
            errors = np.maximum(errors, np.append(100 * mass[own.start == 0, 0].max(initial=0), rough.max(axis=0)))
        return errors

    lowest = start.min() or observed.lowest
    even = np.geomspace(lowest, end, 2 + int(np.log(end / lowest)))
    breaks: Array = [] if form.in_log_time or resolver.grid is None else resolver.grid.breaks
    split_until_fine(errors_on, Grid.of(even, breaks, False).edges, most=512, tolerance=1e-10)
    return found[0]


def _whole_lives(problem: Problem, data: Data, horizon: float | None) -> Rows:
    """The problem's rows, with each person's in one."""
    if (whole := joined(data)) is None:
        raise ModelError(
            'kind="expected" cannot say how start-stop rows would have gone on, unless each person has one unbroken '
            'follow-up with fixed covariates and weights. Use kind="model"; or if they have, pass the person as id=.'
        )
    return problem.rows if len(whole[0]) == len(data) else problem.with_data(whole[0], horizon).rows


def expected_information(problem: Problem, data: Data, x: Floats, horizon: float | None) -> Floats:
    """n J, in free coordinates."""
    form = problem.form
    if not (isinstance(form, ParametricForm) and problem.is_plain):
        raise ModelError(
            "The expected information needs a parametric model of one lifetime with exact times, and no truncation, "
            'frailty, time weight or penalty: only that says what data to expect. Use kind="model" for errors, and '
            'kind="robust" for influence.'
        )
    rows = _whole_lives(problem, data, horizon)
    strata = [np.flatnonzero(rows.live & (rows.subjects.stratum == k)) for k in range(rows.strata)]
    return np.sum([_in_stratum(form, x, rows_of(rows, own), horizon or np.inf) for own in strata if len(own)], axis=0)
