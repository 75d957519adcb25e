"""`Data`: survival data as the user gave them, checked."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.covariates import covariate_matrix, default_names
from jaxsurv.data.frames import Encoding, read_frame
from jaxsurv.data.ties import merge_ties
from jaxsurv.errors import DataError
from jaxsurv.runtime import Array, is_traced, namespace

COLUMNS = ("time", "event", "entry", "covariates", "weights", "counts", "cluster", "strata", "offset")
_STATIC = ("covariate_names", "strata_labels")


@jax.tree_util.register_pytree_node_class
class Data:
    """Rows of survival data. A row is at risk on (entry, time], and ends in an event or is censored.

    Args:
        time: The end of each row's time at risk.
        event: True or 1 for an event, False or 0 for a censored row. By default none is censored.
        entry: The start of each row's time at risk. By default 0.
        covariates: A matrix, a mapping from names to columns, or a frame.
        weights: Sampling weights. Robust errors do not change when all are scaled.
        counts: How many identical rows each row stands for.
        cluster: Labels of the independent units, where several rows belong to one.
        strata: Labels of groups that have a baseline each.
        offset: A known term of the linear predictor.

    Columns may be lists, or NumPy, JAX, pandas or Polars values, and are matched by position. They are
    copied, and read back as NumPy attributes of the same names; `cluster` and `strata` as integer codes
    into `cluster_labels` and `strata_labels`.

    >>> Data([5, 8, 12], [1, 0, 1])
    Data(3 rows, 2 events)
    """

    time: Array
    event: Array
    entry: Array | None = None
    covariates: Array | None = None
    weights: Array | None = None
    counts: Array | None = None
    cluster: Array | None = None
    strata: Array | None = None
    offset: Array | None = None
    covariate_names: tuple[str, ...] | None = None
    strata_labels: tuple[Any, ...] | None = None
    cluster_labels: Array | None = None
    frame_rows: Array | None = None
    dropped: int = 0
    _encoding: Encoding | None = None

    def __init__(
        self,
        time: Any,
        event: Any = None,
        *,
        entry: Any = None,
        covariates: Any = None,
        weights: Any = None,
        counts: Any = None,
        cluster: Any = None,
        strata: Any = None,
        offset: Any = None,
    ) -> None:
        self.time = columns.non_negative("time", time)
        n = len(self.time)
        if n == 0:
            raise DataError("time has no rows. Check the filter that made these data.")
        self.event = np.ones(n, bool) if event is None else columns.indicator("event", event, n)
        if entry is not None:
            self.entry = columns.non_negative("entry", entry, n)
        if covariates is not None:
            self.covariates, self.covariate_names = covariate_matrix(covariates, n)
        if weights is not None:
            self.weights = columns.non_negative("weights", weights, n)
        if counts is not None:
            self.counts = columns.whole("counts", counts, n)
        if offset is not None:
            self.offset = columns.numeric("offset", offset, n)
        if cluster is not None:
            self.cluster, self.cluster_labels = columns.by_first_appearance("cluster", cluster, n)
        if strata is not None:
            if is_traced(strata):
                raise DataError(
                    "strata set the number of parameters, so they cannot be traced. Close over a NumPy "
                    "array, or make the Data outside jit and vmap and pass it in."
                )
            self.strata, labels = columns.labelled("strata", strata, n)
            self.strata_labels = tuple(labels.tolist())
        if not is_traced((self.time, self.entry, self.event)):
            self._check_times()
        for column in self.tree_flatten()[0]:
            if isinstance(column, np.ndarray):
                column.flags.writeable = False

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: str,
        event: str | None = None,
        covariates: str | Sequence[str] | None = None,
        missing: str = "error",
        entry: str | None = None,
        weights: str | None = None,
        counts: str | None = None,
        cluster: str | None = None,
        strata: str | Sequence[str] | None = None,
        offset: str | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """From a pandas or Polars frame, or a dict of columns. Arguments are those of `Data`, as column names.

        Args:
            covariates: A formula such as `"age + C(stage)"`, in formulaic's syntax; or a list of names.
                The encoding is kept: see `encode`. There is no intercept column.
            missing: `"error"`, or `"drop"` to leave out rows with a missing value in any column that is
                used. `frame_rows` then holds the positions of the rest, and `dropped` the count.
            strata: A name, or several to cross.
            context: Functions and values, by name, that the formula uses besides columns and `np`.
        """
        roles = {"time": time, "event": event, "entry": entry, "weights": weights, "counts": counts}
        roles |= {"cluster": cluster, "offset": offset}
        arguments, encoding, kept = read_frame(frame, roles, covariates, strata, missing, context)
        dropped = int((~kept).sum())
        try:
            data = cls(**arguments)
        except DataError as error:
            if not dropped:
                raise
            raise DataError(f"{error} Rows are counted after {dropped} incomplete ones were dropped.") from None
        return data._with(_encoding=encoding, frame_rows=np.flatnonzero(kept), dropped=dropped)

    def _check_times(self) -> None:
        if self.entry is None:
            self.time = merge_ties(self.time)
        else:
            self.time, self.entry = np.split(merge_ties(np.concatenate([self.time, self.entry])), 2)
            remedy = "A row is at risk on (entry, time]: check the order of the two, or drop those rows."
            columns.refuse("entry", self.entry > self.time, "is after time", remedy)
        remedy = (
            "An event needs some time at risk before it. Drop those rows or, if the times were rounded, "
            "move them on by half a unit."
        )
        columns.refuse("event", self.event & (self.time == 0), "is at time 0", remedy)
        if self.entry is not None:
            columns.refuse("event", self.event & (self.time == self.entry), "is at the entry time", remedy)

    @property
    def names(self) -> tuple[str, ...]:
        """The names under which the covariates' coefficients are reported."""
        return self.covariate_names or default_names(0 if self.covariates is None else self.covariates.shape[-1])

    @property
    def case_weights(self) -> Array:
        """Weights times counts."""
        result = namespace(self.time).ones(len(self))
        for factor in (self.weights, self.counts):
            result = result if factor is None else result * factor
        return result

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, which are trusted."""
        changed = copy.copy(self)
        changed.__dict__.update(fields)
        return changed

    def _on_host(self) -> Self:
        """With NumPy columns that have been checked, if these came out of a JAX transformation."""
        columns = dict(zip(COLUMNS, self.tree_flatten()[0], strict=True))
        if not any(isinstance(column, jax.Array) for column in columns.values()):
            return self
        checked = type(self)(**columns | {"strata": None})
        strata = None if self.strata is None else np.asarray(self.strata)
        return checked._with(strata=strata, **{name: getattr(self, name) for name in _STATIC})

    def _take(self, rows: Array) -> Self:
        """These rows, in this order. All strata stay known, so that the parameters stay the same."""
        fields = {name: getattr(self, name)[rows] for name in COLUMNS if getattr(self, name) is not None}
        if self.cluster is not None:
            labels = fields["cluster"] if self.cluster_labels is None else self.cluster_labels[fields["cluster"]]
            fields["cluster"], fields["cluster_labels"] = columns.by_first_appearance("cluster", labels, len(labels))
        return self._with(**fields, frame_rows=None if self.frame_rows is None else self.frame_rows[rows], dropped=0)

    def encode(self, frame: Any) -> Array:
        """The covariates of new rows, as (rows, names), with the levels and transforms of `from_frame`."""
        if self._encoding is None or self.covariates is None:
            raise DataError("Only data that Data.from_frame made with covariates have an encoding.")
        table = self._encoding.covariates(frame)
        return covariate_matrix(table, len(table[self.names[0]]))[0]

    def without_covariates(self) -> Self:
        """The same rows for a model of one population."""
        return self._with(covariates=None, covariate_names=None)

    def __len__(self) -> int:
        return self.time.shape[-1]

    def __repr__(self) -> str:
        if not isinstance(self.event, np.ndarray):
            return "Data(traced)"
        parts = [f"{len(self)} rows", f"{np.count_nonzero(self.event)} events"]
        parts += [name for name in COLUMNS[2:] if getattr(self, name) is not None]
        return f"Data({', '.join(parts)})"

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """The columns are the leaves. Cluster labels stay behind, so that new ones compile nothing."""
        return [getattr(self, name) for name in COLUMNS], tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Any, ...], leaves: list[Any]) -> Self:
        """The inverse of `tree_flatten`."""
        data = object.__new__(cls)
        data.__dict__.update(zip(COLUMNS + _STATIC, (*leaves, *labels), strict=True))
        return data
