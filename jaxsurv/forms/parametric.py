"""`ParametricForm`: a form with a hazard function for every subject."""

import dataclasses
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.curves import Curves, integrand_of, mixed_direction, sizes_of_psi, times_weight
from jaxsurv.forms.form import Effort, Form, Information, Refined
from jaxsurv.forms.information import in_parameters, on_own_curves, on_shared_curves
from jaxsurv.forms.smoothness import check_closed_form, moving_breaks
from jaxsurv.grid import quadrature
from jaxsurv.grid.grid import MOST_PANELS, TOLERANCE, Grid
from jaxsurv.grid.integrand import Integrand
from jaxsurv.grid.refine import refine, split_until_fine
from jaxsurv.likelihoods.lifetime_terms import panel_errors
from jaxsurv.likelihoods.weighted import WeightedRows
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.arrays import rows_of
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static
from jaxsurv.tracing.switches import switches_of
from jaxsurv.tracing.table import Baselines

MOST_TRUSTED_PANELS = 160
# How many rows' hazards are probed, where each has its own. The likelihood itself checks every row.
SAMPLE = 16
# The most panels times rows times parameters that refinement may ask for then.
MOST_WORK = 2e7
# Each switching function adds a part to every piece of every row. A hazard with more, such as a network, is not cut.
MOST_SWITCHES = 12


def per_subject(values: Array, times: Array, subjects: Subjects) -> Array:
    """What each subject has one of, with an axis for each further one of the times. A last axis of its own stays."""
    count = subjects.stratum.ndim
    return values.reshape(*values.shape[:count], *[1] * (times.ndim - count), *values.shape[count:])


