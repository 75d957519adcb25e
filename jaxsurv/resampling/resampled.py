"""`Resampled`: the replicates' estimates, and the errors and intervals that they give."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.estimation.status import Status
from jaxsurv.fitting.fit import Fit
from jaxsurv.inference.delta_method import delta_se, linearised, trace_quantity, with_jacobian
from jaxsurv.inference.sandwich import sandwich
from jaxsurv.likelihoods import equations
from jaxsurv.likelihoods.equations import with_pilot
from jaxsurv.resampling.centre import pooled_root
from jaxsurv.resampling.checkpoint import difference, fingerprint
from jaxsurv.resampling.confidence_limits import METHODS, Sample, acceleration, spread
from jaxsurv.resampling.options import STEPPED, Recipe
from jaxsurv.resampling.plan import Plan
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.support.arrays import in_chunks
from jaxsurv.support.derived import Derived
from jaxsurv.support.errors import ModelError, listed, one_of, whole_number
from jaxsurv.support.linear_algebra import inverse
from jaxsurv.support.programs import compiled
from jaxsurv.support.runtime import Array, Floats, PyTree, in_float64, on_host, to_host
from jaxsurv.support.tables import Summarised, Table


def _own_cov(plan: Plan, extra: None, draw: PyTree, x: Array) -> Array:
    likelihood, units = plan.realise(draw)
    likelihood = with_pilot(likelihood, x)
    bread = inverse(equations.jacobian(likelihood, x, likelihood.collapse(units)))
    return sandwich(units, bread, likelihood.scores(x, units), None).robust


@compiled
def _at_replicates(quantity: Callable[[Array], Array], xs: Array, *, slopes: bool, batch: int) -> PyTree:
    return jax.lax.map(lambda x: with_jacobian(quantity, x) if slopes else (quantity(x), None), xs, batch_size=batch)


class Resampled(Summarised):
    """The replicates of a fit.

    Attributes:
        fit: The fit.
        status: Each replicate's `Status`, as an integer.
    """

    def __init__(self, fit: Fit, recipe: Recipe, x: Floats, status: Array) -> None:
        self.fit, self._recipe, self._x, self.status = fit, recipe, x, status
        status.flags.writeable = False

    @cached_property
    @in_float64
    def _replicates(self) -> Replicates:
        return self._recipe.replicates(self.fit)

    @property
    def seed(self) -> int:
        """The seed."""
        return self._recipe.seed

    @property
    def scheme(self) -> str:
        """The name of the scheme."""
        return self._recipe.scheme

    @property
    def names(self) -> list[str]:
        """The parameters, as on the fit."""
        return self.fit.names

    @property
    def converged(self) -> np.ndarray:
        """Which replicates reached a maximum. The others are left out of every summary."""
        return self.status == Status.CONVERGED

    @property
    @in_float64
    def coef(self) -> Floats:
        """The estimates, as (replicates, parameters). Those of a replicate that failed are NaN."""
        return np.array(self.fit._parameters.coef(self._x))

    @cached_property
    @in_float64
    def _centre(self) -> Floats:
        if self.scheme not in STEPPED or not (self.converged.any() and self.names):
            return self.fit._estimate.x
        return pooled_root(self._replicates, len(self), self._x[self.converged].mean(axis=0))

    @property
    def centre(self) -> Floats:
        """What the replicates estimate: `fit.coef`, but for the schemes with a step baseline."""
        return np.array(self.fit._parameters.coef(self._centre))

    @property
    def _moved(self) -> Floats:
        """The converged replicates, moved so that they stand to the estimate as they stood to their centre."""
        return self._x[self.converged] + (self.fit._estimate.x - self._centre)

    def __len__(self) -> int:
        return len(self.status)

    @on_host
    def data(self, b: int) -> Data:
        """The data of replicate b. Fitting them with the fit's own options gives `coef[b]`."""
        if whole_number("b", b, -len(self)) >= len(self):
            raise IndexError(f"There is no replicate {b}: they run from 0 to {len(self) - 1}.")
        return self._replicates.data(int(b) % len(self))

    @in_float64
    def se(self) -> Floats:
        """The standard deviation of each parameter over the replicates."""
        return spread(self.coef[self.converged])

    @in_float64
    def cov(self) -> Floats:
        """The covariance of the parameters over the replicates."""
        coef = self.coef[self.converged]
        return np.atleast_2d(np.cov(coef.T)) if len(coef) > 1 else np.diag(self.se())

    @cached_property
    def _own_covs(self) -> Floats:
        """Each converged replicate's robust covariance, in free coordinates."""
        kept, p = np.flatnonzero(self.converged), self._x.shape[1]
        return self._replicates.gather(_own_cov, None, kept, self._x[kept], np.empty((len(kept), p, p)), factor=p)

    def _sample(
        self, method: str, value: Floats, jacobian: Floats, draws: Floats, slopes: Callable[[], Floats]
    ) -> Sample:
        """With what the method needs besides. `slopes` gives each replicate's Jacobian."""
        one_of("method", method, METHODS)
        if method == "studentized":
            own = delta_se(slopes(), self._own_covs)
            return Sample(value, draws, se=delta_se(jacobian, self.fit._free_cov("robust")), draw_se=own)
        if method == "bca":
            shifts = self.fit._sandwich.shifts @ jacobian.T
            return Sample(value, draws, acceleration=acceleration(shifts, self.fit._multiplicity))
        return Sample(value, draws)

    def _parameter_sample(self, method: str) -> Sample:
        def slopes() -> Floats:
            return self.fit._parameters.slope(self._moved)[..., None] * np.eye(len(self.names))

        draws = self.coef[self.converged] if method == "normal" else self.fit._parameters.coef(self._moved)
        return self._sample(method, self.fit.coef, np.diag(self.fit._slope), draws, slopes)

    @in_float64
    def interval(self, level: float = 0.95, method: str = "percentile") -> Floats:
        """Confidence limits, as (parameters, 2), cut off at the parameters' bounds.

        Args:
            level: The confidence level.
            method: `"percentile"`, `"basic"`, `"normal"`, `"studentized"` or `"bca"`.
        """
        parameters = self.fit._parameters
        return self._parameter_sample(method).limits(level, method).clip(parameters.lower, parameters.upper).T

    @in_float64
    def monte_carlo_error(self, level: float = 0.95, method: str = "percentile") -> Floats:
        """How much each limit of `interval` would vary from seed to seed, as a standard error."""
        return self._parameter_sample(method).monte_carlo_error(level, method).T

    def _evaluate(self, quantity: PyTree, slopes: bool, batch: int = 256) -> PyTree:
        """A function of the free coordinates at each converged replicate, with its Jacobian if asked."""
        xs, x, size = self._moved, self.fit._estimate.x, 4 * batch
        blocks = in_chunks(xs, size, x)
        parts = [to_host(_at_replicates(quantity, block, slopes=slopes, batch=batch)) for block in blocks]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(xs)], *parts)

    def _quantity_sample(self, quantity: PyTree, method: str, batch: int = 256) -> tuple[Sample, tuple[int, ...]]:
        """The flat sample of a traced function of the free coordinates, and the function's shape."""
        value, jacobian = to_host(linearised(quantity, self.fit._estimate.x))
        draws, slopes = self._evaluate(quantity, method == "studentized", batch)
        flat = (len(draws), value.size)
        sample = self._sample(
            method,
            value.ravel(),
            jacobian.reshape(value.size, -1),
            draws.reshape(flat),
            lambda: slopes.reshape(*flat, -1),
        )
        return sample, value.shape

    @on_host
    def derive(self, fn: Callable[[PyTree], Any], level: float = 0.95, method: str = "percentile") -> Derived:
        """Any μ(θ), a number or an array: its value at the fit, and errors and limits from the replicates."""
        sample, shape = self._quantity_sample(trace_quantity(fn, self.fit._parameters), method)
        return sample.derived(level, method, shape)

    def _failures(self) -> str:
        counts = Counter(Status(code).name.lower().replace("_", " ") for code in self.status[~self.converged].tolist())
        return (
            f"{counts.total():,} of {len(self):,} replicates did not converge and are left out "
            f"({listed(f'{name}: {count:,}' for name, count in counts.most_common())})."
        )

    @in_float64
    def summary(self, level: float = 0.95, method: str = "percentile") -> Table:
        """The bootstrap's errors beside the fit's, with the intervals and their larger Monte Carlo error."""
        (lower, upper), percent = self.interval(level, method).T, f"{100 * level:g}%"
        columns = {"parameter": self.names, "estimate": self.fit.coef, "bootstrap se": self.se()}
        columns |= {"robust se": self.fit.se(), f"lower {percent}": lower, f"upper {percent}": upper}
        columns["MC error"] = self.monte_carlo_error(level, method).max(axis=1)
        heading = f"{self.fit.model._title}, {self.scheme} bootstrap: {len(self):,} replicates, seed {self.seed}"
        outcome = "All converged." if self.converged.all() else self._failures()
        return Table(columns, [heading, outcome], [f"Intervals are {method}. MC error is that of their limits."])

    def __reduce__(self) -> tuple[Any, ...]:
        # A sampler is traced again, so what it drew is kept to check it by.
        drawn = in_float64(fingerprint)(self._replicates, self.scheme) if callable(self._recipe.censoring) else None
        return type(self)._restore, (self.fit, self._recipe, self._x, self.status, drawn)

    @classmethod
    @in_float64
    def _restore(cls, fit: Fit, recipe: Recipe, x: Floats, status: Array, drawn: dict[str, Any] | None) -> Self:
        boot = cls(fit, recipe, x, status)
        if drawn is not None and difference(fingerprint(boot._replicates, boot.scheme), drawn):
            raise ModelError("This censoring sampler draws other times than it did. Pass the same one.")
        return boot
