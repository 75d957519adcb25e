"""The exact jackknife of section 3."""

import dataclasses

import numpy as np

from jaxsurv.estimation.status import Status
from jaxsurv.fitting.estimates import inside
from jaxsurv.fitting.fit import Fit, check_fit
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.resampling.run import run
from jaxsurv.resampling.weights import LeaveOneOut
from jaxsurv.support.errors import ConvergenceWarning, listed, warn
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Floats, in_float64
from jaxsurv.support.tables import Summarised, Table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Jackknife(Summarised):
    """The fits without each unit in turn. Units are in the order of `Fit.influence`.

    Attributes:
        fit: The fit to all units.
        coef: The estimates θ̂₍ᵢ₎, as (units, parameters). NaN where a fit failed.
        converged: Which fits converged.
    """

    fit: Fit
    coef: Floats
    converged: np.ndarray

    @property
    def values(self) -> Floats:
        """n (θ̂ − θ̂₍ᵢ₎), which the influence values approximate."""
        return self.fit.n * (self.fit.coef - self.coef)

    @in_float64
    def _moments(self) -> tuple[Floats, Floats]:
        counts = inside(self.fit).multiplicity[self.converged]
        values = self.values[self.converged]
        mean = counts @ values / counts.sum()
        return mean, counts @ (values - mean) ** 2 / counts.sum()

    def se(self) -> Floats:
        """The jackknife's standard errors."""
        return np.sqrt(self._moments()[1] * (self.fit.n - 1)) / self.fit.n

    def bias(self) -> Floats:
        """The jackknife's estimate of the bias."""
        return -self._moments()[0] * (self.fit.n - 1) / self.fit.n

    def summary(self) -> Table:
        """The jackknife's errors beside the fit's."""
        columns = {"parameter": self.fit.names, "estimate": self.fit.coef, "bias": self.bias()}
        return Table(columns | {"jackknife se": self.se(), "robust se": self.fit.se("robust")})


@on_host
def jackknife(fit: Fit, *, progress: bool | None = None, distributed: bool = True) -> Jackknife:
    """Refit without each unit in turn, in one batched run. A row with counts loses one of them.

    Args:
        fit: A fit that converged.
        progress: As for `bootstrap`, as is `distributed`.
    """
    fitted = check_fit("jackknife", fit)
    source = Replicates(fitted, LeaveOneOut(fitted.rows.units), 0, None)
    x, status = run(source, fitted.unit_count, None, progress, distributed)
    converged = status == Status.CONVERGED
    if not converged.all():
        warn(
            f"The fit does not converge without unit {listed(np.flatnonzero(~converged))}. Those are left out.",
            ConvergenceWarning,
        )
    return Jackknife(fit, fitted.problem.coef(x), converged)
