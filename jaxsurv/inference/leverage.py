"""The sandwich for small samples: each unit's score adjusted for its leverage, and degrees of freedom.

A unit's leverages are the eigenvalues h of its share of the information, ∫ ψψᵗ dA. The fit shrinks its score by
√(1 − h), which is undone here. The degrees of freedom are Bell and McCaffrey's (2002). `Slopes` works in coordinates
where n J is the identity.
"""

from functools import cached_property

import numpy as np

from jaxsurv.data.rows import Rows
from jaxsurv.estimation.estimate import Estimate
from jaxsurv.forms.form import Form, Information
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.likelihoods.likelihood import score_changes
from jaxsurv.likelihoods.penalised import expanded_penalty
from jaxsurv.support.arrays import stretches, sum_by
from jaxsurv.support.linear_algebra import outer_sum
from jaxsurv.support.runtime import Floats, nodes_of

# Beyond this leverage a score says too little, and the model makes up for the rest: from ALL on, for all of it.
CAP, ALL = 0.75, 0.9
# So many numbers hold the units' matrices. Any further units have so little leverage that one term of a series does.
ROOM = 2**23
# A direction that has less than this share of the best-informed one's information has only rounding.
LEAST_INFORMATION = 1e-12
# In Cox's model, rows' scores depend on each other in strata up to this size. It takes so many strata to be units.
SMALL_STRATUM, FEWEST_STRATA = 12, 5


def matched_sets(form: Form, rows: Rows) -> np.ndarray | None:
    """For Cox's model in small strata: the set of each row, or -1 where its own unit will do. None without any set.

    Strata that share a cluster, as when a control is matched twice, are one set.
    """
    if rows.strata < FEWEST_STRATA or not nodes_of(form, CoxForm):
        return None
    units, stratum, live = rows.units, rows.subjects.stratum, np.flatnonzero(rows.live)
    unit = np.arange(len(stratum)) if units.cluster is None else units.cluster
    where, who = np.divmod(np.unique(stratum[live] * np.int64(len(unit)) + unit[live]), len(unit))
    sizes = np.bincount(where, units.weighty[who], rows.strata)
    small = (sizes > 1) & (sizes <= SMALL_STRATUM)
    if small.sum() < FEWEST_STRATA:
        return None
    from scipy.sparse import coo_array, csgraph

    where, who, size = where[small[where]], who[small[where]], len(unit) + rows.strata
    links = coo_array((np.ones(len(who)), (who, len(unit) + where)), (size, size))
    sets = np.where(np.isin(unit, who), csgraph.connected_components(links, directed=False)[1][unit], -1)
    # The last few strata of repeated events are small too, but they are of the same few people, and hold few rows.
    return sets if len(np.unique(sets[sets >= 0])) >= FEWEST_STRATA or small[stratum[live]].mean() > 0.5 else None


class Slopes:
    """Each independent unit's score, and its information along any direction."""

    def __init__(self, estimate: Estimate, root: Floats, matched: np.ndarray | None) -> None:
        """`root` maps the coordinates that are used here to the free ones."""
        self._estimate = estimate
        self._is_matched = matched is not None
        self.root = root

        rows = estimate.problem.rows
        units = rows.units
        alone = np.full(len(rows.live), units.cluster is None)
        label = np.arange(len(alone)) if units.cluster is None else units.cluster
        if matched is not None:
            alone = alone & (matched < 0)
            label = np.where(matched < 0, label, len(alone) + matched)
        self._live = np.flatnonzero(rows.live)
        self.labels, first, self._unit = np.unique(label[self._live], return_index=True, return_inverse=True)
        self._rows_are_units = np.array_equal(self._unit, np.arange(len(self._live)))
        self._factor = np.where(alone, units.weights, units.case_weights)[self._live]
        self.multiplicity = np.where(alone, units.counts, 1)[self._live[first]]
        people = rows.one_for_each_person[:, None]
        self.weights = self.totals(units.weights[:, None] * people)[:, 0] / self.totals(people)[:, 0]

        scores = self.totals(estimate.scores()) @ root
        self.scores = scores - self.multiplicity @ scores / self.multiplicity.sum()

    def totals(self, values: Floats) -> Floats:
        """Each unit's weighted totals of values that each row has."""
        weighted = values.take(self._live, axis=0).astype(float, copy=False)
        weighted *= self._factor[:, None]
        return weighted if self._rows_are_units else sum_by(weighted, self._unit, len(self.multiplicity))

    @cached_property
    def _information(self) -> Information:
        estimate = self._estimate
        problem = estimate.problem.with_pilot(estimate.x)
        if self._is_matched:
            # A matched set's information is known exactly: it is that of its own term of the partial likelihood.
            return score_changes(estimate.likelihood, estimate.x, problem.rows.units)
        return problem.form.information(estimate.x, problem.rows, estimate.grid, problem.weight)

    def along(self, direction: Floats) -> Floats:
        """Each unit's information times a direction. The products are in the free coordinates, to spare n p² steps."""
        length = np.linalg.norm(direction)
        products = self.totals(self._information(self.root @ direction / length))
        products *= length
        return products

    @cached_property
    def _of_penalty(self) -> Floats:
        """The information that belongs to no unit."""
        penalty = self._estimate.problem.penalty
        size = self.root.shape[1]
        if penalty is None:
            return np.zeros((size, size))
        sizes, axes = np.linalg.eigh(self.root.T @ expanded_penalty(penalty, self._estimate.x)[2] @ self.root)
        return (axes * sizes.clip(0)) @ axes.T

    def shares(self, direction: Floats) -> Floats:
        """Each unit's share of the information along a direction."""
        information = self.along(direction) @ (self.root @ direction)
        return information / (self.multiplicity @ information + direction @ self._of_penalty @ direction)

    def total(self) -> Floats:
        """The information of all the units and of any penalty. It is n J if log α is linear in the parameters."""
        total = np.array([self.multiplicity @ self.along(axis) for axis in np.eye(self.root.shape[1])]) @ self.root
        return (total + total.T) / 2 + self._of_penalty


