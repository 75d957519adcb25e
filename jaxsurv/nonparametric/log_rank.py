"""Comparing groups without a model: the log-rank test, and Gray's test for a competing risk."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsurv.data.data import Data
from jaxsurv.data.episodes import joined
from jaxsurv.data.labels import in_users_order
from jaxsurv.data.persons import first_rows
from jaxsurv.data.rows import Units
from jaxsurv.support.chi_squared import ChiSquared, quadratic_form
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.limits import check_memory
from jaxsurv.support.linear_algebra import outer_sum
from jaxsurv.support.runtime import Array, Floats, in_float64


def _groups(data: Data, groups: Any, rho: float) -> tuple[Array, Array]:
    if not isinstance(data, Data):
        raise DataError(f"Expected a Data, not {type(data).__name__}. Use Data(time, event).")
    codes, labels = in_users_order("groups", groups, len(data))
    if len(np.unique(codes[data.case_weights > 0])) < 2:
        raise DataError(f"There is one group only ({listed(labels[:1])}), so there is nothing to compare it with.")
    if not (isinstance(rho, numbers.Real) and np.isfinite(float(rho))):
        raise DataError(f"rho must be a finite number, such as 0 or 1, not {rho!r}.")
    check_memory(f"Comparing {len(labels):,} groups", 60 * len(labels) * (len(data) + len(labels)), "Use fewer.")
    return codes, labels


def _strata(data: Data) -> list[Array]:
    """The rows of each."""
    order = np.argsort(np.zeros(len(data)) if data.strata is None else data.strata, kind="stable")
    return np.split(order, [] if data.strata is None else np.flatnonzero(np.diff(data.strata[order])) + 1)


class _Tally:
    """The weights at risk in each group at each time of an event, as (times, groups), for some rows."""

    def __init__(self, data: Data, start: Floats, weights: Floats, own: Array, codes: Array, count: int) -> None:
        self._codes, self._count, self._weights = codes[own], count, weights[own]
        times = np.unique(data.time[own][data.event[own] & (self._weights > 0)])
        self.entered, self.left = (
            np.searchsorted(times, limit, side="right") for limit in (start[own], data.time[own])
        )
        self._size = len(times) + 1
        self.at_risk = np.cumsum((self._at(self.left, 1) - self._at(self.entered, 1))[::-1], axis=0)[::-1]

    def _at(self, place: Array, chosen: Array) -> Array:
        cells = place * self._count + self._codes
        return np.bincount(cells, self._weights * chosen, self._size * self._count).reshape(-1, self._count)[1:]

    def ending(self, chosen: Array) -> Floats:
        """The same for some of the rows that end in an event."""
        return self._at(self.left, chosen)


def _tallies(data: Data, codes: Array, count: int) -> Iterator[tuple[Array, _Tally]]:
    """The rows of each stratum that has events, with their tally."""
    start, weights = data.start, data.case_weights
    for own in _strata(data):
        if (data.event[own] * weights[own]).any():
            yield own, _Tally(data, start, weights, own, codes, count)


def _result(
    title: str, labels: Array, sizes: Floats, unit: float, observed: Floats, score: Floats, cov: Floats
) -> ChiSquared:
    # Beside the expected events, a variance that is only rounding is seen to be none.
    statistic, df = quadratic_form(score, cov, np.maximum(np.diag(cov), unit * (observed - score)), 1e-10)
    if not df:
        raise DataError(
            "No event happens while two of the groups are at risk in one stratum, so they cannot be compared."
        )
    return ChiSquared(
        title, statistic, df, {"group": labels, "n": sizes, "observed": observed, "expected": observed - score}
    )


@in_float64
def log_rank(data: Data, groups: Any, *, rho: float = 0) -> ChiSquared:
    """Test whether groups have the same survival within the data's strata, as R's `survdiff` does.

    With sampling weights or clusters the variance is robust.

    Args:
        groups: A label for each row.
        rho: Each event counts as the pooled survival just before it, to this power. 1 is Peto and Peto's test.
    """
    codes, labels = _groups(data, groups, rho)
    data.require_plain("The log-rank test")
    k, robust = len(labels), data.needs_robust_errors
    observed, score, cov, residuals = np.zeros(k), np.zeros(k), np.zeros((k, k)), np.zeros((len(data) * robust, k))
    for own, tally in _tallies(data, codes, k):
        events, Y = tally.ending(data.event[own]), tally.at_risk.sum(axis=1)
        d, shares = events.sum(axis=1), tally.at_risk / Y[:, None]
        weight = np.append(1, np.cumprod((1 - d / Y).clip(0)))[:-1] ** rho
        observed, score = observed + weight @ events, score + weight @ (events - d[:, None] * shares)
        spread = weight**2 * d * np.where(Y > 1, (Y - d) / (Y - 1), 0)
        cov += np.diag(spread @ shares) - outer_sum(shares, spread)
        if robust:
            member, terms = (
                np.eye(k)[codes[own]],
                np.pad(weight[:, None] * np.column_stack([shares, 1 + 0 * d]), ((1, 0), (0, 0))),
            )
            due = np.cumsum(terms * np.append(0, d / Y)[:, None], axis=0)
            net = data.event[own, None] * terms[tally.left] - due[tally.left] + due[tally.entered]
            residuals[own] = member * net[:, -1:] - net[:, :-1]
    if robust:
        weights, counts = (np.ones(len(data)) if column is None else column for column in (data.weights, data.counts))
        units = Units(weights, counts, data.cluster)
        cov = outer_sum(units.totals(residuals), units.multiplicity)
    title = "Log-rank test" + f", rho = {rho:g}" * bool(rho) + ", with a robust variance" * robust
    unit = 1.0 if data.weights is None else float(data.weights.mean())
    people = first_rows(data, None, codes) * (1 if data.counts is None else data.counts)
    return _result(title, labels, np.bincount(codes, people, k).round().astype(int), unit, observed, score, cov)


def _gray(Y: Floats, own: Floats, other: Floats, rho: float) -> tuple[Floats, Floats, Floats]:
    """One stratum's weighted events, scores and covariance, from (times, groups): (2.3) and (2.10) of Gray (1988)."""

    def before(values: Array, first: float) -> Floats:
        return np.concatenate([np.full((1, *values.shape[1:]), first), values[:-1]])

    alive, safe, d = Y > 0, np.maximum(Y, 1), own.sum(axis=1)
    S = np.cumprod(1 - (own + other) / safe, axis=0)
    h = np.where(alive, Y / before(S, 1), 0)
    total, adjusted = h.sum(axis=1), h * (1 - before(np.cumsum(before(S, 1) * own / safe, axis=0), 0))
    pooled = np.cumsum(d / total)
    weight, cov = (1 - before(pooled, 0)) ** rho, np.zeros((Y.shape[1],) * 2)
    score = weight @ (own - d[:, None] * adjusted / adjusted.sum(axis=1, keepdims=True))
    for k, (Sk, earlier) in enumerate(zip(S.T, before(S, 1).T, strict=True)):
        now = (weight * h[:, k])[:, None] * (np.eye(len(cov))[k] - h / total[:, None])
        steps = now * (d / total / (1 - before(pooled, 0)))[:, None]
        later, ratio = steps.sum(axis=0) - np.cumsum(steps, axis=0), np.where(Sk > 0, (1 - pooled) / Sk, 0)[:, None]
        ties = (
            np.where(d > 1, 1 - (d - 1) / (total * earlier - 1), 1),
            1 - (other[:, k] - 1) / np.maximum(Y[:, k] - 1, 1),
        )
        cov += outer_sum(
            now + (1 - ratio) * later, np.where(alive[:, k], ties[0] * earlier * d / total / safe[:, k], 0)
        )
        cov += outer_sum(ratio * later, ties[1] * other[:, k] * (earlier / safe[:, k]) ** 2)
    return weight @ own, score, cov


