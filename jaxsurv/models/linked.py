"""`Regression`: covariates on any of a hazard's parameters."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

from jaxsurv.data.data import Data
from jaxsurv.forms.form import Form
from jaxsurv.forms.linked import LinkedForm
from jaxsurv.forms.parameter_layout import lay_out
from jaxsurv.forms.proportional import ProportionalForm
from jaxsurv.models.hazard import Hazard, check_baseline
from jaxsurv.models.model import Model
from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.runtime import namespace


class Regression(Model):
    """Each named parameter is linear in its covariates, on its unbounded scale: the logarithm of a positive one.

    The hazard's own parameters are those at z = 0, and the coefficients are named like `sigma:age`.

    Args:
        hazard: A `Hazard` that reads no covariates.
        covariates: `{parameter: names}`. A term of the data's formula, such as a factor, stands for all its columns.
    """

    def __init__(self, hazard: Hazard, covariates: Mapping[str, Iterable[str] | str]) -> None:
        self.baseline = check_baseline("Regression", hazard)
        if not isinstance(covariates, Mapping) or not all(isinstance(own, Iterable) for own in covariates.values()):
            raise ModelError('Regression takes a dict from parameters to covariates, as in {"scale": ["age"]}.')
        self._covariates = {
            key: [names] if isinstance(names, str) else list(names) for key, names in covariates.items()
        }
        for key in covariates:
            hazard.parameters.select(key)

    @staticmethod
    def _columns(data: Data, name: str) -> list[str]:
        terms = {} if data.encoding is None else data.encoding.terms
        for spelt in (name, f"C({name})", f"C(`{name}`)"):
            if found := [own for own in data.names if spelt in (own, terms.get(own))]:
                return found
        known = listed(dict.fromkeys([*terms.values(), *data.names]), 12) or "none"
        raise ModelError(f"There is no covariate or term {name!r}. They are {known}.")

    def adapt(self, data: Data) -> Self:
        adapted = copy.copy(self)
        adapted.baseline = self.baseline.adapt(data)
        adapted._covariates = {
            key: [own for name in names for own in self._columns(data, name)] for key, names in self._covariates.items()
        }
        return self if vars(adapted) == vars(self) else adapted

    def bind(self, data: Data) -> Form:
        hazard, plain = self.baseline, self.baseline.form_of(ProportionalForm, data)
        links = {
            f"{hazard.names[j]}:{own}": (data.names.index(own), j)
            for key, names in self._covariates.items()
            for j in hazard.parameters.select(key)
            for name in names
            for own in self._columns(data, name)
        }
        parameters = lay_out(hazard.parameters, data.strata_labels, tuple(links))[0]
        starts = namespace(plain.starts).pad(plain.starts, ((0, 0), (0, len(links))))
        reads, moves = (tuple(link[k] for link in links.values()) for k in (0, 1))
        if reads == tuple(range(len(data.names))) and {hazard.names[j] for j in moves} == {hazard.level}:
            return ProportionalForm(starts, parameters, len(links), plain.baselines, False)
        return LinkedForm(
            starts, parameters, 0, plain.baselines, hazard.has_closed_form, plain.parameters, reads, moves
        )

    @property
    def hazard_names(self) -> Collection[str]:
        return self.baseline.hazard_names

    @property
    def title(self) -> str:
        return f"Regression on {listed(self._covariates) or 'no parameter'} ({self.baseline.title})"

    @property
    def recipe(self) -> dict[str, Any]:
        return {
            "make": "Regression",
            "arguments": {"covariates": self._covariates},
            "parts": {"hazard": self.baseline.recipe},
        }

    def __repr__(self) -> str:
        return f"Regression({self.baseline!r}, {self._covariates!r})"
