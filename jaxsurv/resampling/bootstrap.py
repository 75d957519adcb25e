"""`bootstrap` and its result."""

from typing import Any

from jaxsurv.archive import FilePath
from jaxsurv.fitting.fit import Fit, check_fit
from jaxsurv.prediction.predict import request_for
from jaxsurv.prediction.question import Question
from jaxsurv.resampling.checkpoint import Checkpoint, fingerprint, stored_law
from jaxsurv.resampling.options import Recipe, warn_of_old_law
from jaxsurv.resampling.prediction import predict
from jaxsurv.resampling.resampled import Resampled
from jaxsurv.resampling.run import run
from jaxsurv.support.derived import Derived
from jaxsurv.support.errors import ConvergenceWarning, warn, whole_number
from jaxsurv.support.runtime import on_host


class Bootstrap(Resampled):
    """The replicates of a fit, as `bootstrap` returns them."""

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
        request = request_for(self.fit, Question(quantity, at, covariates, **options))
        return predict(self, request, level, method, simultaneous)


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
        batch: How many replicates share a `vmap`. By default chosen from the device and the data.
        progress: Show a bar. By default only on a terminal or in a notebook.
        distributed: After `jax.distributed.initialize`, share the run among the processes. Each must then
            make the same call, and gets the whole result.
    """
    check_fit("bootstrap", fit)
    recipe = Recipe(scheme, seed, within, censoring, covariates, bandwidth, batch, stored_law(checkpoint))
    count, source = whole_number("replicates", replicates, 1), recipe.replicates(fit)
    file = None if checkpoint is None else Checkpoint(checkpoint, fingerprint(source, scheme), recipe.law)
    x, status = run(source, count, file, progress, distributed)
    result = Bootstrap(fit, recipe, x, status)
    result._replicates = source
    warn_of_old_law(recipe, "The checkpoint")
    if not result.converged.all():
        warn(
            f"{result._failures()} Intervals from the rest may be too narrow. See boot.data(b) for one.",
            ConvergenceWarning,
        )
    return result
