"""`bootstrap` and its result."""

import numpy as np

from jaxsurv.errors import ConvergenceWarning, ModelError, warn, whole_number
from jaxsurv.inference.fit import Fit
from jaxsurv.resampling.recipe import Recipe
from jaxsurv.resampling.resampled import Resampled
from jaxsurv.runtime import on_host


class Bootstrap(Resampled):
    """The replicates of a fit, as `bootstrap` returns them."""


@on_host
def bootstrap(
    fit: Fit,
    replicates: int = 2000,
    *,
    seed: int = 0,
    scheme: str = "nonparametric",
    batch: int | None = None,
) -> Bootstrap:
    """Refit the model to many resamples of the data: section 4 of Hjort (1991)."""
    if not isinstance(fit, Fit):
        raise ModelError(f"bootstrap takes the result of fit(model, data), not {type(fit).__name__}.")
    recipe, count = Recipe(scheme, seed, batch), whole_number("replicates", replicates, 1)
    fit._require_errors("bootstrap")
    source = recipe.replicates(fit)
    x, status = np.empty((count, len(fit.names))), np.empty(count, np.int8)
    for done, estimates, statuses in source.refit(np.arange(count)):
        x[done], status[done] = estimates, statuses
    result = Bootstrap(fit, recipe, x, status)
    result._replicates = source
    if not result.converged.all():
        warn(
            f"{result._failures()} Intervals from the rest may be too narrow. See boot.data(b) for one.",
            ConvergenceWarning,
        )
    return result
