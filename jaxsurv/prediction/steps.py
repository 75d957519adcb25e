"""The baseline of a Cox fit, and its curves: step functions of β and of that baseline at a few times."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Units
from jaxsurv.data.times import TIE
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.inference.delta_method import delta_se
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.joint import Term
from jaxsurv.likelihoods.likelihood import Likelihood
from jaxsurv.likelihoods.partial import Partial
from jaxsurv.likelihoods.partial_on_host import risk_sums
from jaxsurv.prediction.basis import Basis
from jaxsurv.prediction.subject_blocks import Block, Lives, People, pool_proportional
from jaxsurv.support.arrays import capacity, count_below, pad, stretches, sum_by, take
from jaxsurv.support.derived import log_limits
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, Floats, PyTree, namespace, nodes_of, pytree, static
from jaxsurv.support.tables import Summarised, Table

# Up to this many numbers in the basis, their whole covariance is formed when many predictions need it.
MOST_IN_COVARIANCE = 4096
# Beyond this, the square of a relative risk, which a variance needs, would overflow.
LARGEST_LOG_RISK = 300


@pytree
class StepLives(Lives):
    """Reads the basis from a likelihood, and makes curves of it."""

    knots: Array  # the times at which the cumulative baseline is read
    slot: Array  # Which of the baselines that are read belongs to each stratum. The others point past the last.
    centre: Array  # the covariates and the offset at which each stratum's baseline is taken
    since: Array  # Jumps up to this time are left out, since no curve starts earlier. They might swamp the later ones.
    baselines: int = static()  # how many are read

    def cells(self, partial: Partial, x: Array) -> tuple[Array, Array]:
        """For each end: the first entry of the baselines that its jump adds to, and the factor on that jump."""
        xp, ordering = namespace(x), partial.ordering
        stratum = xp.zeros(len(ordering.time), np.int32) if ordering.stratum is None else ordering.stratum
        cell = take(self.slot, stratum) * (len(self.knots) + 1) + count_below(self.knots * (1 + TIE), ordering.time)
        cell = xp.where(ordering.time > self.since * (1 + TIE), cell, self.baselines * (len(self.knots) + 1))
        return cell, take(xp.exp((self.centre - partial.centre) @ xp.append(x, 1)), stratum)

    def sums(self, cell: Array, jumps: Array) -> Array:
        """The cumulative baselines at the knots, flat. The jumps may have further axes."""
        size = self.baselines * (len(self.knots) + 1)
        found = sum_by(jumps, namespace(cell).minimum(cell, size), size + 1)[:-1]
        found = found.reshape(self.baselines, len(self.knots) + 1, *jumps.shape[1:])[:, :-1].cumsum(axis=1)
        return found.reshape(self.baselines * len(self.knots), *jumps.shape[1:])

    def read(self, likelihood: Likelihood, units: Units, x: Array) -> Array:
        """β, and then those sums, in traced code."""
        (partial,) = nodes_of(likelihood, Partial)
        cell, factor = self.cells(partial, x)
        return jnp.concatenate([x, self.sums(cell, factor * partial.jumps(x, partial.collapse(units)))])

    def jump_at(self, times: Array) -> Array:
        return take(self.knots, count_below(self.knots[:-1], times * (1 - TIE) - 1.5e-300))

    def block(self, x: Array, people: People) -> "StepBlock":
        return StepBlock(self, x, people)


class StepBlock(Block):
    """See `Block`. A curve keeps its last value beyond the data."""

    def __init__(self, lives: StepLives, x: Array, people: People) -> None:
        self.knots, self.people, subjects, width = lives.knots, people, people.subjects, people.subjects.z.shape[1]
        centre, self.curve = take(lives.centre, subjects.stratum), take(lives.slot, subjects.stratum)
        self.xp = namespace(x)
        offset = 0 if subjects.offset is None else subjects.offset
        self.eta = self.xp.minimum((subjects.z - centre[:, :-1]) @ x[:width] + offset - centre[:, -1], LARGEST_LOG_RISK)
        self.base = self._from_zero(x[width:].reshape(lives.baselines, -1))
        self.begin = self.base[self.curve, self.reached(people.given)]

    def _from_zero(self, sums: Array) -> Array:
        return self.xp.concatenate([np.zeros((len(sums), 1)), sums], axis=1)

    def reached(self, times: Array) -> Array:
        """How many knots lie at or before each time."""
        return count_below(self.knots, times * (1 + TIE) + 1e-305)  # which reaches an event at 0

    @property
    def end(self) -> Array:
        return self.xp.maximum(self.knots[-1], self.people.given)

    def gain(self, times: Array) -> Array:
        rise = self.base[self.curve[:, None], self.reached(times)] - self.begin[:, None]
        return self.xp.where(rise > 0, self.xp.exp(self.eta)[:, None] * rise, 0)

    def pooled_gain(self, times: Array) -> Array:
        base = self.base[:, self.reached(times)]
        return pool_proportional(self.eta, base, self.begin, self.curve, self.people.weight)

    def area(self, times: Array) -> Array:
        given, reached = self.people.given[:, None], self.reached(times[0])
        starts = self.xp.maximum(self.xp.append(0, self.knots), given)
        survival = self.xp.exp(-self.gain(starts))
        whole = self._from_zero(self.xp.cumsum(survival[:, :-1] * self.xp.diff(starts), axis=1))
        return whole[:, reached] + survival[:, reached] * self.xp.maximum(times - starts[:, reached], 0)


class BaselineAt:
    """One partial likelihood's β and its baseline at some times, in some strata, with their derivatives."""

    def __init__(self, fit: Fitted, term: Term, times: Floats, strata: Array, since: float) -> None:
        x, self._term, self._rows = term.own(fit.x), term, len(fit.rows.time)
        self.sums, times, strata = (
            risk_sums(term.likelihood, x, term.units(fit.rows.units)),
            np.unique(times),
            np.unique(strata),
        )
        at_events = self.sums.at_risk[self.sums.totals.events > 0]
        if self.sums.partial.delayed and (abs(np.log(at_events)) > LARGEST_LOG_RISK).any():
            raise ModelError(
                "The risks drift so far with time that the baseline is out of range. Subtract from the covariates "
                "their drift, which leaves the model as it is."
            )
        slot = np.full(fit.rows.strata, len(strata), np.int32)
        slot[strata] = np.arange(len(strata))
        knots = pad(times, capacity("knots", len(times), spare=8), times[-1])
        self.reader = StepLives(
            knots, slot, self.sums.partial.centre, np.float64(since if since > 0 else -1), len(strata)
        )
        self.cell, self._factor = self.reader.cells(self.sums.partial, x)
        self.point, self._effects = np.append(x, self.reader.sums(self.cell, self._factor * self.sums.jumps)), len(x)
        pulls = self.reader.sums(self.cell, (self.sums.pulls()[0] * self._factor).T)
        # In all the fit's parameters, when the baseline follows β.
        self.slopes = term.placed(np.vstack([np.eye(len(x)), -pulls]), len(fit.x))

    def by_jump(self, gradients: Floats) -> Floats:
        """The derivatives of the functions with these gradients in the jump at each end."""
        count = len(gradients)
        later = gradients[:, self._effects :].reshape(count, self.reader.baselines, -1)[..., ::-1].cumsum(axis=-1)
        later = np.pad(later[..., ::-1], ((0, 0), (0, 1), (0, 1))).reshape(count, -1)
        return later.take(self.cell, axis=1) * self._factor

    def by_row(self, gradients: Floats) -> Floats:
        """Those in the weight of each of the fit's rows, given β, as (rows, functions)."""
        chosen = self._term.chosen
        own = self.sums.baseline_scores(self.by_jump(gradients), self._rows if chosen is None else len(chosen.row)).T
        return own if chosen is None else sum_by(own * chosen.real[:, None], chosen.row, self._rows)


