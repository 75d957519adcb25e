"""Survival analysis on JAX: write a hazard, get a fit, model-robust errors and a fast bootstrap."""

from jaxsurv import datasets
from jaxsurv.data.data import Data
from jaxsurv.errors import AccuracyWarning, ConvergenceWarning, DataError, ModelError
from jaxsurv.estimation.status import Status
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.derived import Derived
from jaxsurv.inference.fit import Fit, fit
from jaxsurv.models.hazard import Hazard
from jaxsurv.resampling.bootstrap import Bootstrap, bootstrap

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Bootstrap",
    "ConvergenceWarning",
    "Data",
    "DataError",
    "Derived",
    "Fit",
    "Grid",
    "Hazard",
    "ModelError",
    "Status",
    "bootstrap",
    "datasets",
    "fit",
]
