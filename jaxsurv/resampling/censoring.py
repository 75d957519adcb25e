"""Where simulated censoring times come from: Ĝ, known times, or the user's own sampler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.risk_sets import RiskSets, censoring_shares
from jaxsurv.data.rows import Rows
from jaxsurv.forms.lifetimes import Atoms
from jaxsurv.resampling import random
from jaxsurv.support.arrays import pad
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, Floats, pytree
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.traced import Traced


@pytree
class Estimated:
    """From the Kaplan-Meier estimate Ĝ of each stratum."""

    atoms: Atoms

    def __call__(self, key: Array, rows: Array | slice) -> Array:
        return self.atoms(-jnp.log(random.uniform(key, len(self.atoms.begin))), rows)

    @property
    def latest(self) -> Floats:
        """The latest time that each row can get."""
        return self.atoms.otherwise


@pytree
class Known:
    """Each row's own time, which goes with it when covariates are resampled."""

    latest: Array

    def __call__(self, key: Array, rows: Array | slice) -> Array:
        return self.latest[rows]


@pytree
class Sampled:
    """From the user's function."""

    sampler: Traced
    latest: Array

    def __call__(self, key: Array, rows: Array | slice) -> Array:
        times = self.sampler(key)
        return jnp.minimum(jnp.pad(times, (0, len(self.latest) - len(times)), mode="edge"), self.latest)


Censoring = Estimated | Known | Sampled


def estimated(rows: Rows, beyond: Floats) -> Estimated:
    """Ĝ of these rows. Whoever outlasts all its atoms is censored at `beyond`."""
    sets = RiskSets.of(rows)
    shares, exhausted = censoring_shares(sets.counts(rows.units.case_weights))
    # No unit exponential from `random.uniform` exceeds 37.
    jumps = np.where(exhausted, 40.0, -np.log1p(-shares))
    atoms = Atoms.of(rows, sets, jumps, np.ones(len(rows.time)), beyond)
    last = np.maximum(atoms.stop - 1, 0)
    closed = (atoms.cumulative[atoms.stop] - atoms.cumulative[last] > 39) & (atoms.cumulative[last] >= atoms.begin)
    return Estimated(Atoms.of(rows, sets, jumps, atoms.pace, np.where(closed, atoms.times[last], beyond)))


def _traced_sampler(sampler: Callable[..., Any], n: int) -> Traced:
    what = "The censoring sampler"
    user_functions.check_signature(what, sampler, ("key", "n"))

    def draw(key: Array) -> Array:
        times = jnp.asarray(user_functions.call(what, lambda key: sampler(key, n), random.jax_key(key)), float)
        if times.shape != (n,):
            raise ModelError(f"{what} must return n = {n} times, but returns shape {times.shape}.")
        return times

    traced = Traced.of(draw, jax.ShapeDtypeStruct((), np.uint64))
    if not (np.asarray(traced(np.uint64(0))) >= 0).all():
        raise ModelError(f"{what} returns times that are negative or NaN.")
    return traced


def given(censoring: Any, repeats: Array, n: int, size: int, horizon: float) -> Censoring:
    """From a sampler, or from times for n rows, of which `repeats` are simulated. Padded to `size`."""
    if callable(censoring):
        return Sampled(_traced_sampler(censoring, len(repeats)), np.full(size, horizon))
    times = columns.up_to_infinity("censoring", censoring, n)[repeats]
    return Known(np.minimum(pad(times, size, times[0]), horizon))
