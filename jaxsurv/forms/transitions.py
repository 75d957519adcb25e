"""The form of a multi-state model: a form for each transition, on the rows that are at risk of it."""

import dataclasses

import numpy as np

from jaxsurv.data.rows import Rows, Selection, Subjects
from jaxsurv.forms.form import Component, Effort, Form, Information, Moving, Refined, known_breaks
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.likelihoods.joint import Joint, Term
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.errors import DataError
from jaxsurv.support.runtime import Array, Floats, nodes_of, pytree, static


@pytree
class Transition:
    """One move."""

    form: Form  # its model
    name: str = static()  # what it is called
    index: tuple[int, ...] = static()  # where its parameters lie among all
    origin: int = static()  # The code of the state that it leaves, in the data. It is -1 if they lack that state.
    to: int = static()  # the same for the state that it enters
    columns: tuple[int, ...] = static()  # the covariates that it reads
    resets: bool = static()  # whether its clock starts again at each entry to the state

    @property
    def parametric(self) -> ParametricForm:
        """Its model, where that is known to have a hazard."""
        assert isinstance(self.form, ParametricForm)
        return self.form

    def own(self, x: Array) -> Array:
        """Its parameters."""
        return x[np.array(self.index, int)]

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
            own = rows.on_reset_clock(known_breaks(self.form, weight)) if self.resets else rows
            own = dataclasses.replace(own, event=moves, subjects=self.subjects(rows.subjects), origin=None, to=None)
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

    def parts(self, rows: Rows) -> list[Component]:
        return [Component(move.form, np.array(move.index, int), move.select(rows).rows) for move in self.transitions]

    @property
    def is_effect(self) -> np.ndarray:
        effects = [j for move in self.transitions for j in np.array(move.index)[move.form.is_effect]]
        return np.isin(np.arange(len(self.parameters.names)), effects)

    def likelihood(self, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Joint:
        chosen = [(move, move.select(rows, weight)) for move in self.transitions]
        return Joint(tuple(Term(move.form.likelihood(own.rows, grid, weight), own, move.index) for move, own in chosen))

    def information(self, x: Floats, rows: Rows, grid: Grid | None, weight: Weight | None = None) -> Information:
        """The sum over the transitions that a row is at risk of."""
        terms = self.likelihood(rows, grid, weight).terms
        parts = [
            move.form.information(move.own(x), move.select(rows, weight).rows, grid, weight)
            for move in self.transitions
        ]

        def along(direction: Floats) -> Floats:
            products = [part(term.own(direction)) for term, part in zip(terms, parts, strict=True)]
            by_row = [term.by_row(own, rows.units, len(x)) for term, own in zip(terms, products, strict=True)]
            return np.sum(by_row, axis=0)

        return along

    def refined(
        self, x: Floats, rows: Rows, grid: Grid | None, effort: Effort, weight: Weight | None = None
    ) -> Refined:
        """One grid for all: each transition refines what the one before it left."""
        errors, jumpy, moving = [], None, Moving.NOTHING
        for move in self.transitions:
            own = effort.among(np.array(move.index, int))
            try:
                finer, trouble, moves = move.form.refined(
                    move.own(x), move.select(rows, weight).rows, grid, own, weight
                )
            except Unusable as error:
                raise Unusable(f"for {move.name}, {error.problem}", error.remedy, too_large=error.too_large) from None
            if finer is not None:
                grid = finer if grid is None or effort.afresh else Grid.union([grid, finer])
                errors.append(0.0 if move.parametric.exact and weight is None else finer.error)
                effort, jumpy, moving = effort._replace(afresh=False), jumpy or trouble, max(moving, moves)
        return Refined(grid and dataclasses.replace(grid, error=np.float64(max(errors))), jumpy, moving)


def check_events(form: Form, rows: Rows) -> None:
    """Refuse rows that leave the model, or a transition of it, without events."""
    moves = nodes_of(form, Transition)
    if not (moves or rows.event.any()):
        raise DataError("The data have no events, so no hazard can be estimated. Check the coding of event.")
    for move in moves:
        others, own = {j for other in moves if other is not move for j in other.index}, move.select(rows).rows
        if not own.live.any() or not (own.event.any() or others >= set(move.index)):
            seen = f"{int(own.units.counts.sum()):,} rows are at risk of it"
            raise DataError(
                f"The transition {move.name} is never observed ({seen}), so its hazard cannot be estimated. "
                "Check the labels of the states, or leave it out of the model."
            )
