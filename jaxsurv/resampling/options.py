"""The options of `bootstrap` as the user gave them, checked; and the scheme that they make."""

import dataclasses
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.data import Data
from jaxsurv.data.episodes import joined
from jaxsurv.data.labels import labelled
from jaxsurv.data.rows import Rows
from jaxsurv.forms.form import needs_grid
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.lifetimes import Atoms, Lifetimes
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.forms.transitions import TransitionsForm
from jaxsurv.inference.fitted import Fitted
from jaxsurv.resampling import censoring, relative_risk, weights
from jaxsurv.resampling.batches import Hardware
from jaxsurv.resampling.censoring import Censoring
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.resampling.scheme import Scheme
from jaxsurv.resampling.simulate import fitted_lifetimes
from jaxsurv.resampling.simulated import Simulation
from jaxsurv.support.arrays import pad
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, one_of, warn, whole_number
from jaxsurv.support.limits import check_memory
from jaxsurv.support.runtime import Array, nodes_of

STEPPED = ("semiparametric", "smooth")
SIMULATED = ("parametric", *STEPPED)
# Which way the stepped schemes draw, and whole strata are repeated. Files of format 1 were drawn by law 1, and keep it.
LAW = 2
SCHEMES = ("nonparametric", "bayesian", *SIMULATED)


def _refuse_simulation(name: str, fit: Fitted) -> None:
    """Say why new lifetimes cannot be drawn for this fit, if they cannot."""
    form = fit.form
    require_hazard(form, f"The {name} scheme")
    if fit.rows.is_indirect or isinstance(form, TransitionsForm):
        raise ModelError(
            f"The {name} scheme draws one exact lifetime for each row, which these data are not: the model does "
            "not say when the visits, the truncation, the background events or a history's censoring would fall. "
            'Use scheme="nonparametric".'
        )
    if form.conditional is not form:
        raise ModelError(f'The {name} scheme draws no frailties. Use scheme="nonparametric".')
    if name == "parametric" and not needs_grid(form):
        raise ModelError('Cox has no parametric baseline to draw from. Use scheme="semiparametric".')
    if name != "parametric" and not form.is_proportional:
        raise ModelError(f'The {name} scheme needs hazards that are proportional. Use scheme="parametric".')
    if name == "smooth" and not form.effects:
        raise ModelError('The smooth scheme needs covariates to smooth over. Use scheme="semiparametric".')


