"""`bootstrap` and its result."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxsurv.archive import FilePath
from jaxsurv.data.data import Data
from jaxsurv.fitting.fit import Fit, check_fit
from jaxsurv.inference.delta_method import trace_quantity
from jaxsurv.prediction.predict import as_incidence, linear_predictor, request_for
from jaxsurv.prediction.question import Question
from jaxsurv.resampling.batches import Hardware
from jaxsurv.resampling.checkpoint import Checkpoint, fingerprint, stored_law
from jaxsurv.resampling.confidence_limits import spread
from jaxsurv.resampling.options import SIMULATED, Recipe, warn_of_old_law
from jaxsurv.resampling.prediction import predict
from jaxsurv.resampling.refits import Refits
from jaxsurv.resampling.run import run
from jaxsurv.support.derived import Derived
from jaxsurv.support.errors import AccuracyWarning, ConvergenceWarning, warn, whole_number
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Array, Floats, PyTree, in_float64
from jaxsurv.support.tables import Summarised, Table, forwarded


class Bootstrap(Summarised):
    """The replicates of `fit`, as `bootstrap` returns them."""

    seed: int = forwarded("_refits.recipe.seed", "The seed.")
    scheme: str = forwarded("_refits.scheme", "The name of the scheme.")
    names: list[str] = forwarded("_refits.fit.names", "The parameters, as on the fit.")
    coef: Floats = forwarded(
        "_refits.coef", "The estimates, as (replicates, parameters). NaN for a replicate that failed."
    )
    status: Array = forwarded("_refits.status", "Each replicate's `Status`, as an integer.")
    converged: Array = forwarded(
        "_refits.converged", "Which reached a maximum. The others are left out of every summary."
    )

    def __init__(self, fit: Fit, refits: Refits) -> None:
        self.fit, self._refits = fit, refits

    def __len__(self) -> int:
        return len(self.status)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(self.fit, self._refits)

    @property
    def centre(self) -> Floats:
        """What the replicates estimate: `fit.coef`, but for the schemes with a step baseline."""
        return np.array(self._refits.fit.problem.coef(self._refits.centre))

    @on_host
    def data(self, b: int) -> Data:
        """The data of replicate b. Fitting them with the fit's own options gives `coef[b]`."""
        if whole_number("b", b, -len(self)) >= len(self):
            raise IndexError(f"There is no replicate {b}: they run from 0 to {len(self) - 1}.")
        return self._refits.replicates.data(int(b) % len(self))

    @in_float64
    def se(self) -> Floats:
        """The standard deviation of each parameter over the replicates."""
        return spread(self.coef[self.converged])

    @in_float64
    def cov(self) -> Floats:
        """The covariance of the parameters over the replicates."""
        coef = self.coef[self.converged]
        return np.atleast_2d(np.cov(coef.T)) if len(coef) > 1 else np.diag(self.se())

    @in_float64
    def interval(self, level: float = 0.95, method: str = "percentile") -> Floats:
        """Confidence limits, as (parameters, 2), cut off at the parameters' bounds.

        Args:
            level: The confidence level.
            method: `"percentile"`, `"basic"`, `"normal"`, `"studentized"` or `"bca"`.
        """
        parameters = self._refits.fit.parameters
        return self._refits.parameter_sample(method).limits(level, method).clip(parameters.lower, parameters.upper).T

    @in_float64
    def monte_carlo_error(self, level: float = 0.95, method: str = "percentile") -> Floats:
        """How much each limit of `interval` would vary from seed to seed, as a standard error."""
        return self._refits.parameter_sample(method).monte_carlo_error(level, method).T

    @on_host
    def derive(self, fn: Callable[[PyTree], Any], level: float = 0.95, method: str = "percentile") -> Derived:
        """Any μ(θ), a number or an array: its value at the fit, and errors and limits from the replicates."""
        sample, shape = self._refits.quantity_sample(trace_quantity(fn, self._refits.fit.parameters), method)
        return sample.derived(level, method, shape)

    @in_float64
    def summary(self, level: float = 0.95, method: str = "percentile") -> Table:
        """The bootstrap's errors beside the fit's, with the intervals and their larger Monte Carlo error."""
        (lower, upper), percent = self.interval(level, method).T, f"{100 * level:g}%"
        columns = {"parameter": self.names, "estimate": self.fit.coef, "bootstrap se": self.se()}
        columns |= {"robust se": self.fit.se("robust"), f"lower {percent}": lower, f"upper {percent}": upper}
        columns["MC error"] = self.monte_carlo_error(level, method).max(axis=1)
        heading = f"{self.fit.model.title}, {self.scheme} bootstrap: {len(self):,} replicates, seed {self.seed}"
        outcome = "All converged." if self.converged.all() else self._refits.failures()
        return Table(columns, [heading, outcome], [f"Intervals are {method}. MC error is that of their limits."])

    @on_host
    def predict(
        self,
        quantity: str,
        at: Any = None,
        covariates: Any = None,
        *,
        level: float = 0.95,
        method: str = "percentile",
        simultaneous: bool = False,
        **options: Any,
    ) -> Derived:
        """`Fit.predict`, with errors and limits from the replicates. Cox's baseline is estimated again in each.

        Args:
            method: As for `interval`.
            simultaneous: Give each curve a band that holds the share `level` of the replicates' curves whole.
            options: Those of `Fit.predict`, but `kind`.
        """
        refits, question = self._refits, Question(quantity, at, covariates, **options)
        if quantity == "linear_predictor":
            rows, offset, result = linear_predictor(refits.fit, question)
            sample = refits.sample(
                method, rows @ refits.fit.x + offset, rows, refits.moved @ rows.T + offset, lambda: rows[None]
            )
            found = sample.derived(level, method, (len(rows),))
            return result(found.value, found.se, found.lower, found.upper)
        return as_incidence(
            refits.fit,
            question,
            lambda asked: predict(refits, request_for(refits.fit, asked), level, method, simultaneous),
        )


