"""The checks of `Data` for traced columns, which cannot raise."""

import jax
import jax.numpy as jnp

from jaxsurv.data.data import Data
from jaxsurv.data.persons import in_two_clusters
from jaxsurv.data.rows import straddles
from jaxsurv.data.times import TIE
from jaxsurv.support.programs import is_small
from jaxsurv.support.runtime import Array

# What each numeric column holds in place of values that are not valid. The outcomes are valid only together.
_OUTCOMES = {"time": 1, "event": 1, "entry": 0, "upper": 1, "truncation": 1}
_OTHERS = {"covariates": 0, "weights": 1, "counts": 1, "offset": 0, "background": 0}
_SIGNED = ("covariates", "offset")


def _columns(data: Data, names: dict[str, int]) -> dict[str, Array]:
    return {name: jnp.asarray(column, float) for name, column in data.given(*names).items()}


def _in_range(name: str, values: Array) -> Array:
    return jnp.isfinite(values) & ((name in _SIGNED) | (values >= 0))


def _agree(columns: dict[str, Array], horizon: Array | None, ordinal: bool) -> Array:
    time, event, entry = columns["time"], columns["event"], columns.get("entry", -1 if ordinal else 0)
    upper = columns.get("upper", time)
    valid = (entry <= time) & (time <= upper) & ((event == 0) | ((event == 1) & (entry < upper)))
    for name in ("time", "entry", "upper"):
        valid &= name not in columns or _in_range(name, columns[name])
    if (truncation := columns.get("truncation")) is not None:
        valid &= jnp.where((event == 1) & (upper == time), time <= truncation * (1 + TIE), time < truncation)
    if horizon is not None and "upper" in columns:
        valid &= ~straddles(time, upper, horizon)
    return valid.all()


def made_harmless(data: Data, horizon: Array | None, ordinal: bool) -> tuple[Data, Array]:
    """The data with constants for any invalid columns; and whether `fit` would accept them all.

    A column is replaced only for its own faults, so under a `vmap` over weights or covariates the times are still
    sorted only once. `ordinal` says that the model needs only their order.
    """
    outcomes, others = _columns(data, _OUTCOMES), _columns(data, _OTHERS)
    if not is_small(data.time):
        # XLA lays constant rows out while it compiles, which saves time on a few and takes seconds on many.
        outcomes, others = jax.tree.map(jax.lax.optimization_barrier, (outcomes, others))
    valid: dict[str, Array] = dict.fromkeys(outcomes, _agree(outcomes, horizon, ordinal))
    valid |= {name: _in_range(name, values).all() for name, values in others.items()}
    safe = {name: jnp.where(valid[name], v, (_OUTCOMES | _OTHERS)[name]) for name, v in (outcomes | others).items()}
    if data.id is not None and not data.cluster_is_id:
        valid["id"] = ~in_two_clusters(jnp.asarray(data.id), jnp.asarray(data.cluster)).any()
    return data.unchecked(**safe), jnp.stack([*valid.values()]).all()
