"""Plots, with matplotlib: `pip install "jaxsurv[plot]"`. Each takes an Axes as `ax`, or makes one, and returns it."""

from jaxsurv.report.check_plots import calibration, schoenfeld
from jaxsurv.report.curve_plots import cumulative_hazard, hazard, occupation, survival
from jaxsurv.report.parameter_plots import bootstrap, ellipse, forest, influence

__all__ = [
    "bootstrap",
    "calibration",
    "cumulative_hazard",
    "ellipse",
    "forest",
    "hazard",
    "influence",
    "occupation",
    "schoenfeld",
    "survival",
]