def refits_of(boot: Bootstrap) -> Refits:
    """What the library's own code works with."""
    return boot._refits


@on_host
def bootstrap(
    fit: Fit,
    replicates: int = 2000,
    *,
    seed: int = 0,
    scheme: str = "nonparametric",
    within: Any = None,
    censoring: Any = None,
    covariates: str = "fixed",
    bandwidth: float | None = None,
    checkpoint: FilePath | None = None,
    batch: int | None = None,
    devices: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
    distributed: bool = True,
) -> Bootstrap:
    """Refit the model to many resamples of the data: sections 4 and 7C of Hjort (1991).

    Each replicate is a full refit, and depends on the seed and its own number alone. One that fails is
    flagged, counted in a warning, and left out.

    Args:
        fit: A fit that converged.
        replicates: How many.
        seed: The seed.
        scheme: `"nonparametric"` draws units with replacement, and `"bayesian"` gives them Dirichlet weights.
            Both stay right when the model is wrong. `"parametric"` draws lifetimes from the fitted hazard,
            `"semiparametric"` from a step baseline with Cox's relative risks, and `"smooth"` from a step
            baseline with smoothed relative risks.
        within: `"strata"`, or a label for each row: units are drawn within these groups.
        censoring: For new lifetimes. By default the Kaplan-Meier estimate Ĝ; or a known time for each row; or
            a function `(key, n)` that draws n times with `jax.random`.
        covariates: For new lifetimes, `"fixed"` or `"resampled"`.
        bandwidth: For `"smooth"`, in standard deviations of the covariates. By default Scott's rule.
        checkpoint: A file that keeps the finished replicates. The same call resumes from it.
        batch: How many replicates share a `vmap`. By default chosen from the device's memory and the data.
        devices: Some of `jax.local_devices()`. By default all.
        threads: The most batches to run at once. By default one for each core, or two for each accelerator.
        progress: Show a bar. By default only on a terminal or in a notebook.
        distributed: After `jax.distributed.initialize`, share the run among the processes. Each must then
            make the same call, and gets the whole result.
    """
    fitted = check_fit("bootstrap", fit)
    recipe = Recipe(scheme, seed, within, censoring, covariates, bandwidth, batch, stored_law(checkpoint))
    count, source = whole_number("replicates", replicates, 1), recipe.replicates(fitted, Hardware.of(devices, threads))
    file = None if checkpoint is None else Checkpoint(checkpoint, fingerprint(source, scheme), recipe.law)
    if fitted.matched is not None and scheme not in SIMULATED:
        warn(
            "Drawing rows breaks up the small strata of this Cox fit, which biases the replicates. To draw whole "
            "matched sets, pass the strata as cluster= too.",
            AccuracyWarning,
        )
    x, status = run(source, count, file, progress, distributed)
    result = Refits(fitted, recipe, x, status, source)
    warn_of_old_law(recipe, "The checkpoint")
    result.warn_if_higher()
    if not result.converged.all():
        warn(
            f"{result.failures()} Intervals from the rest may be too narrow. See boot.data(b) for one.",
            ConvergenceWarning,
        )
    return Bootstrap(fit, result)
