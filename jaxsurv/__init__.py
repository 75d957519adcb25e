"""Survival analysis on JAX: write a hazard, get a fit, model-robust errors and a fast bootstrap."""

from jaxsurv import datasets, families, special, time_weights
from jaxsurv.data.data import Data
from jaxsurv.errors import AccuracyWarning, ConvergenceWarning, DataError, ModelError, TooLargeError
from jaxsurv.estimation.status import Status
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.derived import Derived
from jaxsurv.inference.fit import Fit, fit
from jaxsurv.inference.solve import Solution, log_likelihood, solve
from jaxsurv.models.cox import Cox
from jaxsurv.models.hazard import Hazard
from jaxsurv.models.regression import AcceleratedTime, ProportionalHazards
from jaxsurv.resampling.bootstrap import Bootstrap, bootstrap
from jaxsurv.resampling.jackknife import Jackknife, jackknife
from jaxsurv.resampling.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "AcceleratedTime",
    "AccuracyWarning",
    "Bootstrap",
    "ConvergenceWarning",
    "Cox",
    "Data",
    "DataError",
    "Derived",
    "Fit",
    "Grid",
    "Hazard",
    "Jackknife",
    "ModelError",
    "ProportionalHazards",
    "Solution",
    "Status",
    "TooLargeError",
    "bootstrap",
    "datasets",
    "families",
    "fit",
    "jackknife",
    "log_likelihood",
    "simulate",
    "solve",
    "special",
    "time_weights",
]
