"""The form of a multi-state model: a form for each transition, on the rows that are at risk of it."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxsurv.data.histories import on_own_clock
from jaxsurv.data.rows import Rows, Selection, Subjects
from jaxsurv.forms.form import Effort, Form, Refined
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.errors import DataError
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static


@pytree
class Transition:
    """One move.

    Attributes:
        form: Its model.
        name: What it is called.
        index: Where its parameters lie among all.
        origin: The code of the state that it leaves, in the data. It is -1 if they lack that state.
        to: The same for the state that it enters.
        columns: The covariates that it reads.
        resets: Whether its clock starts again at each entry to the state.
    """

    form: Form
    name: str = static()
    index: tuple[int, ...] = static()
    origin: int = static()
    to: int = static()
    columns: tuple[int, ...] = static()
    resets: bool = static()

    @property
    def parametric(self) -> ParametricForm:
        """Its model, where that is known to have a hazard."""
        assert isinstance(self.form, ParametricForm)
        return self.form

    def own(self, x: Array) -> Array:
        """Its parameters."""
        return x[np.array(self.index)]

    def subjects(self, subjects: Subjects) -> Subjects:
        """With its covariates alone."""
        return dataclasses.replace(subjects, z=subjects.z[..., np.array(self.columns, int)])

    def select(self, rows: Rows, weight: Weight | None = None) -> Selection:
        """The rows at risk of it, on its clock, with every other move as a censoring."""
        key = self.name, weight is None
        if key not in rows.selections:
            at_risk, moves = rows.live, rows.event
            if rows.origin is not None:
                at_risk, moves = at_risk & (rows.origin == self.origin), moves & (rows.to == self.to)
            own = dataclasses.replace(rows, event=moves, subjects=self.subjects(rows.subjects), origin=None, to=None)
            if self.resets:
                breaks = [*self.form.known_breaks, *(() if weight is None else weight.breaks)]
                times = namespace(rows.time).stack([rows.start, rows.time])
                entry, time = on_own_clock(times, rows.stay_starts, breaks)
                own = dataclasses.replace(own, time=time, entry=entry)
            rows.selections[key] = own.select(at_risk)
        return rows.selections[key]


@pytree
class TransitionsForm(Form):
    """The likelihood of section 7B: the product of the transitions'."""

    transitions: tuple[Transition, ...]

    @property
    def ratio(self) -> str:  # type: ignore[override]
        """What exp(coefficient) is called."""
        names = {move.form.ratio for move in self.transitions if move.form.is_effect.any()}
        return names.pop() if len(names) == 1 else "ratio"

    def _parts(self, x: Array, rows: Rows, weight: Weight | None = None) -> Iterator[tuple[Form, Array, Rows]]:
        return ((move.form, move.own(x), move.select(rows, weight).rows) for move in self.transitions)

    def _joint(self, rows: Rows, grid: Grid | None, weight: Weight | None) -> Joint:
        terms = []
        for move in self.transitions:
            form, own = move.form, move.select(rows, weight)
            part = (
                form.likelihood(own.rows, grid) if weight is None else form.weighted_likelihood(own.rows, grid, weight)
            )
            terms.append(Term(part, own, np.array(move.index)))
        return Joint(tuple(terms))

    def likelihood(self, rows: Rows, grid: Grid | None) -> Joint:
        return self._joint(rows, grid, None)

    def weighted_likelihood(self, rows: Rows, grid: Grid | None, weight: Weight) -> Joint:
        return self._joint(rows, grid, weight)

    def _in_turn(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight | None) -> Refined:
        """One grid for all: each transition refines what the one before it left."""
        errors, jumpy, onset = [], None, False
        for move, (form, own, chosen) in zip(self.transitions, self._parts(x, rows, weight), strict=True):
            given = own, chosen, grid, effort._replace(psi=None if effort.psi is None else move.own(effort.psi))
            try:
                finer, trouble, rises = (
                    form.refined(*given) if weight is None else form.weighted_refined(*given, weight)
                )
            except Unusable as error:
                raise Unusable(f"for {move.name}, {error.problem}", error.remedy, too_large=error.too_large) from None
            if finer is not None:
                grid = finer if grid is None or effort.afresh else Grid.union([grid, finer])
                errors.append(0.0 if form.is_exact and weight is None else finer.error)
                effort, jumpy, onset = effort._replace(afresh=False), jumpy or trouble, onset or rises
        return Refined(grid and dataclasses.replace(grid, error=np.float64(max(errors))), jumpy, onset)

    def refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort) -> Refined:
        return self._in_turn(x, rows, grid, effort, None)

    def weighted_refined(self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight) -> Refined:
        return self._in_turn(x, rows, grid, effort, weight)

    def check_events(self, rows: Rows) -> None:
        for move in self.transitions:
            others = {j for other in self.transitions if other is not move for j in other.index}
            own = move.select(rows).rows
            if not own.live.any() or not (own.event.any() or others >= set(move.index)):
                seen = f"{int(own.units.counts.sum()):,} rows are at risk of it"
                raise DataError(
                    f"The transition {move.name} is never observed ({seen}), so its hazard cannot be estimated. "
                    "Check the labels of the states, or leave it out of the model."
                )

    @property
    def needs_grid(self) -> bool:
        return any(move.form.needs_grid for move in self.transitions)

    def is_covered(self, rows: Rows, grid: Grid) -> Array:
        covered = [
            move.form.is_covered(move.select(rows).rows, grid) for move in self.transitions if move.form.needs_grid
        ]
        return namespace(*covered).stack(covered).all()

    def wildness(self, x: Floats, rows: Rows) -> float:
        return sum(form.wildness(own, chosen) for form, own, chosen in self._parts(x, rows) if chosen.event.any())

    def impossible_event(self, x: Floats, rows: Rows) -> float | None:
        return next(
            filter(None, (form.impossible_event(own, chosen) for form, own, chosen in self._parts(x, rows))), None
        )

    @property
    def is_effect(self) -> np.ndarray:
        effects = [j for move in self.transitions for j in np.array(move.index)[move.form.is_effect]]
        return np.isin(np.arange(len(self.parameters.names)), effects)

    @property
    def known_breaks(self) -> tuple[float, ...]:
        return tuple(time for move in self.transitions for time in move.form.known_breaks)

    @property
    def is_trusted(self) -> bool:
        return all(move.form.is_trusted for move in self.transitions if move.form.needs_grid)

    def strides(self, rows: Rows) -> Array:
        places = np.unique(np.concatenate([move.index for move in self.transitions]), return_index=True)[1]
        own = [
            move.form.strides(dataclasses.replace(rows, subjects=move.subjects(rows.subjects)))
            for move in self.transitions
        ]
        return namespace(*own).concatenate(own)[places]
