"""The nonparametric parts of schemes 3 and 4: a step baseline, and a smoothed relative risk."""

import numpy as np

from jaxsurv.data.risk_sets import RiskSets
from jaxsurv.data.rows import Rows
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.estimation.maximise import maximise
from jaxsurv.estimation.problem import Problem
from jaxsurv.estimation.status import Status
from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.lifetimes import Atoms
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.support.runtime import Floats
from jaxsurv.tracing.parameters import Parameters

MOST_CENTRES = 2000
# Where few events are near, the smoothed risk falls back on the fitted one, as if so many more had agreed with it.
PRIOR_EVENTS = 0.5


def _breslow(rows: Rows, sets: RiskSets, risks: Floats) -> Floats:
    weights = rows.units.case_weights
    events = sets.counts(weights).events
    return np.divide(events, sets.counts(weights * risks).at_risk, out=np.zeros(len(events)), where=events > 0)


def _kalbfleisch_prentice(rows: Rows, sets: RiskSets, risks: Floats) -> Floats:
    """The jumps h with Σ r / (exp(h r) − 1) over those who die equal to Σ r over those who do not."""
    ordering, weights = sets.ordering, rows.units.case_weights
    counts, dying = sets.counts(weights * risks), ordering.is_event & (weights[ordering.row] > 0)
    ends, group = np.unique(ordering.closing[dying], return_inverse=True)
    risk, weight, left = (
        risks[ordering.row[dying]],
        weights[ordering.row[dying]],
        (counts.at_risk - counts.events)[ends],
    )
    nobody_left = left <= counts.floor[ends]
    high = np.log(np.bincount(group, weight) / np.where(nobody_left, 1, left))
    low = high - 64
    for _ in range(48):
        middle = (low + high) / 2
        short = np.bincount(group, weight * risk / np.expm1(np.exp(middle)[group] * risk)) > left
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    jumps = np.zeros(len(ordering.row))
    # No unit exponential from `random.uniform` exceeds 37. A larger jump would cost later strata their digits.
    jumps[ends] = np.where(nobody_left, 40 / max(risks[rows.live].min(), 1e-4), np.exp(high))
    return jumps


def step_lifetimes(rows: Rows, risks: Floats, law: int) -> Atoms:
    """Survival Π (1 − dÂ)^risk, which is Kaplan-Meier where all risks are equal. Law 1 loses tied events."""
    sets = RiskSets.of(rows)
    jumps = (_breslow if law == 1 else _kalbfleisch_prentice)(rows, sets, risks)
    return Atoms.of(rows, sets, jumps, risks, np.full(len(risks), np.inf))


def relative_risks(estimate: Estimate, rows: Rows, law: int) -> Floats:
    """Those of Cox's fit to the same rows, since a wrong parametric baseline distorts β too."""
    problem = estimate.problem
    form, x = problem.form, estimate.x
    if (
        law > 1
        and needs_grid(form)
        and form.effects
        and problem.penalty is None
        and not problem.is_fixed[form.is_effect].any()
    ):
        cox = CoxForm(x[None, form.is_effect], Parameters.like(x[form.is_effect]), form.effects, efron=True)
        if (found := maximise(Problem(cox, problem.rows), cox.starts[0])).status == Status.CONVERGED:
            form, x = cox, found.x
    eta = form.eta(x, rows.subjects)
    return np.exp(eta - rows.mean(eta))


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
