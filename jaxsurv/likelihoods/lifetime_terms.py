"""δ log α − A for hazards that differ in shape from row to row: in closed form, or integrated piece by piece."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.grid import legendre, pieces, quadrature
from jaxsurv.grid.pieces import Pieces
from jaxsurv.likelihoods import cuts
from jaxsurv.likelihoods.coordinates import Hazards, curve_of
from jaxsurv.likelihoods.joint import Joint
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.termwise import Terms, Termwise, by_row
from jaxsurv.support.arrays import max_by, rows_of
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, Floats, mapped, namespace, pytree, tiny

# So many stay in cache with their derivatives.
PIECES_AT_ONCE = 512
# For a piece's integral and for its error.
SITES = len(pieces.NODES) + legendre.ORDER
# How far through each row a closed form is checked: a share that round times do not turn into round times.
AUDITED_SHARE = 0.9137


@pytree
class ClosedForm(Termwise):
    """With the user's own cumulative hazard."""

    def terms(self, x: Array, rows: Rows, items: None) -> Array:
        xp, (log_hazard, exposure) = namespace(x), self.hazards.closed_form(x, rows.time, rows.subjects)
        if rows.entry is not None:
            earlier = self.hazards.closed_form(x, xp.where(rows.entry > 0, rows.entry, rows.time), rows.subjects)[1]
            exposure = exposure - xp.where(rows.entry > 0, earlier, 0)
        # A negative hazard at a censored time spoils the sum too.
        return xp.where(rows.event | xp.isnan(log_hazard), log_hazard, 0) - exposure

    def audit(self, x: Array, totals: Array, rows: Rows) -> Array:
        """How far the slope of a user's cumulative hazard misses the hazard, relative to its size in all the rows."""
        if self.hazards.baselines.trusted:
            return jnp.zeros((), x.dtype)
        # Not at the rows' own times, which may lie on a break.
        times = rows.start + AUDITED_SHARE * (rows.time - rows.start)
        (log_hazard, _), (_, slope) = jax.jvp(
            lambda t: self.hazards.closed_form(x, t, rows.subjects), (times,), (times,)
        )
        expected = jnp.where(rows.live, jnp.exp(log_hazard) * times, 0)
        return jnp.where(rows.live, abs(slope - expected), 0).sum() / jnp.maximum(expected.sum(), tiny(expected))


@pytree
class Events(Termwise):
    """δ log α; or under relative survival δ log(background + α), whose own integral is a constant, and left out."""

    def terms(self, x: Array, rows: Rows, items: None) -> Array:
        xp, background = namespace(x), rows.background
        log_hazard = xp.where(rows.event, self.hazards.log_hazard(x, rows.time, rows.subjects), 0)
        if background is None:
            return log_hazard
        known = xp.log(xp.where(background > 0, background, 1))
        top = xp.maximum(known, constant(log_hazard))
        both = top + xp.log(xp.exp(known - top) + xp.exp(log_hazard - top))
        return xp.where(rows.event & (background > 0), both, log_hazard)


@pytree
class Exposure(Termwise):
    """Minus the integral over each piece of the rows' times at risk."""

    def terms(self, x: Array, rows: Rows, items: Pieces) -> Array:
        parts = cuts.smooth_parts(self.hazards, x, rows.subjects, items)
        return -cuts.masses(parts, curve_of(self.hazards, x, rows.subjects))

    def _slopes(self, x: Array, weights: None) -> Array:
        """Traced, each piece has its own copy of x, so one backward pass gives all their gradients."""
        if self._coordinates(x, eager=namespace(x) is np) is not None:
            return super()._slopes(x, weights)

        def block(items: Pieces) -> Array:
            subjects = rows_of(self.rows.subjects, items.row)
            parts = cuts.smooth_parts(self.hazards, x, subjects, items)

            def total(copies: Array) -> Array:
                def at_node(times: Array) -> Array:
                    axis, times = (None, times[0]) if len(times) == 1 else (0, times)
                    return jax.vmap(self.hazards.log_hazard, (1, axis, 0))(copies, times, subjects)

                # With the nodes outermost, vector instructions run along the pieces.
                return -cuts.masses(parts, jax.vmap(at_node)).sum()

            found = jax.grad(total)(namespace(x).tile(x[:, None], len(items.row)))
            return namespace(found).where(items.real, found, 0)

        return mapped(block, self.blocks.items, on_host=False)

    def errors(self, x: Array, rows: Rows, items: Pieces) -> Array:
        parts = cuts.smooth_parts(self.hazards, x, rows.subjects, items)
        mass, body, tail = cuts.errors(parts, curve_of(self.hazards, x, rows.subjects))
        return namespace(x).maximum(body, tail) / namespace(x).maximum(mass, quadrature.NEGLIGIBLE)


def exposures(hazards: Hazards, rows: Rows, edges: Array) -> list[Exposure]:
    """All of these rows' integrals."""
    sets = Pieces.in_blocks(edges, rows.start, rows.time, rows.live, PIECES_AT_ONCE)
    blocks = [Terms(own.row, own.real, own, has_spare=namespace(own.real) is np) for own in sets]
    sites = SITES * (1 + hazards.baselines.switch_count)
    return [Exposure(hazards, rows, own, own.row.shape[1] * sites) for own in blocks]


def row_errors(hazards: Hazards, x: Floats, rows: Rows, edges: Floats) -> Floats:
    """The largest error among each row's pieces."""
    found = [(part.term_errors(x).ravel(), part.blocks.row.ravel()) for part in exposures(hazards, rows, edges)]
    errors, row = (np.concatenate(column) for column in zip(*found, strict=True))
    return max_by(np.nan_to_num(errors, nan=np.inf), row, len(rows.time))


def panel_errors(hazards: Hazards, x: Floats, rows: Rows, edges: Floats) -> Floats:
    """The largest error among the pieces in each panel."""
    worst = np.zeros(len(edges) - 1)
    for part in exposures(hazards, rows, edges):
        errors = np.nan_to_num(part.term_errors(x), nan=np.inf)
        np.maximum.at(worst, np.broadcast_to(part.blocks.items.panel, errors.shape), errors)
    return worst


def row_by_row(hazards: Hazards, rows: Rows, edges: Array | None) -> Likelihood:
    """The likelihood that any parametric form can fall back on. Without edges it is the closed form."""
    if edges is None:
        return ClosedForm(hazards, rows, *by_row(rows, 1 + (rows.entry is not None)))
    events = Events(hazards, dataclasses.replace(rows, background=None), *by_row(rows, 1))
    return Joint.of([events, *exposures(hazards, rows, edges)])
