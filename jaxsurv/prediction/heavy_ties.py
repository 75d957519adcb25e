"""A warning for histories from Cox transitions, where their rule for ties does not suit the data."""

import numpy as np

from jaxsurv.data.episodes import at_risk
from jaxsurv.data.rows import Rows
from jaxsurv.data.times import TIE
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.prediction.chain import Chain
from jaxsurv.support.errors import AccuracyWarning, warn
from jaxsurv.support.runtime import Array, nodes_of

# A curve that ties move by less than this is well within its sampling error, unless there are thousands of events.
TOLERATED_SHARE = 0.01


def is_efron(chain: Chain) -> list[bool]:
    """Which transitions follow Efron's rule."""
    return [form.efron for form in nodes_of(chain.transitions, CoxForm)]


def _misplaced_share(rows: Rows, in_stratum: Array, in_state: Array, moves: Array, chain: Chain) -> float:
    """About what share an exponential of the tied jumps leaves in the wrong place: of all, or of the state at one time.

    Where d of Y move at once it keeps Y exp(−d/Y) and not Y − d. The part of that which a single move has too is left
    out: it is the usual difference between Breslow's curve and Kaplan-Meier.
    """
    in_state = in_state & in_stratum
    moves = moves & in_state & (rows.time > chain.given) & (rows.time <= chain.at.max() * (1 + TIE))
    if not moves.any():
        return 0.0
    times, place = np.unique(rows.time[moves], return_inverse=True)
    weights = rows.units.case_weights
    exposed, everyone = (
        at_risk(rows.start[own], rows.time[own], weights[own], times) for own in (in_state, in_stratum)
    )
    share = np.bincount(place, weights[moves]) / exposed
    movers = np.bincount(place, rows.units.counts[moves])
    excess = (np.expm1(-share) + share) * (1 - 1 / movers)
    # In a nearly empty state a large share is still less than one person.
    at_one_time = excess.max(where=excess * movers / share >= 1, initial=0)
    return float(max(exposed @ excess / everyone.max(), at_one_time))


def warn_of_heavy_ties(rows: Rows, chain: Chain, strata: Array) -> None:
    """Breslow's jumps are too small for a change of state, and Efron's too large for a count of events that recur."""
    efron = is_efron(chain)
    counts_recurrences = chain.quantity == "expected_events"
    changes, recurrences = [], []
    for move, (origin, to), own_rule in zip(chain.transitions, chain.moves, efron, strict=True):
        if origin == to and counts_recurrences and own_rule:
            recurrences.append(move)
        elif not all(efron) and (origin != to or chain.quantity == "cumulative_incidence"):
            changes.append(move)
    for moves, remedy in ((changes, "efron"), (recurrences, "breslow")):
        worst = 0.0
        for origin in {move.origin for move in moves}:
            in_state = rows.live if rows.origin is None else rows.live & (rows.origin == origin)
            destinations = [move.to for move in moves if move.origin == origin]
            moving = rows.event if rows.to is None else rows.event & np.isin(rows.to, destinations)
            for stratum in np.unique(strata):
                in_stratum = rows.live & (rows.subjects.stratum == stratum)
                worst = max(worst, _misplaced_share(rows, in_stratum, in_state, moving, chain))
        if worst > TOLERATED_SHARE:
            warn(
                f"So many moves are tied that this prediction misplaces about {worst:.0%} of the people. Use "
                f'Cox("{remedy}") in every transition.',
                AccuracyWarning,
            )
