"""Making a parametric `Forecast` on the host: following the curves far enough, on panels that are fine enough."""

import dataclasses

import jax
import numpy as np

from jaxsurv.forms.cumulative_hazards import Resolver
from jaxsurv.forms.form import Form
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.grid.refine import split_until_fine
from jaxsurv.prediction.basis import quick_if_little
from jaxsurv.prediction.forecast import Forecast
from jaxsurv.prediction.marginal import Scale, lives_for
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import pad, power_above, power_below
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Floats

# With this cumulative hazard, too few are left to matter to a quantile or a mean.
EXTINCT = 40.0
# With this one, survival is 0 in floating point.
UNDERFLOW = 750.0
MOST_AREA_PANELS = 1024


def block_size(form: ParametricForm, quantity: str, times: int) -> int:
    """How many people's curves stay in cache together."""
    size = 32 if quantity in ("rmst", "mean") else 2**16 // times if form.shares_curves else 128
    return power_below(min(size, 2**16 // times))


def resolver_up_to(
    form: ParametricForm, x: Floats, people: People, times: Floats, followed: float, margin: float, from_zero: bool
) -> tuple[Resolver, bool]:
    """Curves that hold these times; and whether they had to stop where the hazard overflows.

    `followed` is the end of the data, up to which the hazard is known to be usable.
    """
    positive = np.concatenate([times[times > 0], people.given[people.given > 0]])
    lowest, highest = (positive.min(), positive.max()) if len(positive) else (followed, followed)

    def up_to(end: float) -> Resolver:
        ends = np.maximum(end, people.given * (1 + 1e-6))
        return Resolver(form, x, people.subjects, people.given * (not from_zero), ends, min(lowest, end), margin)

    try:
        return up_to(highest), False
    except ModelError:
        if highest <= followed:
            raise
        resolver = up_to(followed)
        resolver.reach(np.full(len(people.given), 1e250), highest)
        if resolver.obstacle is not None or (resolver.gains() < UNDERFLOW).any():
            raise
        return resolver, True


def _follow_to_the_end(resolver: Resolver, scale: Scale, begin: Floats) -> None:
    """Until survival times time is negligible, which a heavy tail puts off again with each step."""
    first, before = resolver.last.copy(), 0 * resolver.last
    ceiling = first.max() / np.min(resolver.speed) * np.exp(120)
    while (resolver.last > before).any():
        before = resolver.last
        targets = begin + EXTINCT + np.log(resolver.last[resolver.curve] / first[resolver.curve])
        if not resolver.reach(scale.plain(targets), ceiling).any():
            return


_area_errors = eagerly_if(lambda forecast, x: forecast.is_light(8), quick_if_little)(Forecast.area_errors)


def _with_area_panels(forecast: Forecast, x: Floats, resolver: Resolver) -> Forecast:
    """The hazard's panels, split until they resolve everyone's survival too."""
    assert resolver.grid is not None
    highest, from_zero = resolver.last.max(), resolver.grid.from_zero
    lowest = resolver.lowest * np.exp(-12) if from_zero else resolver.grid.edges[0]
    even = np.geomspace(lowest, highest, int(np.log(highest / lowest) / 3) + 2)
    edges = np.union1d(resolver.grid.edges[resolver.grid.edges > lowest], even[:-1])

    def on(edges: Floats) -> Forecast:
        padded = pad(edges, max(power_above(len(edges) - 1), 32) + 1, edges[-1])
        return dataclasses.replace(forecast, lives=dataclasses.replace(forecast.lives, edges=padded))  # type: ignore[type-var]

    return on(split_until_fine(lambda edges: _area_errors(on(edges), x), edges, MOST_AREA_PANELS, floor=1e-280))


def smooth_forecast(
    whole: Form, people: People, quantity: str, at: Floats, pooled: bool, followed: float, x: Floats, margin: float
) -> Forecast:
    """A forecast that is accurate at x. With a `margin` above 1 it also serves most values nearby."""
    form = whole.conditional
    assert isinstance(form, ParametricForm)
    blocks = jax.tree.map(np.ascontiguousarray, people.in_blocks(block_size(form, quantity, len(at))))
    if not form.shares_curves:
        # Each person has a curve, so the padding needs curves too, or every new count would compile again.
        people = people.some(blocks.place.ravel())
    lives_of, scale, own = lives_for(whole), Scale(whole, x, people), x[: len(form.parameters.names)]
    if quantity == "hazard" and not pooled and scale.law is None:
        return Forecast(lives_of(None), blocks, at, quantity, pooled)
    open_ended = quantity in ("quantile", "mean")
    times = np.array([followed]) if open_ended else at
    resolver, overflows = resolver_up_to(form, own, people, times, followed, margin, from_zero=scale.law is not None)
    if open_ended:
        begin = scale.predicted(resolver.gains()) * (people.given > 0)
        if quantity == "mean":
            _follow_to_the_end(resolver, scale, begin)
        else:
            resolver.reach(scale.plain(begin + (EXTINCT if pooled else 0) + at.max() * margin**3))
        short = scale.predicted(resolver.gains()) < begin + (EXTINCT if quantity == "mean" else at.max())
        if resolver.obstacle is not None and short.any():
            raise resolver.refusal(resolver.obstacle, own)
    as_one = pooled and quantity == "rmst" and form.is_proportional and not (overflows or np.ptp(people.given))
    forecast = Forecast(lives_of(resolver.profiles, None, overflows, open_ended), blocks, at, quantity, pooled, as_one)
    return _with_area_panels(forecast, x, resolver) if quantity in ("rmst", "mean") else forecast
