"""The form in which any of the hazard's parameters is linear in some covariates. It reads the hazard's own table."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxsurv.data.rows import Rows, Subjects
from jaxsurv.forms.form import Component
from jaxsurv.forms.proportional import GeneralForm, ProportionalForm
from jaxsurv.support.runtime import Array, pytree, static
from jaxsurv.tracing.parameters import Parameters


@pytree
class LinkedForm(GeneralForm):
    """α(s, θ(z)) exp(offset), with θ(z) linear in z on the unbounded scale."""

    plain: Parameters = static()  # those without the coefficients
    reads: tuple[int, ...] = static()  # the covariate of each coefficient
    moves: tuple[int, ...] = static()  # the hazard's parameter that it moves

    ratio: ClassVar[str] = "ratio"

    @property
    def columns(self) -> np.ndarray:
        return np.array(self.reads, int)

    @property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        return self.columns, np.array(self.moves, int)

    @property
    def is_effect(self) -> np.ndarray:
        return np.arange(len(self.parameters.names)) >= len(self.plain.names)

    def own(self, x: Array, subjects: Subjects) -> Array:
        targets = np.eye(len(self.baselines.places[0]), dtype=x.dtype)[self.links[1]]
        return super().own(x, subjects) + (subjects.z[..., self.columns] * x[len(self.plain.names) :]) @ targets

    def simpler(self, rows: Rows) -> Component:
        count, subjects = len(self.plain.names), dataclasses.replace(rows.subjects, z=rows.subjects.z[:, :0])
        form = ProportionalForm(self.starts[:, :count], self.plain, 0, self.baselines, False)
        return Component(form, np.arange(count), dataclasses.replace(rows, subjects=subjects))
