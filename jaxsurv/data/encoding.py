"""`Encoding`: how a frame became covariates, strata and an offset, so that new rows are read in the same way."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.frames import in_plain_types, refuse_missing, select
from jaxsurv.data.labels import as_known, spellings, warn_of_slips
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array, Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """What `Data.from_frame` read."""

    formula: str | None  # the formula, or None if the covariates are plain columns
    seen: Any  # the columns that the covariates were made from
    strata: tuple[str, ...]  # the columns that make the strata
    offset: str | None  # the column of the offset
    context: Mapping[str, Any]  # functions and values that the formula may use

    @cached_property
    def parsed(self) -> Any:
        """The `Formula`. Importing it brings in pandas and formulaic, which take a second."""
        from jaxsurv.data.formulas import Formula

        assert self.formula is not None
        return Formula(self.formula, list(self.seen.columns), self.context)

    @cached_property
    def _learnt(self) -> dict[str, Floats]:
        return self.parsed.learn(self.seen)

    def _like_seen(self, name: str, series: Any) -> Any:
        """A new column in the type of the one that was seen."""
        dtype = self.seen[name].dtype
        if dtype.kind in "biuf":
            values = columns.numeric(f"covariate {name!r}", series)
            short = values.astype(dtype)
            fits = (short == values).all() or (
                dtype == np.float32 and (short.astype(str).astype(float) == values).all()
            )
            return series.astype(dtype) if fits else values
        known = {level: level for level in dtype.categories.tolist()}
        levels = {level: as_known(level, known) for level in dict.fromkeys(series.tolist())}
        if unseen := [level for level in levels.values() if level not in known]:
            raise DataError(
                f"{name!r} has the level {listed(map(repr, unseen))}, which the fit never saw. "
                f"Use one of {listed(map(repr, known), 12)}."
            )
        return series.astype(object).map(lambda level: known[levels[level]]).astype(dtype)

    def _reads_other_rows(self, table: Any, alone: dict[str, Floats]) -> bool:
        """Whether these rows' covariates, or those that were seen, change when the two are put together."""
        import pandas as pd

        both = pd.concat([self.seen, table], ignore_index=True)
        expected = np.hstack([[*self._learnt.values()], [*alone.values()]]).astype(float)
        noise = 1e-12 * abs(expected).max(axis=1, keepdims=True)
        for order in (slice(None), slice(None, None, -1)):
            found = np.array([*self.parsed.apply(both[order].reset_index(drop=True)).values()], float)[:, order]
            if not (abs(found - expected) <= noise).all():
                return True
        return False

    @property
    def terms(self) -> dict[str, str]:
        """The term of the formula that each covariate belongs to."""
        return {} if self.formula is None else {name: self.parsed.terms[name] for name in self._learnt}

    def covariates(self, frame: Any = None) -> dict[str, Any]:
        """The covariates of the data that were seen, or of a new frame. The strata's baselines absorb some."""
        found, terms = self._all_covariates(frame), self.terms
        absorbed = self.parsed.absorbed_by(self.strata) if terms else set()
        return {name: column for name, column in found.items() if terms.get(name) not in absorbed}

    def _all_covariates(self, frame: Any) -> dict[str, Any]:
        table = self.seen if frame is None else select(frame, self.seen.columns)
        if self.formula is None:
            return dict(table.items())
        learnt = self._learnt
        if frame is not None:
            refuse_missing(table, "Fill them in.")
            table = in_plain_types(table)
            for name in table:
                table[name] = self._like_seen(name, table[name])
        if frame is None or table.equals(self.seen):
            return learnt
        found = self.parsed.apply(table)
        if not all(factor.is_rowwise for factor in self.parsed.factors) and self._reads_other_rows(table, found):
            raise DataError(
                f"The formula {self.formula!r} reads whole columns, as a mean does, or something that has changed, so "
                "it would encode new rows differently. Use center(), scale(), or a column that you made beforehand."
            )
        return found

    def strata_of(self, frame: Any, known: Collection[Any] = ()) -> Array | None:
        """The stratum of each row. Several columns make one label, which is spelt as it is `known`, if it is."""
        if not self.strata:
            return None
        table = select(frame, self.strata)
        if len(self.strata) == 1:
            return table.iloc[:, 0]
        refuse_missing(table, "Give those rows a stratum.")
        group = table.groupby(list(table), sort=False, observed=True).ngroup().to_numpy()
        distinct, known = table.iloc[np.unique(group, return_index=True)[1]], set(known)
        for name in () if known else distinct:
            warn_of_slips(f"The labels of {name}", distinct[name].unique().tolist())
        labels = distinct.astype(str).agg(", ".join, axis=1).tolist()
        for k, row in enumerate(distinct.astype(object).itertuples(index=False) if known else ()):
            options = map(", ".join, itertools.product(*map(spellings, row)))
            labels[k] = next((label for label in (labels[k], *options) if label in known), labels[k])
        if not known and len(set(labels)) < len(labels):
            raise DataError(f"Different values of {listed(self.strata)} read alike as text. Pass one column of codes.")
        if known or not any(hasattr(table[name], "cat") for name in table):
            return np.array(labels, object)[group]
        import pandas as pd

        order = distinct.reset_index(drop=True).sort_values(list(table)).index
        return pd.Categorical.from_codes(group, labels).reorder_categories([labels[k] for k in order])

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
