"""The few hazard curves that stand for all rows when a grid is refined, as the host sees them."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxsurv.data.rows import Subjects
from jaxsurv.grid.grid import MOST_PANELS
from jaxsurv.grid.integrand import Integrand
from jaxsurv.likelihoods.coordinates import Hazards
from jaxsurv.likelihoods.weighting import Weight, unusable_weight
from jaxsurv.support import jets
from jaxsurv.support.arrays import in_chunks
from jaxsurv.support.linear_algebra import irregular
from jaxsurv.support.programs import Tuning, compiled
from jaxsurv.support.runtime import Array, Floats, namespace
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.user_functions import check_forward_mode

# Up to this many parameters, each entry of ψ is brought to a common scale before they are mixed.
MOST_SCALED = 32
# How many times make a call, for curves that are too heavy for the table.
CHUNK = 2048


class Curves(NamedTuple):
    """The subjects whose hazards stand for all rows, and the other fields of their `Integrand`."""

    subjects: Subjects
    first: Floats
    last: Floats
    lowest: float
    breaks: tuple[float, ...]
    events: Floats = np.zeros(0)
    most_panels: int = MOST_PANELS
    pooled: bool = False


def _along(hazards: Hazards, x: Array, subjects: Subjects, direction: Array, times: Array) -> Array:
    def log_hazard(step: Array) -> Array:
        found = hazards.log_hazard(x + step * direction, times[None], subjects)
        return namespace(found).broadcast_to(found, (len(subjects.stratum), len(times)))

    return jets.expansion(log_hazard, namespace(x).zeros(1), order=1)


_compiled_along = compiled(_along, lambda *arguments: Tuning.BRISK)


def _evaluate(hazards: Hazards, x: Floats, subjects: Subjects, direction: Floats, times: Floats) -> Floats:
    if hazards.baselines.is_light(2 * CHUNK * min(len(subjects.stratum), 16)):
        return _along(hazards, x, subjects, direction, times)
    found = [_compiled_along(hazards, x, subjects, direction, chunk) for chunk in in_chunks(times, CHUNK, times[0])]
    return np.concatenate(found, axis=-1)[..., : len(times)]


def integrand_of(hazards: Hazards, x: Floats, curves: Curves, direction: Floats | None = None) -> Integrand:
    """These curves at x, with the slope of log α in a direction."""
    check_forward_mode(hazards.baselines.functions.program)
    evaluate = functools.partial(_evaluate, hazards, x, curves.subjects, 0 * x if direction is None else direction)
    # The library's own hazards hide no jumps, and their spikes are wide.
    thinning = 8 if hazards.baselines.trusted else 1
    return Integrand(evaluate, *curves[1:4], curves.events, curves.breaks, curves.most_panels, thinning, curves.pooled)


def _mixture(size: int) -> Floats:
    return irregular(size) * 0.3 + 0.7 * (-1) ** np.arange(1, size + 1)


def mixed_direction(parameters: Parameters, sizes: Floats) -> Floats:
    """A change of x that involves every parameter, and moves log α by about 0.1, given the sizes of ψ."""
    # A parameter that has all but reached its bound has a ψ of pure rounding, which must not be magnified.
    sizes = np.where(parameters.is_bounded, np.maximum(sizes, 0.01), sizes)
    return np.where(sizes > 1e-100, 0.1 * _mixture(len(sizes)) / sizes, 0)


def sizes_of_psi(hazards: Hazards, x: Floats, curves: Curves) -> Floats:
    """The largest size of each entry on these curves, and infinity for a coefficient."""
    index, mixture, sizes = hazards.baselines.index, _mixture(len(x)), np.full(len(x), np.inf)
    times = np.linspace(curves.lowest, curves.last.max(), 257 if hazards.baselines.trusted else CHUNK + 1)[1:]
    needed = (times > curves.first[:, None]) & (times <= curves.last[:, None])
    for group in list(index.T) if index.shape[1] <= MOST_SCALED else [index.ravel()]:
        direction = np.where(np.isin(np.arange(len(x)), group), mixture, 0)
        change = abs(_evaluate(hazards, x, curves.subjects, direction, times)[1])
        sizes[group] = change.max(where=needed & np.isfinite(change), initial=0)
    return sizes


_smooth = compiled(Weight.smooth)


def times_weight(integrand: Integrand, weight: Weight) -> Integrand:
    """The curves times the smooth part of a time weight."""
    # Breaks travel with the curves. In the program they would make each new window compile again.
    weight = dataclasses.replace(weight, breaks=None)

    def evaluate(times: Floats) -> Floats:
        values, needed = integrand.evaluate(times), integrand.within(times).any(axis=0) & (times >= integrand.lowest)
        factor = np.concatenate([_smooth(weight, chunk) for chunk in in_chunks(times, CHUNK, times[0])])[: len(times)]
        if (unusable := needed & ~(np.isfinite(factor) & (factor >= 0))).any():
            raise unusable_weight(times[unusable].min())
        return np.stack([np.where(factor == 0, -np.inf, values[0] + np.log(factor)), values[1]])

    return dataclasses.replace(integrand, evaluate=evaluate, thinning=1)
