"""Which of several fits to keep, and what to say of the others."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxsurv.estimation.estimate import Estimate, OtherEnd
from jaxsurv.estimation.status import Status
from jaxsurv.support.errors import listed
from jaxsurv.support.runtime import Floats

# Log-likelihoods closer than this, per unit weight, are those of one maximum. Kinks make many that are close.
SAME_HEIGHT = 1e-4
SAME_AMONG_KINKS = 0.05
# Half of the 95% point of χ² on one degree of freedom: a maximum that is no lower fits the data about as well.
RIVAL = 1.92
MOST_TOLD = 3


def margin(estimate: Estimate) -> float:
    """By how much another log-likelihood must differ from its own to count."""
    problem = estimate.problem
    same = (SAME_AMONG_KINKS if problem.has_bends else SAME_HEIGHT) * problem.rows.units.mean_weight
    return max(same, problem.tolerance * abs(estimate.loglik)) if np.isfinite(estimate.loglik) else same


def _replaces(challenger: Estimate, holder: Estimate) -> bool:
    """A maximum beats a search that found none, and otherwise the higher wins.

    A maximum at a bound counts as one. A likelihood that levels off at infinity is not given up for a lower maximum,
    but neither is a maximum given up for it, as a spike at one event can raise many a likelihood at will.
    """
    is_higher = challenger.loglik > holder.loglik + SAME_HEIGHT * holder.problem.rows.units.mean_weight
    levels_off = challenger.held is not None
    if challenger.status == Status.UNIDENTIFIED and holder.status != Status.UNIDENTIFIED:
        return False  # It has come so far out that the likelihood is flat, and can no longer say which way it came.
    if holder.status == Status.CONVERGED:
        return is_higher and (
            challenger.status == Status.CONVERGED or (challenger.status == Status.AT_BOUND and levels_off)
        )
    if holder.held is not None:
        return is_higher and (challenger.status == Status.CONVERGED or levels_off)
    return challenger.status == Status.CONVERGED or (challenger.status == Status.AT_BOUND and levels_off) or is_higher


def end_of(estimate: Estimate) -> OtherEnd:
    """What is remembered of a fit that is not kept."""
    where = estimate.problem.form.parameters.describe(estimate.x)
    return OtherEnd(estimate.loglik, where, estimate.status == Status.CONVERGED, estimate.held is not None)


def with_others(estimate: Estimate, ends: Iterable[OtherEnd]) -> Estimate:
    """The estimate, with those ends that are worth a word: other maxima, and anything higher."""
    kept: list[OtherEnd] = []
    heights = [estimate.loglik]
    for end in sorted([*estimate.others, *ends], key=lambda end: -end.loglik):
        is_new = all(abs(end.loglik - height) > margin(estimate) for height in heights)
        if is_new and (end.is_maximum or (end.loglik > estimate.loglik and not kept)):
            kept.append(end)
            heights.append(end.loglik)
    return dataclasses.replace(estimate, others=tuple(kept))


def better(holder: Estimate, challenger: Estimate) -> Estimate:
    """The one to keep, with a record of the other."""
    winner, loser = (challenger, holder) if _replaces(challenger, holder) else (holder, challenger)
    return with_others(winner, [end_of(loser), *loser.others])


def is_outdone(estimate: Estimate) -> bool:
    """Whether the likelihood levels off above the estimate's on the way to infinity, where a simpler model lies."""
    return any(end.levels_off and end.loglik > estimate.loglik for end in estimate.others)


def told(estimate: Estimate) -> Estimate:
    """With the other ends in its message."""
    sentences = [estimate.message]
    for end in estimate.others[:MOST_TOLD]:
        place = f" at {end.where}" if end.where else ""
        if end.is_maximum:
            sentences.append(f"Another start led to a lesser maximum, {end.loglik:.3f}{place}.")
        else:
            sentences.append(f"Another start led to no maximum, but higher: to {end.loglik:.3f}{place}.")
    if lower := [f"{end.loglik:.3f}" for end in estimate.others[MOST_TOLD:]]:
        sentences.append(f"Yet other maxima have {listed(lower)}.")
    unit = estimate.problem.rows.units.mean_weight
    if any(end.is_maximum and end.loglik > estimate.loglik - RIVAL * unit for end in estimate.others):
        sentences.append("The data hardly choose between the maxima, so the parameters' intervals may be too short.")
    return dataclasses.replace(estimate, message=" ".join(sentences))


def higher_elsewhere(finder: str, estimate: Estimate, loglik: float, x: Floats) -> str:
    """The warning for a later search that has met a higher likelihood than the fit's."""
    return (
        f"{finder} met a log-likelihood of {loglik:.3f}, higher than the fit's {estimate.loglik:.3f}, at "
        f"{estimate.problem.form.parameters.describe(x)}. So the fit is only a local maximum, and its intervals "
        "are not to be trusted. Fit again with those values in starts=."
    )
