"""The nonparametric parts of schemes 3 and 4: a step baseline, and a smoothed relative risk."""

import numpy as np

from jaxsurv.data.risk_sets import RiskSets
from jaxsurv.data.rows import Rows
from jaxsurv.models.lifetimes import Atoms
from jaxsurv.runtime import Floats

MOST_CENTRES = 2000
# Where few events are near, the smoothed risk falls back on the fitted one, as if so many more had agreed with it.
PRIOR_EVENTS = 0.5


def _breslow(rows: Rows, sets: RiskSets, risks: Floats) -> Floats:
    weights = rows.units.case_weights
    events = sets.counts(weights).events
    return np.divide(events, sets.counts(weights * risks).at_risk, out=np.zeros(len(events)), where=events > 0)


def step_lifetimes(rows: Rows, risks: Floats) -> Atoms:
    """Survival Π (1 − dÂ)^risk, with 1 − dÂ = exp(−Breslow's increment), which keeps dÂ below 1."""
    sets = RiskSets.of(rows)
    return Atoms.of(rows, sets, _breslow(rows, sets, risks), risks, np.full(len(risks), np.inf))


def smoothed_risks(rows: Rows, risks: Floats, bandwidth: float | None) -> Floats:
    """The fitted risks, times a Gaussian-kernel average of observed over expected events among like covariates."""
    sets, live = RiskSets.of(rows), np.flatnonzero(rows.live)
    ordering, weights = sets.ordering, rows.units.case_weights / rows.units.mean_weight
    cumulative = ordering.from_start(_breslow(rows, sets, risks))[sets.ordering.closing]
    expected = risks * np.bincount(ordering.row, cumulative * ordering.sign, len(risks))
    z = rows.subjects.z - rows.subjects.z[live].mean(axis=0)
    scott = len(live) ** (-1 / (z.shape[1] + 4))
    z = z / (z[live].std(axis=0) * (scott if bandwidth is None else bandwidth))

    # With many rows, each hands its events to the nearest of a few, which keeps the work linear.
    centres = z[live[:: len(live) // MOST_CENTRES + 1]]
    blocks = np.array_split(z, len(z) // 512 + 1)

    def distances(block: Floats) -> Floats:
        return (block**2).sum(axis=1)[:, None] - 2 * block @ centres.T + (centres**2).sum(axis=1)

    nearest = np.concatenate([distances(block).argmin(axis=1) for block in blocks])
    totals = np.column_stack([np.bincount(nearest, weights * v, len(centres)) for v in (rows.event, expected)])
    near = np.concatenate([np.exp(-distances(block) / 2) @ totals for block in blocks]) + PRIOR_EVENTS
    return risks * near[:, 0] / near[:, 1]
