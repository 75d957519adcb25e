"""A χ² test of any parametric hazard: observed less expected events in cells of time, allowing for θ̂.

It is the score test for a free factor on the hazard in each cell. With B = ∫ ψ α over each cell and
I = ∫ ψψᵗ α, the differences have the covariance diag(expected) − B I⁻¹ Bᵗ.
"""

from typing import Any

import jax
import numpy as np

from jaxsurv.checks.wald import kind_under_hypothesis, score_covariance, warn_if_few_units
from jaxsurv.data import columns
from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.form import Effort
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.parametric import ParametricForm, refined_for, sampled_curves
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.pieces import NODES, WEIGHTS, Pieces, on_nodes
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.coordinates import Coordinates, curve_of
from jaxsurv.likelihoods.lifetime_terms import Exposure, exposures
from jaxsurv.support import jets
from jaxsurv.support.arrays import rows_of, sum_by, take
from jaxsurv.support.chi_squared import ChiSquared, quadratic_form
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, warn, whole_number
from jaxsurv.support.linear_algebra import inverse_among
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Array, Floats, mapped, namespace

# A direction with less than this share of its variance left is one that the fit itself has set to 0.
LEAST_VARIANCE = 0.01
FEWEST_EXPECTED = 5


@eagerly_if(lambda part, *others: part.hazards.baselines.is_light(part.blocks.row.size))
def _expectations(part: Exposure, x: Array, cells: Array) -> tuple[Array, ...]:
    """Each row's expected events in each cell, B, and I. `cells` marks the cell of each panel."""
    xp, coordinates, count = namespace(x), Coordinates(part.hazards), cells.shape[1]

    def block(pieces: Pieces) -> list[Array]:
        rows = rows_of(part.rows, pieces.row)

        def log_mass(x: Array, subjects: Subjects) -> Array:
            found = on_nodes(pieces.ends, curve_of(part.hazards, x, subjects), NODES)[1]
            return xp.broadcast_to(found, (len(NODES), len(pieces.row)))

        def below(x: Array, subjects: Subjects) -> Array:
            return pieces.tails(curve_of(part.hazards, x, subjects), 1)[0]

        def summed(mass: Array, psi: Array, cell: Array) -> list[Array]:
            mass, cell = xp.where(pieces.real, mass, 0), xp.broadcast_to(cell, (len(pieces.row), count))
            psi = xp.where(mass > 0, psi, 0)
            weighted = psi * (mass * rows.units.case_weights)
            products = xp.einsum("inr,jnr->ijr", weighted, psi)[jets.pairs(len(psi))]
            own = xp.concatenate([mass.sum(axis=0)[None], weighted.sum(axis=1), products])
            slopes, information = coordinates.gradients(own, rows.subjects), -coordinates.sums(own, rows.subjects)[2]
            return [own[0, :, None] * cell, (slopes @ cell).T, information]

        parts, half = coordinates.expand(log_mass, x, rows.subjects, 1), quadrature.half_widths(pieces.ends)[..., 0]
        found = summed(xp.exp(parts[0]) * WEIGHTS[:, None] * half, parts[1:], take(cells, pieces.panel))
        if pieces.opens is None:
            return found
        # The tail is one more node, with its mean ψ.
        tail = coordinates.expand(below, x, rows.subjects, 1)[:, None]
        return jax.tree.map(xp.add, found, summed(tail[0], tail[1:] / tail[0], cells[0]))

    expected, slopes, information = mapped(block, part.blocks.items, xp is np)
    by_row = sum_by(expected.reshape(-1, count), part.blocks.row.ravel(), len(part.rows.time))
    return by_row, slopes.sum(axis=0), information.sum(axis=0)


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
    fit.require_errors("goodness_of_fit")
    fit.require_plain("goodness_of_fit")
    require_hazard(fit.form, "goodness_of_fit")
    form, rows, x = fit.form, fit.rows, fit.x
    if not isinstance(form, ParametricForm):
        raise ModelError(
            "Cox's baseline follows the events exactly, so it has no fit to test. Use test_proportional_hazards()."
        )
    kind, cuts = kind_under_hypothesis(fit, kind), _cuts(rows, cells)
    first, last = rows.spans[0].min(), rows.spans[1].max()
    curves = form.curves(x, rows, None) if form.is_proportional else sampled_curves(form, rows, None)
    grid = refined_for(
        form, x, curves._replace(lowest=cuts.min(where=cuts > first, initial=rows.lowest)), None, Effort(1e-7)
    ).grid
    assert grid is not None

    def in_cells(cuts: Floats) -> tuple[Floats, ...]:
        cuts = cuts[(cuts > first) & (cuts < last)]
        edges = Grid.of(grid.edges, cuts, grid.from_zero).padded_edges()
        marks = np.eye(len(cuts) + 1)[np.searchsorted(cuts, edges[1:])]
        found = [_expectations(part, x, marks) for part in exposures(form, rows, edges)]
        return cuts, *(np.sum(parts, axis=0) for parts in zip(*found, strict=True))

    units, (cuts, expected, slopes, information) = rows.units, in_cells(cuts)
    if kind == "model" and not np.ndim(cells):
        cuts, expected, slopes, information = in_cells(_evened(rows, cuts, units.counts @ expected))
    observed = np.eye(len(cuts) + 1)[np.searchsorted(cuts, rows.time)] * rows.event[:, None]
    seen, due = units.case_weights @ observed, units.case_weights @ expected
    if kind == "model":
        cov, scale = np.diag(due) - slopes @ inverse_among(information, fit.free) @ slopes.T, due
    else:
        raw = units.totals(observed - expected)[: fit.unit_count]
        cov = score_covariance(fit, observed - expected, slopes, kind)
        scale = fit.multiplicity @ raw**2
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
    return ChiSquared(f"Goodness of fit of {fit.model.title}, with {kind} variances", statistic, df, details)
