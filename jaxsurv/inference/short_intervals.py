"""Noticing that robust intervals are too short, without slowing the fits in which they cannot be."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.fitted import Fitted
from jaxsurv.support.arrays import stretches
from jaxsurv.support.derived import widening
from jaxsurv.support.errors import AccuracyWarning, listed, warn
from jaxsurv.support.runtime import Floats, in_float64

# A call that names no kind warns if the corrected interval is so many times as wide.
WARNED = 1.5
# From here on, a line under the table gives that interval.
SHOWN = 1.1
# Beyond this an estimate rests on a unit or two, and showing it warns too.
GROSS = 3.0
# For each, the share of one unit in a variance below which the correction cannot be so large.
_SHARES = {WARNED: 0.12, SHOWN: 0.02}
# And the same for its share of the information.
_LEVERAGES = {WARNED: 0.15, SHOWN: 0.04}
# Up to this n p², the correction itself is as quick as a closer look.
QUICK = 2**15
MOST_LOOKS = 16


def _suspects(fit: Fitted, gradients: Floats | None, share: float) -> np.ndarray:
    """Where one unit has such a share of the robust variance; or may hide it, as that is far below the model's."""
    parts, unit = fit.sandwich, fit.rows.units.mean_weight
    if gradients is None:
        robust, model, largest = parts.robust.diagonal(), parts.model.diagonal(), parts.largest
    else:
        robust, model = (delta_se(gradients, cov) ** 2 for cov in (parts.robust, parts.model))
        largest = abs(gradients) @ np.sqrt(parts.largest)
        doubtful, largest = np.flatnonzero(largest**2 > share * robust), 0 * largest
        for part in stretches(len(doubtful), len(parts.scores) // 256 + 1):
            largest[doubtful[part]] = ((parts.shifts @ gradients[doubtful[part]].T) ** 2).max(axis=0)
    return (largest > share * robust) | (robust < 0.65 * unit * model)


def may_be_short(fit: Fitted, gradients: Floats | None, factor: float) -> bool:
    """Whether the correction might widen by such a factor for functions with these gradients, or for a parameter."""
    if not (fit.has_errors and fit.free.any()):
        return False
    suspects, p = _suspects(fit, gradients, _SHARES[factor]), len(fit.x)
    if fit.matched is not None or not suspects.any() or fit.unit_count * p * p <= QUICK:
        return fit.matched is not None or bool(suspects.any())
    # One pass over the rows gives each unit's share of the information on one function. The worst are looked at.
    gradients = (np.eye(p) if gradients is None else gradients)[suspects]
    order = np.argsort(delta_se(gradients, fit.sandwich.robust) / delta_se(gradients, fit.sandwich.model))
    for direction in (
        gradients[np.unique(order[np.linspace(0, len(order) - 1, MOST_LOOKS).astype(int)])] @ fit.slopes.root
    ):
        if fit.slopes.shares(direction).max() > _LEVERAGES[factor]:
            return True
    return False


@in_float64
def widths(fit: Fitted, gradients: Floats | None, factor: float) -> Floats:
    """The corrected 95% intervals' widths over the robust ones', or 1 where they cannot reach the factor."""
    if not may_be_short(fit, gradients, factor):
        return np.ones(1)
    gradients = np.eye(len(fit.x)) if gradients is None else gradients
    robust, corrected = (delta_se(gradients, fit.free_cov(kind)) for kind in ("robust", "corrected"))
    found = corrected * widening(0.95, fit.df(gradients, "corrected")) / robust
    return np.where(fit.runs_away(gradients) | np.isnan(found), 1, found)


def warn_if_short(fit: Fitted, ratios: Floats, names: Sequence[Any]) -> None:
    """Given `widths`, and a name for each or one for all."""
    # Matched sets are short by a factor that more of them do not reduce.
    if (short := np.flatnonzero(ratios > (WARNED if fit.matched is None else SHOWN))).size:
        cause = "Few units carry the information on it."
        if fit.matched is not None:
            cause = "Rows in small strata are not independent units: pass the strata as cluster= too."
        which = listed(dict.fromkeys(names[j % len(names)] for j in short.tolist()))
        warn(
            f"The robust interval for {which} is too short: the "
            f'corrected one is up to {ratios.max():.2g} times as wide. {cause} Pass kind="corrected", or '
            'kind="robust" for the uncorrected formula.',
            AccuracyWarning,
        )


def checked_kind(fit: Fitted, kind: str | None, gradients: Floats | None = None, names: Sequence[Any] = ()) -> str:
    """The kind that was asked for; or the robust one, with a warning if that is badly short."""
    if kind is None:
        warn_if_short(fit, widths(fit, gradients, WARNED), names or fit.names)
    return "robust" if kind is None else kind


def shown_kind(fit: Fitted, kind: str | None) -> str:
    """For a table or a plot: the kind that was asked for; or the robust one, with a warning if that is useless."""
    if kind is None and (ratios := widths(fit, None, WARNED)).max() > GROSS:
        warn_if_short(fit, ratios, fit.names)
    return "robust" if kind is None else kind
