"""Built-in hazards. Each is an ordinary `Hazard` that takes its starting values from the data.

Parameters are named and scaled as in R's flexsurv.
"""

from jaxsurv.families.combined import mixture_cure, sum_of
from jaxsurv.families.cumulative_splines import royston_parmar
from jaxsurv.families.flexible import piecewise, spline
from jaxsurv.families.standard import (
    exponential,
    gamma,
    genf,
    gengamma,
    gompertz,
    gompertz_makeham,
    loglogistic,
    lognormal,
    weibull,
)

__all__ = [
    "exponential",
    "gamma",
    "genf",
    "gengamma",
    "gompertz",
    "gompertz_makeham",
    "loglogistic",
    "lognormal",
    "mixture_cure",
    "piecewise",
    "royston_parmar",
    "spline",
    "sum_of",
    "weibull",
]