@in_float64
def gray_test(data: Data, groups: Any, cause: Any, *, rho: float = 0) -> ChiSquared:
    """Test whether groups have the same cumulative incidence of one cause, within the data's strata (Gray, 1988).

    Args:
        data: Competing risks, from `Data.from_causes`.
        groups: A label for each row.
        cause: The label of the cause.
        rho: Each event counts as one less the pooled incidence just before it, to this power.
    """
    codes, labels = _groups(data, groups, rho)
    if (whole := joined(data.without_covariates(), codes)) is not None:
        data, first = whole
        codes = codes[first]
    wanted = data.ends_in(cause)
    if (
        data.weights is not None
        or (data.entry is not None and data.entry.any())
        or len(data.cluster_labels if data.cluster_labels is not None else data) < len(data)
    ):
        raise DataError(
            "Gray's test is for independent rows from time 0, without sampling weights. Fit Cox() to "
            "data.subdistribution(cause), and use its wald()."
        )
    tallies = _tallies(data, codes, len(labels))
    found = [
        _gray(t.at_risk, t.ending(wanted[own]), t.ending(data.event[own] & ~wanted[own]), rho) for own, t in tallies
    ]
    sums = (np.sum(parts, axis=0) for parts in zip(*found, strict=True))
    return _result(f"Gray's test for {cause}", labels, np.bincount(codes, data.counts).astype(int), 1.0, *sums)
