"""Survival analysis on JAX: write a hazard, get a fit, model-robust errors and a fast bootstrap."""

from jaxsurv import datasets, families, plot, special, time_weights
from jaxsurv.data.data import Data
from jaxsurv.estimation.status import Status
from jaxsurv.fitting.fit import Fit, fit
from jaxsurv.fitting.local_fit import LocalFit, fits_by_interval, local_fit
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.least_false import LeastFalse, least_false
from jaxsurv.inference.solve import Solution, log_likelihood, solve
from jaxsurv.models.frailty import Frailty
from jaxsurv.models.hazard import Hazard
from jaxsurv.models.linked import Regression
from jaxsurv.models.multistate import MultiState
from jaxsurv.models.regression import AcceleratedTime, Cox, ProportionalHazards
from jaxsurv.nonparametric.aalen_johansen import aalen_johansen
from jaxsurv.nonparametric.jumps import nelson_aalen, smoothed_hazard
from jaxsurv.nonparametric.kaplan_meier import kaplan_meier
from jaxsurv.nonparametric.log_rank import gray_test, log_rank
from jaxsurv.nonparametric.scores import brier_score, concordance, integrated_brier_score
from jaxsurv.prediction.pure import predict, sample
from jaxsurv.report.compare import compare
from jaxsurv.report.likelihood_ratio import likelihood_ratio
from jaxsurv.report.saving import load, save
from jaxsurv.resampling.bootstrap import Bootstrap, bootstrap
from jaxsurv.resampling.jackknife import Jackknife, jackknife
from jaxsurv.resampling.posterior import Posterior, posterior
from jaxsurv.resampling.simulate import simulate
from jaxsurv.support.chi_squared import ChiSquared
from jaxsurv.support.derived import Derived
from jaxsurv.support.errors import AccuracyWarning, ConvergenceWarning, DataError, ModelError, TooLargeError

__version__ = "0.1.0"

__all__ = [
    "AcceleratedTime",
    "AccuracyWarning",
    "Bootstrap",
    "ChiSquared",
    "ConvergenceWarning",
    "Cox",
    "Data",
    "DataError",
    "Derived",
    "Fit",
    "Frailty",
    "Grid",
    "Hazard",
    "Jackknife",
    "LeastFalse",
    "LocalFit",
    "ModelError",
    "MultiState",
    "Posterior",
    "ProportionalHazards",
    "Regression",
    "Solution",
    "Status",
    "TooLargeError",
    "aalen_johansen",
    "bootstrap",
    "brier_score",
    "compare",
    "concordance",
    "datasets",
    "families",
    "fit",
    "fits_by_interval",
    "gray_test",
    "integrated_brier_score",
    "jackknife",
    "kaplan_meier",
    "least_false",
    "likelihood_ratio",
    "load",
    "local_fit",
    "log_likelihood",
    "log_rank",
    "nelson_aalen",
    "plot",
    "posterior",
    "predict",
    "sample",
    "save",
    "simulate",
    "smoothed_hazard",
    "solve",
    "special",
    "time_weights",
]