@pytree
class ParametricForm(Form):
    """It also serves as the likelihoods' `Hazards`. Its formulas take NumPy's arrays, jets and JAX's arrays alike."""

    baselines: Baselines  # the user's hazard
    exact: bool = static()  # whether the likelihood uses the closed-form cumulative hazard

    # Whether all subjects of a stratum follow one curve, scaled.
    shares_curves: ClassVar[bool] = True
    # See `Baselines`.
    in_log_time: ClassVar[bool] = False

    def closed_form(self, x: Array, times: Array, subjects: Subjects) -> list[Array]:
        """log α, and the user's own A if there is one. Times have the subjects' axes first, and may have more."""
        own, eta = self._own(x, times, subjects)
        found = self.baselines(times, own, per_subject(subjects.z, times, subjects))
        return found if eta is None else [found[0] + eta, *(A * namespace(eta).exp(eta) for A in found[1:])]

    def log_hazard(self, x: Array, times: Array, subjects: Subjects) -> Array:
        """The first of those."""
        return self.closed_form(x, times, subjects)[0]

    def switches(self, x: Array, times: Array, subjects: Subjects) -> Array:
        """See `Hazards`."""
        return self.baselines.switches_at(
            times, self._own(x, times, subjects)[0], per_subject(subjects.z, times, subjects)
        )

    @property
    def cuts_rows(self) -> bool:
        """Whether each row is integrated by itself, and cut where its own hazard bends."""
        return self.baselines.switches is not None

    def cutting_rows(self) -> Self:
        """The form that does so, if the hazard allows it. It uses no closed form."""
        switches = switches_of(self.baselines.functions)
        functions = switches.functions if switches.size <= MOST_SWITCHES else None
        return dataclasses.replace(self, exact=False, baselines=dataclasses.replace(self.baselines, switches=functions))

    def with_users_closed_form(self) -> Self:
        """Using any `cumulative` that a user has given. The library's own hazards are quicker on the grid."""
        is_given = self.baselines.has_closed_form and not self.baselines.trusted
        return dataclasses.replace(self, exact=True) if is_given else self

    @property
    def may_hide_bends(self) -> bool:
        """Whether the likelihood could integrate a bend that moves without any error, and so without a sign of it."""
        rescales = self.in_log_time and self.effects > 0
        if self.baselines.trusted or not (self.exact or rescales):
            return False
        switches = switches_of(self.baselines.functions)
        return switches.any_moves or (rescales and switches.size > 0)

    def with_bends(self) -> Self:
        """The form for a hazard that bends at a time that moves. A closed form would give a wrong curvature."""
        return dataclasses.replace(self, exact=False) if self.is_proportional else self.cutting_rows()

    @property
    def links(self) -> tuple[Any, np.ndarray]:
        """See `Hazards`."""
        return self.columns, np.full(self.effects, len(self.baselines.places[0]))

    def own(self, x: Array, subjects: Subjects) -> Array:
        """See `Hazards`."""
        return self.baselines.own(x, subjects.stratum)

    def _own(self, x: Array, times: Array, subjects: Subjects) -> tuple[Array, Array]:
        """Each subject's parameters and η, ready to meet the times."""
        own, eta = self.own(x, subjects), None
        if self.effects or subjects.offset is not None:
            eta = per_subject(self.eta(x, subjects), times, subjects)
        return own if own.ndim == 1 else per_subject(own, times, subjects), eta

    def between(self, x: Array, edges: Array, first: Array, last: Array, subjects: Subjects) -> Array:
        """log α on each subject's nodes, and minus infinity in the panels outside its stretch (first, last]."""
        used = quadrature.used_panels(edges, first, last)
        log_hazard = self.log_hazard(x, quadrature.safe_nodes(edges, used, last), subjects)
        return namespace(log_hazard).where(used[..., None], log_hazard, -np.inf)

    def bases(self, subjects: Subjects) -> Subjects:
        """Subjects whose curves, scaled, give those of these: the mean one in each stratum."""
        xp, strata = namespace(subjects.z, subjects.offset), len(self.baselines.places)
        offset = None if subjects.offset is None else xp.full(strata, subjects.offset.mean())
        return Subjects(xp.tile(subjects.z.mean(axis=0), (strata, 1)), offset, np.arange(strata, dtype=np.int32))

    @abstractmethod
    def scaling(self, x: Array, subjects: Subjects, bases: Subjects) -> tuple[Array, Array, Array]:
        """Each subject's base, and the logarithms of its factors on that base's cumulative hazard and on time."""

    def breaks_for(self, x: Floats, bases: Subjects) -> tuple[float, ...]:
        """Where the bases' hazards break."""
        return self.baselines.breaks

    @abstractmethod
    def curves(self, x: Floats, rows: Rows, grid: Grid | None) -> Curves:
        """Those that a grid must resolve for the plain likelihood, given the grid so far."""

    def refined(
        self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight | None = None
    ) -> Refined:
        if self.cuts_rows and weight is None:
            return _refined_for_cut_rows(self, x, rows, effort)
        suspect = None if effort.is_met else grid
        if weight is None or self.is_proportional:
            return refined_for(self, x, self.curves(x, rows, suspect), grid, effort, weight)
        errors = None if suspect is None else WeightedRows.of(self, rows, suspect, weight).row_errors(x)
        return refined_for(self, x, sampled_curves(self, rows, errors), grid, effort, weight)

    def information(self, x: Floats, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Information:
        """∫ ψψᵗ dA. An event within an interval counts as one at a typical time, and truncation is left out."""
        assert grid is not None
        if weight is not None or not self.baselines.is_light(0):
            # The weighted likelihood has the same integral in compiled code, for any number of parameters.
            return super().information(x, rows, grid, weight or Weight.constant())
        if self.shares_curves and not self.cuts_rows:
            curves = self.curves(x, rows, grid)
            _, log_factor, log_speed = self.scaling(x, rows.subjects, curves.subjects)
            matrices = on_shared_curves(self, x, rows, grid, curves, log_factor, log_speed)
        else:
            matrices = on_own_curves(self, x, rows, grid)
        return in_parameters(self, rows.subjects, matrices)


def sampled_curves(form: ParametricForm, rows: Rows, badness: Floats | None) -> Curves:
    """Rows spread over the data, those at risk the longest, outliers, and those that the grid serves worst."""
    live = np.flatnonzero(rows.live)
    spread = live[np.linspace(0, len(live) - 1, SAMPLE // 2 - 4).astype(int)]
    extremes = live[[rows.time[live].argmax(), rows.start[live].argmin()]]
    badness = rows.time if badness is None else np.nan_to_num(badness, nan=np.inf)
    worst = np.argpartition(np.where(rows.live, badness, -1), -SAMPLE // 2)[-SAMPLE // 2 :]
    sample = np.concatenate([spread, extremes, rows.outliers, np.where(rows.live[worst], worst, live[0])])
    most = int(np.clip(MOST_WORK / (len(live) * len(form.parameters.names)), 32, MOST_PANELS))
    subjects, first, last = rows_of((rows.subjects, rows.start, rows.time), sample)
    return Curves(subjects, first, last, rows.lowest, form.baselines.breaks, most_panels=most)


def _refined_for_cut_rows(form: ParametricForm, x: Floats, rows: Rows, effort: Effort) -> Refined:
    """A few rows' curves show what kind of breaks there are. The grid needs no edge on any, and suits all rows."""
    curves = sampled_curves(form, rows, None)
    with_edges = refined_for(form, x, curves, None, effort)
    assert with_edges.grid is not None
    worst = [np.zeros(1)]

    def errors_on(edges: Floats) -> Floats:
        worst[0] = panel_errors(form, x, rows, edges)
        return np.append(0, worst[0])

    first = refine(integrand_of(form, x, curves), tolerance=np.inf)
    edges = first.edges if not first.from_zero else np.union1d(first.edges, with_edges.grid.edges[:1])
    edges = split_until_fine(errors_on, edges, curves.most_panels, effort.tolerance)
    return with_edges._replace(grid=Grid.of(edges, first.breaks, first.from_zero, error=worst[0].max()))


def refined_for(
    form: ParametricForm, x: Floats, curves: Curves, grid: Grid | None, effort: Effort, weight: Weight | None = None
) -> Refined:
    """`Form.refined`, for these curves, times any weight."""
    baselines, direction, moves = form.baselines, None, True if effort.fixed is None else ~effort.fixed
    # A smooth family that needs more panels than this is on its way to a limit with a corner.
    enough = MOST_TRUSTED_PANELS + len(curves.breaks) if baselines.trusted and weight is None else MOST_PANELS
    curves = curves._replace(most_panels=min(curves.most_panels, effort.most_panels, enough))
    if weight is not None:
        curves = curves._replace(events=np.zeros(0), breaks=(*curves.breaks, *weight.breaks))
    if effort.thorough:
        sizes = sizes_of_psi(form, x, curves) if effort.psi is None else np.where(form.is_effect, np.inf, effort.psi)
        direction = mixed_direction(form.parameters, sizes) * moves
    integrand = integrand_of(form, x, curves, direction)
    weighted = integrand if weight is None else times_weight(integrand, weight)
    grid = refine(weighted, None if effort.afresh else grid, effort.tolerance, thorough=effort.thorough)
    if not effort.thorough:
        return Refined(grid)
    if baselines.has_closed_form and not baselines.trusted and weight is None and grid.error <= 100 * TOLERANCE:
        check_closed_form(form, form.parameters, x, curves, grid)

    def moved(to: Floats) -> Integrand:
        return integrand_of(form, np.where(moves, to, x), curves, direction)

    return Refined(grid, *moving_breaks(moved, form.parameters, x, grid))
