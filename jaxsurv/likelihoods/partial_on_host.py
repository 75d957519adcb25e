"""Theorem 6.2's formulas for a `Partial` likelihood, in NumPy, so that a Cox fit compiles nothing.

The tests hold them equal to the derivatives of `Partial.value`. Arrays have the ends along their last axis.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsurv.likelihoods.likelihood import Local
from jaxsurv.support.arrays import stretches, sum_by
from jaxsurv.support.running_sums import running_sum
from jaxsurv.support.runtime import Array, Floats

if TYPE_CHECKING:
    from jaxsurv.likelihoods.partial import Partial, Totals


class _Efron(NamedTuple):
    """Efron's rule in the groups of tied events: it takes the share f of the dying out of a risk set of 1."""

    members: Array
    slot: Array
    closings: Array
    dying_z: Floats  # their share of the risk set, times their covariates
    log: Floats  # the mean of log(left), where left = 1 − f × dying
    first: Floats  # the means of (1, f) / left
    second: Floats  # the means of (1, f, f²) / left²


class _Point(NamedTuple):
    """The risk sets at one x. What belongs to a group stands at its closing end."""

    risks: Floats  # exp(η)
    at_risk: Floats
    means: Floats  # of z over the risk set
    jumps: Floats  # of the cumulative hazard
    expected: Floats  # each end's part of its row's cumulative hazard
    efron: _Efron | None


def _efron(partial: "Partial", totals: "Totals", weighted: Floats, at_risk: Floats) -> _Efron | None:
    ties = partial.ties
    if ties is None or totals.deaths is None:
        return None
    real, groups = ties.slot < len(ties.closings), np.flatnonzero(totals.deaths > 1)
    real[real] = totals.deaths[ties.slot[real]] > 1
    members, slot, closings = ties.members[real], np.searchsorted(groups, ties.slot[real]), ties.closings[groups]
    shares = weighted[members] / at_risk[closings][slot]
    dying, dying_z = sum_by(shares, slot, len(groups)), sum_by((partial.z[:, members] * shares).T, slot, len(groups)).T
    deaths = totals.deaths[groups].astype(int)
    group = np.repeat(np.arange(len(groups)), deaths)
    f = (np.arange(len(group)) - (np.cumsum(deaths) - deaths)[group]) / deaths[group]
    left = 1 - f * dying[group]
    terms = [np.log(left), 1 / left, f / left, left**-2, f / left**2, (f / left) ** 2]
    means = np.array([sum_by(term, group, len(groups)) for term in terms]) / deaths
    return _Efron(members, slot, closings, dying_z, means[0], means[1:3], means[3:])


def _at(partial: "Partial", totals: "Totals", x: Floats) -> _Point:
    ordering = partial.ordering
    risks = np.exp(np.where(ordering.sign == 0, 0, partial.eta(x)))
    weighted = risks * totals.weights * ordering.sign
    at_risk = np.where(totals.events > 0, running_sum(weighted, ordering.stratum), np.inf)
    means = np.empty_like(partial.z)
    for mean, z in zip(means, partial.z, strict=True):
        np.divide(running_sum(np.multiply(z, weighted, out=mean), ordering.stratum), at_risk, out=mean)
    jumps, efron = totals.events / at_risk, _efron(partial, totals, weighted, at_risk)
    if efron is not None:
        own = jumps[efron.closings] * efron.first[1]
        jumps[efron.closings] *= efron.first[0]
    expected = ordering.from_start(jumps) * ordering.sign
    if efron is not None:
        expected[efron.members] -= own[efron.slot]
    return _Point(risks, at_risk, means, jumps, expected * risks, efron)


def local(partial: "Partial", totals: "Totals", x: Floats) -> Local:
    """The value, the gradient, minus the Hessian and the rounding error."""
    point, events = _at(partial, totals, x), totals.events
    scored, exposure = events > 0, point.expected * totals.weights
    value = totals.z @ x + totals.offset - events[scored] @ np.log(point.at_risk[scored])
    curvature = np.zeros((len(x), len(x)))
    for part in stretches(len(events)):
        z, means = partial.z[:, part], point.means[:, part]
        curvature += (z * exposure[part]) @ z.T - (means * events[part]) @ means.T
    if (efron := point.efron) is not None:
        weight, means = events[efron.closings], point.means[:, efron.closings]
        value -= weight @ efron.log
        plain, mixed, own = efron.second * weight
        cross = (means * mixed) @ efron.dying_z.T
        curvature -= (means * (plain - weight)) @ means.T - cross - cross.T + (efron.dying_z * own) @ efron.dying_z.T
    error = partial.rounding(point.risks * totals.weights, point.at_risk, totals)
    return Local(np.float64(value), totals.z - partial.z @ exposure, (curvature + curvature.T) / 2, error)


def scores(partial: "Partial", totals: "Totals", x: Floats, rows: int) -> Floats:
    """The L̂_i, as (rows, parameters)."""
    point, ordering = _at(partial, totals, x), partial.ordering
    efron, risks, residual = point.efron, point.risks * ordering.sign, ordering.is_event - point.expected
    result, places = np.empty((len(x), rows)), ordering.row.astype(np.intp)
    for j, (z, means) in enumerate(zip(partial.z, point.means, strict=True)):
        pulls = means * point.jumps
        if efron is not None:
            mean, dying, jumps = means[efron.closings], efron.dying_z[j], point.jumps[efron.closings] / efron.first[0]
            pulls[efron.closings], own = jumps * (mean * efron.second[:2] - dying * efron.second[1:])
            means[efron.closings] = mean * efron.first[0] - dying * efron.first[1]
        values = z * residual + ordering.from_start(pulls) * risks - means[ordering.closing] * ordering.is_event
        if efron is not None:
            values[efron.members] -= own[efron.slot] * risks[efron.members]
        result[j] = sum_by(values, places, rows)
    return result.T
