"""A parametric form whose hazard has a frailty as a further factor."""

import dataclasses

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.forms.form import Component, Effort, Form, Information, Refined
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.grid import Grid
from jaxsurv.likelihoods.collapsed import mean_subjects
from jaxsurv.likelihoods.collapsed_on_host import HostCollapsed
from jaxsurv.likelihoods.frailty_laws import Law
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.likelihoods.lifetime_terms import Events
from jaxsurv.likelihoods.shared_frailty import SharedFrailty, Weighed
from jaxsurv.likelihoods.termwise import by_row
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.arrays import sum_by, take
from jaxsurv.support.errors import ModelError
from jaxsurv.support.jets import constant
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static


@pytree
class FrailForm(Form):
    """The parameters are those given the frailty, and then its variance."""

    inner: ParametricForm
    law: Law = static()
    # Which entries the frailty is conditional on: "all" that start a person's follow-up; only the "fresh" ones, which
    # are not the end of another row of the cluster either; or "none". With an id the first two are the same.
    entries: str = static()
    resets: bool = static()  # whether the clock starts again at each event

    @property
    def ratio(self) -> str:  # type: ignore[override]
        """What exp(coefficient) is called."""
        return self.inner.ratio

    @property
    def conditional(self) -> ParametricForm:
        return self.inner

    @property
    def is_effect(self) -> np.ndarray:
        return np.append(self.inner.is_effect, False)

    def _on_clock(self, rows: Rows) -> Rows:
        if not self.resets or rows.entry is None:
            return rows
        own = rows.on_reset_clock(self.inner.baselines.breaks)
        return own.ending_at(own.time, rows.event, rows.live)

    def _repeats(self, rows: Rows) -> Array:
        """How often each row counts within its cluster."""
        units = rows.units
        if units.cluster is None:
            return rows.live.astype(rows.time.dtype)
        # Traced rows of weight 0 are live. They are left out of their cluster, unless that has no others.
        weighty = take(sum_by(units.case_weights, units.cluster, len(units.cluster)), units.cluster) > 0
        return constant(units.counts) * (rows.live & ((units.weights > 0) | ~weighty))

    def delays(self, rows: Rows) -> Array | None:
        """How often the frailty is conditional on survival to each row's entry; or None if it never is."""
        if rows.entry is None or self.entries == "none":
            return None
        found = self._repeats(rows)
        if rows.persons is not None:
            persons = rows.persons if self.entries == "fresh" else rows.persons.only_known()
            found = persons.first_entries(rows.entry, rows.time, found)
        found = found * (rows.entry > 0)
        return None if namespace(found) is np and not found.any() else found

    def _exposed(self, rows: Rows) -> list[tuple[Rows, Array]]:
        """The rows without their events, and any times before their entries, with the repeats of each."""
        own, delays, none = self._on_clock(rows), self.delays(rows), rows.event & False
        found = [(dataclasses.replace(own, event=none), self._repeats(rows))]
        if delays is not None:
            ends = namespace(delays).where(delays > 0, rows.start, rows.time)
            found.append((dataclasses.replace(rows, entry=None).ending_at(ends, none, rows.live), delays))
        return found

    def parts(self, rows: Rows) -> list[Component]:
        places, before = np.arange(len(self.inner.parameters.names)), [own for own, _ in self._exposed(rows)[1:]]
        return [Component(self.inner, places, own) for own in (self._on_clock(rows), *before)]

    def simpler(self, rows: Rows) -> Component:
        return Component(self.inner, np.arange(len(self.inner.parameters.names)), self._on_clock(rows))

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> SharedFrailty:
        _refuse_weight(weight)
        own, (first, *others) = self._on_clock(rows), self._exposed(rows)
        quick = namespace(rows.time) is np and self.inner.is_proportional and self.inner.baselines.is_light(0)
        collapsed = HostCollapsed.of(self.inner, mean_subjects(own), own, grid) if quick and grid else None
        exposure = self.inner.likelihood(first[0], grid) if collapsed is None else collapsed.without_events()
        before = (Weighed(self.inner.likelihood(part, grid), repeats) for part, repeats in others)
        chosen = own.select(rows.event)
        events = Joint((Term(Events(self.inner, chosen.rows, *by_row(chosen.rows, 1)), chosen),))
        return SharedFrailty.of(events, (Weighed(exposure, first[1]), *before), rows, self.law, collapsed)

    def information(self, x: Floats, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Information:
        """Each cluster's curvature with log α replaced by its tangent, shared among its rows."""
        given_frailty = [self.inner.information(x[:-1], own, grid) for own, _ in self._exposed(rows)]
        return self.likelihood(rows, grid, weight).information(x, given_frailty)

    def refined(
        self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight | None = None
    ) -> Refined:
        _refuse_weight(weight)
        (own, *before), effort = self.parts(rows), effort.among(slice(-1))
        found = self.inner.refined(x[:-1], own.rows, grid, effort)
        for part in before:
            finer = self.inner.refined(x[:-1], part.rows, found.grid, effort._replace(afresh=False)).grid
            found = found._replace(grid=Grid.union([found.grid, finer]))  # type: ignore[list-item]
        return found


def _refuse_weight(weight: Weight | None) -> None:
    if weight is not None:
        raise ModelError(
            "With a frailty the likelihood is no integral over time, so it takes no time weight. Leave it out."
        )