def _independent_lives(name: str, data: Data) -> tuple[Data, Array]:
    """One row for each lifetime that is to be drawn, and where that person's first row lies in the data."""
    if data.cluster is None:
        source = np.repeat(np.arange(len(data)), 1 if data.counts is None else data.counts.astype(int))
        return data.rows_at(source).unchecked(counts=None), source
    whole = joined(data) if data.counts is None else None
    if whole is None or len(whole[0]) > data.cluster.max() + 1:
        raise ModelError(
            f"The {name} scheme cannot draw new lifetimes for clusters, or for people with gaps, several events or "
            "covariates that change: the model does not say how their rows depend on each other, or how a history "
            'would have gone on. Use scheme="nonparametric".'
        )
    return whole[0].without_owners(), whole[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """See `bootstrap`."""

    scheme: str
    seed: int
    within: Any = None
    censoring: Any = None
    covariates: str = "fixed"
    bandwidth: float | None = None
    batch: int | None = None
    law: int = LAW

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)
        one_of("covariates", self.covariates, ("fixed", "resampled"))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**64 - 1))
        for name in ("within", "censoring"):
            if np.ndim(given := getattr(self, name)):
                object.__setattr__(self, name, columns.as_column(name, given).copy())
        if self.batch is not None:
            object.__setattr__(self, "batch", whole_number("batch", self.batch, 1))
        if self.scheme not in SIMULATED and (self.censoring is not None or self.covariates != "fixed"):
            raise ValueError(
                f"The {self.scheme} scheme draws no new lifetimes, so it takes no censoring or covariates."
            )
        if self.scheme in SIMULATED and self.within is not None and self.covariates == "fixed":
            raise ValueError('within applies where rows are drawn. Leave it out, or pass covariates="resampled".')
        if self.bandwidth is not None and not (self.scheme == "smooth" and 0 < self.bandwidth < np.inf):
            raise ValueError('bandwidth is a positive number of standard deviations, for scheme="smooth" only.')

    def _groups(self, data: Data) -> Array | None:
        """The group of each unit that it is drawn within."""
        if self.within is None:
            return None
        if isinstance(self.within, str):
            if self.within != "strata" or data.strata is None:
                raise DataError('within must be a label for each row, or "strata" for data that have strata.')
            groups = data.strata
        else:
            groups = labelled("within", self.within, len(data))[0]
        if data.cluster is None:
            return groups
        of_cluster = np.zeros(len(data), int)
        of_cluster[data.cluster] = groups
        remedy = "Whole clusters are drawn, so give each cluster one label."
        columns.refuse("within", of_cluster[data.cluster] != groups, "differs from the rest of the cluster", remedy)
        return of_cluster

    def _censoring(self, fit: Fitted, rows: Rows, source: Array, beyond: Array) -> Censoring:
        if self.censoring is None:
            return censoring.estimated(rows, beyond)
        return censoring.given(self.censoring, source, len(fit.data), len(rows.time), fit.options.horizon or np.inf)

    def _simulation(self, fit: Fitted, groups: Array | None) -> Simulation:
        _refuse_simulation(self.scheme, fit)
        data, horizon, form, x = fit.data, fit.options.horizon, fit.form, fit.x
        check_memory(
            f"Drawing a lifetime for each of {fit.n:,} counted rows", 1000 * fit.n, 'Use scheme="nonparametric".'
        )
        lives, source = _independent_lives(self.scheme, data)
        rows = fit.problem.with_data(lives, horizon).rows
        size, last = len(rows.time), rows.spans[1][rows.subjects.stratum]
        lifetimes: Lifetimes | Atoms
        if self.scheme == "parametric":
            plan = self._censoring(fit, rows, source, np.full(size, horizon or np.inf))
            lifetimes, mortal, top = fitted_lifetimes(form, x, rows, plan.latest.max())
            if not mortal and self.censoring is None and horizon is None:
                plan = self._censoring(fit, rows, source, last)
        else:
            risks = relative_risk.relative_risks(fit.estimate, rows, self.law)
            if self.scheme == "smooth":
                risks = relative_risk.smoothed_risks(rows, risks, self.bandwidth)
            # The step baseline says nothing of the time after the last row.
            lifetimes, top = relative_risk.step_lifetimes(rows, risks, self.law), last.max()
            plan = self._censoring(fit, rows, source, last)
            if self.censoring is not None:
                plan = dataclasses.replace(plan, latest=np.minimum(plan.latest, last))
        picks = None
        if self.covariates == "resampled":
            unit = source if data.cluster is None else data.cluster[source]
            picks = weights.Picks.of(rows.units.counts, None if groups is None else pad(groups[unit], size), size)
        return Simulation(rows, pad(source, size), lifetimes, plan, picks, np.float64(top))

    def _scheme(self, fit: Fitted) -> Scheme:
        units, groups = fit.rows.units, self._groups(fit.data)
        if self.scheme in SIMULATED:
            return self._simulation(fit, groups)
        groups = None if groups is None else pad(groups, len(units.counts))
        if self.scheme == "bayesian":
            return weights.Dirichlet.of(units, groups)
        scheme, stratum = weights.nonparametric(units, groups), fit.rows.subjects.stratum
        if self.law > 1 and units.cluster is not None and any(cox.efron for cox in nodes_of(fit.form, CoxForm)):
            owner = np.zeros(fit.rows.strata, int)
            owner[stratum] = units.cluster
            return dataclasses.replace(scheme, by_weight=bool((owner[stratum] == units.cluster).all()))
        return scheme

    def replicates(self, fit: Fitted, hardware: Hardware | None = None) -> Replicates:
        """Of this fit."""
        return Replicates(fit, self._scheme(fit), self.seed, self.batch, hardware)


def warn_of_old_law(recipe: Recipe, what: str) -> None:
    """For replicates that were drawn by law 1."""
    if recipe.law < LAW and recipe.scheme in STEPPED:
        warn(
            f"{what} was drawn by an earlier {recipe.scheme} scheme, which loses tied events and takes β from a "
            "baseline that may be wrong. All its replicates keep to that. Run a new bootstrap for the present one.",
            AccuracyWarning,
        )
