"""A χ² test of any parametric hazard: observed less expected events in cells of time, allowing for θ̂.

It is the score test for a free factor on the hazard in each cell. With B = ∫ ψ α over each cell and
I = ∫ ψψᵗ α, the differences have the covariance diag(expected) − B I⁻¹ Bᵗ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.checks.chi_squared import ChiSquared, kind_under_hypothesis, quadratic_form, warn_if_few_units
from jaxsurv.data import columns
from jaxsurv.data.rows import Rows
from jaxsurv.forms.form import Effort
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrate import GAUSS_NODES, GAUSS_WEIGHTS, clipped
from jaxsurv.inference.standard_errors import Fitted
from jaxsurv.likelihoods.rowwise import in_blocks
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, warn, whole_number
from jaxsurv.support.linear_algebra import inverse_among, outer_sum
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, to_host

# A direction with less than this share of its variance left is one that the fit itself has set to 0.
LEAST_VARIANCE = 0.01
FEWEST_EXPECTED = 5


@compiled
def _expectations(form: ParametricForm, x: Array, rows: Rows, edges: Array, cells: Array) -> tuple[Array, ...]:
    """Each row's expected events in each cell, B, and I. `cells` marks the cell of each panel."""

    def nodes(row: Rows) -> tuple[Array, Array]:
        own = clipped(edges, row.start, row.time)
        u = jnp.where((own[1:] > own[:-1])[:, None], quadrature.log_nodes(own, GAUSS_NODES), jnp.log(row.time))

        def log_hazard(x: Array) -> tuple[Array, Array]:
            return (
                jax.vmap(jax.vmap(form.log_hazard, (None, 0, None)), (None, 0, None))(x, jnp.exp(u), row.subjects),
            ) * 2

        psi, values = jax.jacfwd(log_hazard, has_aux=True)(x)
        mass = jnp.exp(values + u) * quadrature.half_widths(own)[:, None] * GAUSS_WEIGHTS
        mass = jnp.where(row.live, mass.at[0, 0].add(quadrature.tail(own, u[0], values[0] + u[0], row.start == 0)), 0)
        return mass, jnp.where(mass[..., None] > 0, psi, 0)

    def block(items: PyTree) -> tuple[Array, ...]:
        mass, psi = jax.vmap(nodes)(items[0])
        weighted = psi * (mass * (items[0].units.case_weights * items[1])[:, None, None])[..., None]
        return (
            mass.sum(axis=-1) @ cells,
            cells.T @ weighted.sum(axis=(0, 2)),
            jnp.tensordot(weighted, psi, ([0, 1, 2],) * 2),
        )

    expected, slopes, information = in_blocks(block, rows, max(2**14 // (len(edges) * len(x)), 4))
    return expected.reshape(-1, cells.shape[1])[: len(rows.time)], slopes.sum(axis=0), information.sum(axis=0)


def _cuts(rows: Rows, cells: Any) -> Floats:
    if np.ndim(cells):
        return np.unique(columns.non_negative("cells", cells))
    weights = (rows.units.counts * rows.event)[rows.event]
    count = int(np.clip(weights.sum() // 25, 3, 8)) if cells is None else whole_number("cells", cells, 2, 1000)
    shares = np.arange(1, count) / count
    return np.unique(np.quantile(rows.time[rows.event], shares, weights=weights, method="inverted_cdf"))


def _evened(rows: Rows, cuts: Floats, expected: Floats) -> Floats:
    """Cuts with about equally many expected events between them.

    The test keeps its level best if the cuts fix the numbers that its variance is made of. The model-based one is
    made of the expected events, and the robust one mostly of the observed.
    """
    times, reached = rows.event_times, np.append(0, np.cumsum(expected))
    ends = np.concatenate([[rows.spans[0].min()], cuts, times[-1:]])
    even = np.interp(np.linspace(0, reached[-1], len(reached))[1:-1], reached, ends)
    # Rounded times stand for stretches that end at them, so a cut must not fall inside one.
    return np.unique(times[np.searchsorted(times, even)] if len(np.unique(times)) < 0.9 * len(times) else even)


def goodness_of_fit(fit: Fitted, cells: Any, kind: str | None) -> ChiSquared:
    """See `Fit.goodness_of_fit`."""
    fit._require_errors("goodness_of_fit")
    fit._require_plain("goodness_of_fit")
    form, rows, x = fit._estimate.problem.form, fit._estimate.problem.rows, fit._estimate.x
    if not isinstance(form, ParametricForm):
        raise ModelError(
            "Cox's baseline follows the events exactly, so it has no fit to test. Use test_proportional_hazards()."
        )
    kind, cuts = kind_under_hypothesis(fit, kind), _cuts(rows, cells)
    first, last = rows.spans[0].min(), rows.spans[1].max()
    curves = form.curves(x, rows, None) if form.is_proportional else form.sampled_curves(rows, None)
    grid = form.refined_for(
        x, curves._replace(lowest=cuts.min(where=cuts > first, initial=rows.lowest)), None, Effort(1e-7)
    ).grid
    assert grid is not None

    def in_cells(cuts: Floats) -> tuple[Floats, ...]:
        cuts = cuts[(cuts > first) & (cuts < last)]
        edges = Grid.of(grid.edges, cuts, grid.from_zero).padded_edges()
        return cuts, *to_host(
            _expectations(form, x, rows, edges, np.eye(len(cuts) + 1)[np.searchsorted(cuts, edges[1:])])
        )

    units, (cuts, expected, slopes, information) = rows.units, in_cells(cuts)
    if kind == "model" and not np.ndim(cells):
        cuts, expected, slopes, information = in_cells(_evened(rows, cuts, units.counts @ expected))
    observed = np.eye(len(cuts) + 1)[np.searchsorted(cuts, rows.time)] * rows.event[:, None]
    seen, due = units.case_weights @ observed, units.case_weights @ expected
    if kind == "model":
        cov, scale = np.diag(due) - slopes @ inverse_among(information, fit._free) @ slopes.T, due
    else:
        raw = units.totals(observed - expected)[: fit._unit_count]
        cov = outer_sum(raw - fit._sandwich.shifts @ slopes.T, fit._multiplicity)
        scale = fit._multiplicity @ raw**2
    statistic, df = quadratic_form(seen - due, cov, scale, LEAST_VARIANCE)
    if not df:
        raise DataError(
            f"The model can fit these {len(due)} cells exactly, so there is nothing to test. Pass more cells."
        )
    warn_if_few_units(fit, kind, len(due) - 1)
    if (fewest := (units.counts @ expected).min()) < FEWEST_EXPECTED:
        warn(f"A cell expects only {fewest:.2g} events, so the p-value is rough. Pass fewer cells.", AccuracyWarning)
    details = {"from": np.append(first, cuts), "to": np.append(cuts, last), "observed": seen, "expected": due}
    details["z"] = np.where(np.diag(cov) > LEAST_VARIANCE * scale, (seen - due) / np.sqrt(np.diag(cov)), np.nan)
    return ChiSquared(f"Goodness of fit of {fit.model._title}, with {kind} variances", statistic, df, details)
