"""The baseline hazard of a Cox fit."""

import dataclasses

import numpy as np

from jaxsurv.forms.partial import CoxForm
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.partial_on_host import risk_sums
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, Floats
from jaxsurv.support.tables import Summarised, Table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Baseline(Summarised):
    """A step function for each stratum, at covariates of 0.

    Attributes:
        time: The times of the events, rising within each stratum.
        increment: The jump of the cumulative hazard at each.
        cumulative_hazard: Its value there.
        strata: The stratum of each time, or None.
    """

    time: Floats
    increment: Floats
    cumulative_hazard: Floats
    strata: Array | None

    def summary(self) -> Table:
        """One line for each time."""
        columns = {
            "time": self.time,
            "increment": self.increment,
            "cumulative hazard": self.cumulative_hazard,
        }
        return Table(columns if self.strata is None else columns | {"stratum": self.strata})


def baseline(fit: Fitted) -> Baseline:
    """Breslow's estimator, or Efron's version of it."""
    estimate, x = fit.estimate, fit.x
    if not isinstance(estimate.problem.form, CoxForm):
        raise ModelError("Only Cox has a step baseline. For a parametric one, use Hazard.cumulative.")
    found = risk_sums(estimate.likelihood, x, estimate.problem.rows.units)
    partial, jumps, sums = found.partial, found.jumps, found.partial.ordering.from_start(found.jumps)
    ends = np.flatnonzero(jumps > 0)[::-1]
    stratum = np.zeros(len(ends), int) if partial.ordering.stratum is None else partial.ordering.stratum[ends]
    order = np.argsort(stratum, kind="stable")
    ends, stratum = ends[order], stratum[order]
    factor = np.exp(-partial.centre @ np.append(x, 1))[stratum]
    labels = None if fit.data.strata_labels is None else np.array(fit.data.strata_labels)[stratum]
    return Baseline(partial.ordering.time[ends], jumps[ends] * factor, sums[ends] * factor, labels)