class StepBasis(Basis):
    """β and Breslow's or Efron's baseline, for each of some partial likelihoods. Errors include the baselines'."""

    def __init__(self, fit: Fitted, parts: Sequence[BaselineAt], reader: PyTree) -> None:
        super().__init__(fit)
        self._parts, self.reader, self.point = parts, reader, np.concatenate([part.point for part in parts])
        self._slopes, self._ends = np.vstack([part.slopes for part in parts]), sum(len(part.cell) for part in parts)
        self._at_once, self._covariances = max(2**21 // self._ends, 1), dict[str, Floats]()

    def _shared_out(self, gradients: Floats) -> Iterator[tuple[BaselineAt, Floats]]:
        cuts = np.cumsum([len(part.point) for part in self._parts])[:-1]
        return zip(self._parts, np.split(gradients, cuts, axis=1), strict=True)

    def in_parameters(self, gradients: Floats) -> Floats:
        return gradients @ self._slopes

    def df(self, gradients: Floats, kind: str) -> Floats:
        if kind != "corrected":
            return np.full(len(gradients), np.inf)
        # The baseline's part of the variance is spread over the units.
        slopes, most = self.in_parameters(gradients), max(self.fit.n - 1, 1)
        share = np.nan_to_num(super().se(slopes, kind) / self.se(gradients, kind)).clip(0, 1) ** 2
        return 1 / (share**2 / self.fit.df(slopes, kind) + (1 - share**2) / most)

    def shifts(self, gradients: Floats) -> Floats:
        parts = np.split(gradients, range(self._at_once, len(gradients), self._at_once))
        own = np.hstack([sum(part.by_row(g) for part, g in self._shared_out(some)) for some in parts])
        return self.fit.rows.units.totals(own)[: self.fit.unit_count] + super().shifts(gradients @ self._slopes)

    def _root(self, gradients: Floats, kind: str) -> Floats:
        """A matrix whose rows' products are the functions' covariances."""
        cov = self.fit.free_cov(kind)
        if kind == "robust":
            return self.shifts(gradients).T * np.sqrt(self.fit.multiplicity)
        terms = np.hstack([part.by_jump(g) * np.sqrt(part.sums.variances) for part, g in self._shared_out(gradients)])
        slopes = gradients @ self._slopes
        return np.hstack([terms, slopes[:, self.fit.free] @ np.linalg.cholesky(cov[self.fit.free][:, self.fit.free])])

    def covariance(self, kind: str) -> Floats | None:
        """That of the whole basis, unless it is too large to form."""
        size = len(self.point)
        if kind not in self._covariances and size <= min(MOST_IN_COVARIANCE, 2**26 // self.fit.unit_count):
            root = np.vstack([self._root(np.eye(size)[part], kind) for part in stretches(size, self._ends // 512 + 1)])
            self._covariances[kind] = root @ root.T
        return self._covariances.get(kind)

    def bands(self, people: People, times: Floats, cov: Floats, level: float) -> tuple[Floats, Floats]:
        """The limits of each person's cumulative hazard, which depends on β and on just two entries of the baseline."""
        block, p = self.reader.block(self.point, people), self._slopes.shape[1]
        z = people.subjects.z - self.reader.centre[people.subjects.stratum, :-1]
        reached = block.reached(np.column_stack([people.given, np.broadcast_to(times, (len(z), len(times)))]))
        places = np.where(reached > 0, p - 1 + block.curve[:, None] * len(self.reader.knots) + reached, -1)
        cov, values, (begin, end) = np.pad(cov, (0, 1)), np.append(self.point, 0), np.split(places, [1], axis=1)
        mixed = np.take_along_axis(z @ cov[:p], places, axis=1)
        rise, own = values[end] - values[begin], cov[end, end] - 2 * cov[end, begin] + cov[begin, begin]
        variance = (z @ cov[:p, :p] * z).sum(axis=1, keepdims=True) + (
            2 * (mixed[:, 1:] - mixed[:, :1]) + own / rise
        ) / rise
        gain = block.gain(times[None])
        return log_limits(gain, gain * np.sqrt(np.maximum(variance, 0)), level)

    def se(self, gradients: Floats, kind: str) -> Floats:
        if kind == "corrected":
            robust, corrected = (Basis.se(self, self.in_parameters(gradients), own) for own in ("robust", kind))
            return np.sqrt(self.se(gradients, "robust") ** 2 + np.maximum(corrected**2 - robust**2, 0))
        if len(gradients) >= len(self.point):
            self.covariance(kind)
        if kind in self._covariances:
            return delta_se(gradients, self._covariances[kind])
        parts = np.split(gradients, range(self._at_once, len(gradients), self._at_once))
        return np.concatenate([np.linalg.norm(self._root(part, kind), axis=1) for part in parts])


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Baseline(Summarised):
    """A step function for each stratum, at covariates of 0.

    Attributes:
        time: The times of the events, rising within each stratum.
        increment: The jump of the cumulative hazard at each.
        cumulative_hazard: Its value there.
        strata: The stratum of each time, or None.
    """

    time: Floats
    increment: Floats
    cumulative_hazard: Floats
    strata: Array | None

    def summary(self) -> Table:
        """One line for each time."""
        columns = {"time": self.time, "increment": self.increment, "cumulative hazard": self.cumulative_hazard}
        return Table(columns if self.strata is None else columns | {"stratum": self.strata})


def baseline(fit: Fitted) -> Baseline:
    """Breslow's estimator, or Efron's version of it."""
    estimate, x = fit.estimate, fit.x
    require_hazard(fit.form, "A baseline")
    if not isinstance(estimate.problem.form, CoxForm):
        raise ModelError("Only Cox has a step baseline. For a parametric one, use Hazard.cumulative.")
    found = risk_sums(estimate.likelihood, x, estimate.problem.rows.units)
    partial, jumps, sums = found.partial, found.jumps, found.partial.ordering.from_start(found.jumps)
    ends = np.flatnonzero(jumps > 0)[::-1]
    stratum = np.zeros(len(ends), int) if partial.ordering.stratum is None else partial.ordering.stratum[ends]
    order = np.argsort(stratum, kind="stable")
    ends, stratum = ends[order], stratum[order]
    factor = np.exp(-partial.centre @ np.append(x, 1))[stratum]
    labels = None if fit.data.strata_labels is None else np.array(fit.data.strata_labels)[stratum]
    return Baseline(partial.ordering.time[ends], jumps[ends] * factor, sums[ends] * factor, labels)
