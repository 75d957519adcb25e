"""The checks of `Data` for traced columns, which cannot raise."""

import jax.numpy as jnp

from jaxsurv.data.data import Data
from jaxsurv.data.rows import straddles
from jaxsurv.data.times import TIE
from jaxsurv.support.runtime import Array

# What each numeric column holds in place of data that are not valid.
_HARMLESS = {"time": 1, "event": 1, "entry": 0, "covariates": 0, "weights": 1, "counts": 1, "offset": 0}
_HARMLESS |= {"upper": 1, "background": 0}
_SIGNED = ("covariates", "offset")


def _columns(data: Data) -> dict[str, Array]:
    return {name: jnp.asarray(getattr(data, name), float) for name in _HARMLESS if getattr(data, name) is not None}


def is_valid(data: Data, horizon: Array | None, ordinal: bool) -> Array:
    """Whether `fit` would accept these values on the host, for a model that is `ordinal` or needs the times."""
    columns = _columns(data)
    checks = [jnp.isfinite(values) & ((name in _SIGNED) | (values >= 0)) for name, values in columns.items()]
    time, event, entry = columns["time"], columns["event"], columns.get("entry", -1 if ordinal else 0)
    upper = columns.get("upper", time)
    checks.append((entry <= time) & (time <= upper) & ((event == 0) | ((event == 1) & (entry < upper))))
    if data.truncation is not None:
        exact = (event == 1) & (upper == time)
        checks.append(jnp.where(exact, time <= data.truncation * (1 + TIE), time < data.truncation))
    if horizon is not None and "upper" in columns:
        checks.append(~straddles(time, upper, horizon))
    return jnp.stack([check.all() for check in checks]).all()


def made_harmless(data: Data, valid: Array) -> Data:
    """The data if they are valid, and otherwise constants."""
    return data.unchecked(
        truncation=None if data.truncation is None else jnp.where(valid, jnp.asarray(data.truncation, float), 1),
        **{name: jnp.where(valid, values, _HARMLESS[name]) for name, values in _columns(data).items()},
    )