class Leverage:
    """The corrected covariance `cov` in free coordinates, and its degrees of freedom."""

    def __init__(self, slopes: Slopes) -> None:
        count, p = slopes.scores.shape
        # From here on the total information is the identity, so that the units' shares of it add up to 1.
        sizes, axes = np.linalg.eigh(slopes.total())
        sizes = np.maximum(sizes, LEAST_INFORMATION * sizes.max())
        whitening = axes / np.sqrt(sizes)
        self._root = slopes.root @ (axes * np.sqrt(sizes))
        to_white = slopes.root @ whitening
        plain = slopes.scores @ whitening

        scores = plain.copy()
        self._exact = np.arange(count)
        if count * p * p > ROOM:
            traces = np.zeros(count)
            first_terms = np.zeros((count, len(to_white)))
            for k in range(p):
                column = slopes.along(whitening[:, k])
                traces += column @ to_white[:, k]
                first_terms += column * plain[:, k, None]
            scores += first_terms @ to_white / 2
            self._exact = np.argsort(-traces)[: max(ROOM // p**2, 32)]
        shares = np.stack([slopes.along(axis)[self._exact] @ to_white for axis in whitening.T], axis=1)
        h, axes = np.linalg.eigh((shares + shares.swapaxes(1, 2)) / 2)
        h = h.clip(0, 1)
        self._counts = slopes.multiplicity[self._exact]
        self._weights = slopes.weights[self._exact]

        def matrices(values: Floats) -> Floats:
            return (axes * values[:, None]) @ axes.swapaxes(1, 2)

        stretch = 1 / np.sqrt(1 - np.minimum(h, CAP))
        self._stretches, self._pulls = matrices(stretch), matrices(h * stretch)
        scores[self._exact] = np.einsum("ijk,ik->ij", self._stretches, plain[self._exact])
        self._variance, self._made_up = (
            np.tensordot(self._counts * self._weights, matrices(values), 1)
            for values in (h, h * ((h - CAP) / (ALL - CAP)).clip(0, 1))
        )
        self._units = slopes.multiplicity.sum()
        self._spread, weight = self._units - self._counts.sum(), slopes.multiplicity @ slopes.weights / self._units
        self._others = (np.eye(p) - np.tensordot(self._counts, shares, 1)) * weight * (self._spread > 0)
        self._variance += self._others
        self.shifts = scores @ self._root.T
        self.cov = self._root @ (outer_sum(scores, slopes.multiplicity) + self._made_up) @ self._root.T

    def _df(self, c: Floats) -> Floats:
        """Twice the squared mean over the variance of the estimated variances, if the scores are normal."""
        p, m, w = c.shape[1], self._counts, self._weights
        a, g = (np.moveaxis(matrices @ c.T, 2, 0) for matrices in (self._stretches, self._pulls))
        # The adjusted scores have the covariance diag(d) + U M Uᵗ.
        d, U = w * (a * g).sum(axis=2), np.concatenate([g, g * w[:, None]], axis=2)
        UM = U @ np.block([[self._variance, -np.eye(p)], [-np.eye(p), np.zeros((p, p))]])
        own, inner = (UM * U).sum(axis=2), UM.swapaxes(1, 2) @ (U * m[:, None])
        rest, known = ((c @ matrix * c).sum(axis=1) for matrix in (self._others, self._made_up))
        squares = (d * d + 2 * d * own) @ m + (inner * inner.swapaxes(1, 2)).sum(axis=(1, 2))
        return ((d + own) @ m + rest + known) ** 2 / (squares + 3 * rest**2 / max(self._spread, 1))

    def df(self, gradients: Floats) -> Floats:
        """The degrees of freedom for functions with these gradients."""
        c = gradients @ self._root
        c = c / abs(c).max(axis=1, keepdims=True, initial=1e-300)
        found = [self._df(c[part]) for part in stretches(len(c), self._pulls[..., 0].size // 64 + 1)]
        return np.nan_to_num(np.concatenate([[], *found]), nan=np.inf).clip(1, max(self._units - 1, 1))
