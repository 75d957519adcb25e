"""`Data`: survival data as the user gave them, checked."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxsurv.data import columns, episodes, fine_gray
from jaxsurv.data.columns import covariate_matrix, default_names
from jaxsurv.data.encoding import Encoding
from jaxsurv.data.from_frame import one_row_for_each_stay, read_frame
from jaxsurv.data.histories import check_histories, read_states, without_label
from jaxsurv.data.labels import by_first_appearance, in_users_order, warn_of_slips
from jaxsurv.data.persons import check_nesting, follows_a_row_at_zero, known_persons
from jaxsurv.data.times import TIE, merge_ties, read_intervals, typical_times
from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array, is_traced, namespace

COMMON = ("time", "event", "entry", "covariates", "weights", "counts", "cluster", "strata", "offset")
COLUMNS = (*COMMON, "upper", "background", "origin", "to", "truncation")
# The codes that say whose each row is: see `persons.py`.
OWNERS = ("id", "source")
# All that is known of each row.
BY_ROW = (*COLUMNS, *OWNERS, "frame_rows")
FLAGS = ("cluster_is_id", "is_abridged")
_LEAVES = (*COLUMNS, *OWNERS)
_STATIC = ("covariate_names", "strata_labels", "state_labels", *FLAGS)
NO_TIME_AT_RISK = (
    "An event needs some time at risk before it. Drop those rows or, if the times were rounded, move them on by "
    "half a unit."
)
_CODED = ("strata", "origin", "to")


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
        id: Labels of the people, where one has several rows. A person's rows must not overlap in time.
        cluster: Labels of the independent units, such as families or centres. By default the people.
        strata: Labels of groups that have a baseline each.
        offset: A known term of the linear predictor.
        background: For relative survival, a known hazard at each row's end, to which the model's is added.
        truncation: For right truncation: the time by which each row's event had to come, or it would not be in the
            data. It may be infinite.
        upper: See `from_intervals`, whose `lower` is `time`.
        origin: See `from_transitions`, as for `to`.

    Columns may be lists, or NumPy, JAX, pandas or Polars values, and are matched by position. They are
    copied, and read back as NumPy attributes of the same names; `id`, `cluster`, `strata` and the states as
    integer codes into `id_labels`, `cluster_labels`, `strata_labels` and `state_labels`.

    >>> Data([5, 8, 12], [1, 0, 1])
    Data(3 rows, 2 events)
    """

    time: Array
    event: Array
    entry: Array | None = None
    covariates: Array | None = None
    weights: Array | None = None
    counts: Array | None = None
    id: Array | None = None
    cluster: Array | None = None
    strata: Array | None = None
    offset: Array | None = None
    upper: Array | None = None
    background: Array | None = None
    origin: Array | None = None
    to: Array | None = None
    truncation: Array | None = None
    state_labels: tuple[Any, ...] | None = None
    covariate_names: tuple[str, ...] | None = None
    strata_labels: tuple[Any, ...] | None = None
    id_labels: Array | None = None
    cluster_labels: Array | None = None
    cluster_is_id: bool = False  # whether no clusters were given, so that the people are the units
    frame_rows: Array | None = None
    source: Array | None = None  # without an id, a code that the pieces of one row share
    is_abridged: bool = False  # whether these are Fine and Gray's rows, with weights that are right only at the events
    dropped: int = 0
    encoding: Encoding | None = None
    _is_checked = True

    def __init__(
        self,
        time: Any,
        event: Any = None,
        *,
        entry: Any = None,
        covariates: Any = None,
        weights: Any = None,
        counts: Any = None,
        id: Any = None,
        cluster: Any = None,
        strata: Any = None,
        offset: Any = None,
        background: Any = None,
        truncation: Any = None,
        upper: Any = None,
        origin: Any = None,
        to: Any = None,
    ) -> None:
        self.time = columns.non_negative("time" if upper is None else "lower", time)
        n = len(self.time)
        if n == 0:
            raise DataError("time has no rows. Check the filter that made these data.")
        self.event = np.ones(n, bool) if event is None else columns.indicator("event", event, n)
        if entry is not None:
            self.entry = columns.non_negative("entry", entry, n)
        if background is not None:
            self.background = columns.non_negative("background", background, n)
        if truncation is not None:
            self.truncation = columns.up_to_infinity("truncation", truncation, n)
        if upper is not None:
            self.time, self.upper, self.event = read_intervals(self.time, upper, self.event, self.entry)
        if origin is not None or to is not None:
            states = read_states(origin, to, None if event is None else self.event, n)
            self.origin, self.to, self.event, self.state_labels = states
        if covariates is not None:
            self.covariates, self.covariate_names = covariate_matrix(covariates, n)
        if weights is not None:
            self.weights = columns.non_negative("weights", weights, n)
        if counts is not None:
            self.counts = columns.whole("counts", counts, n)
        if offset is not None:
            self.offset = columns.numeric("offset", offset, n)
        self._read_owners(id, cluster)
        if strata is not None:
            if is_traced(strata):
                raise DataError(
                    "strata set the number of parameters, so they cannot be traced. Close over a NumPy "
                    "array, or make the Data outside jit and vmap and pass it in."
                )
            self.strata, labels = in_users_order("strata", strata, n)
            self.strata_labels = tuple(labels.tolist())
            warn_of_slips("The labels of the strata", labels)
        warn_of_slips("The labels of the states", self.state_labels or ())
        if not is_traced((self.time, self.entry, self.event, self.upper, self.truncation)):
            self._check_times()
            if self.to is not None and self.id is None and self.cluster is not None:
                self._find_people_with_states(has_origin=origin is not None)
            if self.id is not None:
                check_histories(self)
        for column in self.given(*_LEAVES).values():
            if isinstance(column, np.ndarray):
                column.flags.writeable = False

    def _read_owners(self, id: Any, cluster: Any) -> None:
        if id is not None:
            self.id, self.id_labels = by_first_appearance("id", id, len(self))
            warn_of_slips("The ids", () if self.id_labels is None else self.id_labels)
        if cluster is not None and cluster is not id:
            self.cluster, self.cluster_labels = by_first_appearance("cluster", cluster, len(self))
            warn_of_slips("The labels of the clusters", () if self.cluster_labels is None else self.cluster_labels)
            check_nesting(self)
        elif id is not None:
            self.cluster = self.id
            self.cluster_labels = self.id_labels
            self.cluster_is_id = cluster is None

    def _find_people_with_states(self, has_origin: bool) -> None:
        """A history needs its person. That is the cluster, unless the rows are competing risks of one person each."""
        if is_traced(self.cluster):
            return
        persons = known_persons(self)
        if not has_origin and (persons is None or (persons.known is None and persons.cluster is None)):
            self.id = np.arange(len(self), dtype=np.int32)
        else:
            self.id = self.cluster
            self.id_labels = self.cluster_labels

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: Any,
        event: Any = None,
        covariates: str | Sequence[str] | None = None,
        missing: str = "error",
        entry: Any = None,
        weights: Any = None,
        counts: Any = None,
        id: Any = None,
        cluster: Any = None,
        strata: str | Sequence[str] | None = None,
        offset: Any = None,
        background: Any = None,
        truncation: Any = None,
        upper: Any = None,
        origin: Any = None,
        to: Any = None,
        censored: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """From a pandas, Polars or Arrow frame, or a dict of columns. Arguments of `Data` are names, or values.

        Args:
            covariates: A formula such as `"age + C(stage)"`, in formulaic's syntax; or a list of names.
                The encoding is kept: see `encode`. There is no intercept column.
            missing: `"error"`, or `"drop"` to leave out rows with a missing value in any column that is
                used. `frame_rows` then holds the positions of the rest, and `dropped` the count.
            strata: A name, or several to cross.
            censored: A label, such as 0, that marks a censored row in `to`.
            context: Functions and values, by name, that the formula uses besides columns and `np`.
        """
        roles = {"time": time, "event": event, "entry": entry, "weights": weights, "counts": counts}
        roles |= {"cluster": cluster, "offset": offset, "background": background, "truncation": truncation}
        roles |= {"id": id, "upper": upper, "origin": origin, "to": to}
        arguments, encoding, kept = read_frame(frame, roles, covariates, strata, missing, censored, context)
        dropped = int((~kept).sum())
        try:
            data = cls(**arguments)
        except DataError as error:
            if not dropped:
                raise
            raise DataError(f"{error} Rows are counted after {dropped} incomplete ones were dropped.") from None
        return data.unchecked(encoding=encoding, frame_rows=np.flatnonzero(kept), dropped=dropped)

    @classmethod
    def from_intervals(cls, lower: Any, upper: Any, **others: Any) -> Self:
        """Events that are known to lie in (lower, upper]. Other arguments are those of `Data`.

        `lower` may be 0, for an event before the first look, and `upper` infinite, for a censored row. Equal
        limits are an exact time. With delayed entry, a `lower` of 0 stands for the entry.

        >>> Data.from_intervals([0, 2, 3, 5], [1, 4, 3, np.inf])
        Data(4 rows, 3 events, upper)
        """
        return cls(lower, upper=upper, **others)

    @classmethod
    def from_transitions(
        cls, id: Any, origin: Any, to: Any, entry: Any, time: Any, *, censored: Any = None, **others: Any
    ) -> Self:
        """Rows for `MultiState`: person `id` is in the state `origin` on (entry, time], and then moves to `to`.

        Args:
            to: Missing (None or NaN) in a row that ends without a move.
            censored: A label, such as 0, that means the same in `to`.
            others: As for `Data`. `event` can also mark the rows that end in a move, and `cluster` wider units.
        """
        if others.get("cluster") is None:
            others["cluster"] = id
        return cls(time, entry=entry, id=id, origin=origin, to=without_label(to, censored), **others)

    @classmethod
    def from_causes(cls, time: Any, cause: Any, *, censored: Any = 0, **others: Any) -> Self:
        """Competing risks: moves from the state `"start"` to `cause`, unless that is missing or `censored`."""
        return cls(time, to=without_label(cause, censored), **others)

    @classmethod
    def from_long(
        cls,
        frame: Any,
        *,
        id: str = "id",
        origin: str = "from",
        to: str = "to",
        entry: str = "Tstart",
        time: str = "Tstop",
        event: str = "status",
        **others: Any,
    ) -> Self:
        """From a frame with a row for each move that a stay could have ended in, as R's mstate writes it.

        The arguments name its columns. The others are those of `from_frame`.
        """
        roles: dict[str, Any] = {"id": id, "origin": origin, "entry": entry, "time": time, "event": event, "to": to}
        if others.get("cluster") is None:
            others["cluster"] = id
        table, chosen = one_row_for_each_stay(frame, roles, others)
        try:
            data = cls.from_frame(table.iloc[chosen], **roles, **others)
        except DataError:
            # A fault in a column is found again in the whole frame, so that the message counts that frame's rows.
            others.pop("censored", None)
            cls.from_frame(table, entry=entry, time=time, event=event, **others)
            raise
        return data.unchecked(frame_rows=chosen[data.frame_rows])

    def __getitem__(self, rows: Any) -> Self:
        """Some rows, by a mask, positions or a slice. Strata that are left without a row are dropped."""
        try:
            chosen = np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)].ravel()
        except IndexError as error:
            raise DataError(
                f"Pick rows by a mask of {len(self)} booleans, by positions or by a slice: {error}."
            ) from None
        if not len(chosen):
            raise DataError("No row is picked. Check the mask.")
        data = self.rows_at(chosen)
        if self.strata_labels is None:
            return data
        kept, strata = np.unique(np.asarray(data.strata), return_inverse=True)
        return data.unchecked(strata=strata.astype(np.int32), strata_labels=tuple(self.strata_labels[k] for k in kept))

    # It has rows, but is no sequence of them.
    __iter__ = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        whole = np.empty((), object)
        whole[()] = self
        return whole

    @property
    def start(self) -> Array:
        """When each row comes at risk: its entry, or -1 for a row that is at risk at time 0 itself."""
        if self.entry is None:
            return np.full(len(self), -1.0)
        return np.where((self.entry == 0) & ~follows_a_row_at_zero(self), -1, self.entry)

    @property
    def is_clustered(self) -> bool:
        """Whether a unit may be more than one lifetime: clusters were given, or a person's events recur."""
        if self.cluster is None or not self.cluster_is_id:
            return self.cluster is not None
        return self.counts is not None or bool(np.bincount(self.cluster, self.event).max() > 1)

    @property
    def needs_robust_errors(self) -> bool:
        """Whether the classical errors of curves and tests, which are for independent lifetimes, do not hold."""
        return self.weights is not None or self.is_clustered

    def split(self, cuts: Any) -> Self:
        """Each row cut at these times, for effects that change with time. Each person is still one unit."""
        return episodes.split(self.on_host(), np.unique(columns.non_negative("cuts", np.ravel(cuts))))

    def subdistribution(self, cause: Any, *, exact: bool | None = None) -> Self:
        """Fine and Gray's rows for one of competing risks. A model fitted to them is of the subdistribution hazard.

        Args:
            exact: True gives the weights at all times. False gives fewer rows, as R's `finegray` does, with weights
                that are right only at the events of the cause: that is all that `Cox` reads, and other models refuse
                them. By default they are exact unless that adds over 250,000 rows.
        """
        return fine_gray.subdistribution(self.on_host(), cause, exact)

    def ends_in(self, cause: Any) -> Array:
        """Which rows of competing risks end in this cause."""
        if self.state_labels is None or self.origin is None or np.ptp(self.origin):
            raise DataError("These data are not competing risks from one state. Make them with Data.from_causes.")
        self.require_plain("A competing risk", states=True)
        causes = [self.state_labels[k] for k in np.unique(self.to[self.event])]  # type: ignore[index]
        if cause not in causes:
            raise DataError(f"No row ends in {cause!r}. The causes are {listed(map(repr, causes), 12)}.")
        return self.event & (self.to == self.state_labels.index(cause))

    def transition(self, origin: Any, to: Any) -> Self:
        """The rows at risk of one move as plain data, in which every other move is a censoring."""
        labels = self.state_labels or ()
        if origin not in labels or to not in labels:
            raise DataError(
                f"There is no move from {origin!r} to {to!r}. The states are {listed(map(repr, labels), 12) or 'none'}."
            )
        moves = self.unchecked(
            event=self.event & (self.to == labels.index(to)), origin=None, to=None, state_labels=None
        )
        return moves.rows_at(np.flatnonzero(self.origin == labels.index(origin)))

    def _check_times(self) -> None:
        times = self.given("time", "entry", "upper")
        merged = merge_ties(self.time if len(times) == 1 else np.concatenate([*times.values()]))
        self.__dict__.update(zip(times, np.split(merged, len(times)), strict=True))
        end = self.time if self.upper is None else self.upper
        remedy = "The event lies in (lower, upper]: check the order of the two, or drop those rows."
        columns.refuse("upper", end < self.time, "is below lower", remedy)
        if self.entry is not None:
            remedy = "A row is at risk on (entry, time]: check the order of the two, or drop those rows."
            columns.refuse(
                "entry", self.entry > self.time, f"is after {'time' if self.upper is None else 'lower'}", remedy
            )
            columns.refuse("event", self.event & (end == self.entry), "is at the entry time", NO_TIME_AT_RISK)
        elif self.upper is not None:
            columns.refuse("event", self.event & (end == 0), "is at time 0", NO_TIME_AT_RISK)

        if self.truncation is not None:
            late = np.where(self.event & (end == self.time), self.time / (1 + TIE), self.time * (1 + TIE))
            remedy = (
                "Every row's event came by its truncation, so a censored row must end before that. Check the order."
            )
            columns.refuse("truncation", late > self.truncation, "leaves no time for the event", remedy)

    def require_plain(self, what: str, states: bool = False) -> None:
        """Refuse intervals and a background, and states unless they are allowed, where they would be misread."""
        if self.upper is not None:
            raise DataError(
                f"{what} needs the exact time of each event, which intervals do not give. Use a parametric "
                "fit's predict and compare."
            )
        if self.background is not None:
            raise DataError(
                f"{what} would take every event as the model's, but these data have a background hazard. "
                "Make them without it."
            )
        if self.truncation is not None:
            raise DataError(
                f"{what} takes everyone at risk to be in the data, but right truncation leaves out those with a late "
                "event. Use a parametric fit's predict and compare."
            )
        if self.to is not None and not states:
            raise DataError(
                f"{what} is for one kind of event, but these data have states. Use aalen_johansen, or work "
                "on data.transition(origin, to)."
            )

    @property
    def typical_times(self) -> Array:
        """`time`, with a plausible time within each interval in place of its lower limit."""
        return self.time if self.upper is None else typical_times(self.time, self.upper)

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

    def given(self, *names: str) -> dict[str, Array]:
        """Those of these columns that the data have. By default of all the `COLUMNS`."""
        return {name: column for name in names or COLUMNS if (column := getattr(self, name)) is not None}

    def unchecked(self, **fields: Any) -> Self:
        """A copy with other fields, which are trusted."""
        changed = copy.copy(self)
        changed.__dict__.update(fields)
        return changed

    def on_host(self) -> Self:
        """With NumPy columns that have been checked, if these came out of a JAX transformation."""
        if self._is_checked and not any(isinstance(column, jax.Array) for column in self.given(*_LEAVES).values()):
            return self
        checked = type(self)(**self.given() | dict.fromkeys(_CODED))
        codes = jax.tree.map(np.asarray, self.given(*_CODED, *OWNERS))
        if self.id is not None:
            codes["id"], codes["id_labels"] = by_first_appearance("id", codes["id"], len(self))
        checked = checked.unchecked(**codes, **{name: getattr(self, name) for name in _STATIC})
        check_nesting(checked)
        return checked

    def rows_at(self, rows: Array) -> Self:
        """These rows, in this order. All strata stay known, so that the parameters stay the same."""
        fields = {name: column[rows] for name, column in self.given(*BY_ROW).items()}
        for name in self.given("id", "cluster"):
            labels = getattr(self, f"{name}_labels")
            fields[name], kept = by_first_appearance(name, fields[name], len(fields[name]))
            fields[f"{name}_labels"] = kept if labels is None else labels[kept]
        return self.unchecked(**fields, dropped=0)

    def encode(self, frame: Any) -> Array:
        """The covariates of new rows, as (rows, names), with the levels and transforms of `from_frame`."""
        if self.encoding is None or self.covariates is None:
            raise DataError("Only data that Data.from_frame made with covariates have an encoding.")
        table = self.encoding.covariates(frame)
        return covariate_matrix(table, len(table[self.names[0]]))[0]

    def with_covariates(self, covariates: Any) -> Self:
        """With more covariates, by name, such as an effect in some of the episodes of `split`."""
        more, own = columns.named_columns(covariates), () if self.covariates is None else self.covariates.T
        if more is None or not set(more).isdisjoint(self.names):
            raise DataError(
                f"Give the new covariates in a dict or a frame, with other names than {listed(self.names)}."
            )
        matrix, names = covariate_matrix(dict(zip(self.names, own, strict=True)) | more, len(self))
        return self.unchecked(covariates=matrix, covariate_names=names, encoding=None)

    def without_covariates(self) -> Self:
        """The same rows for a model of one population."""
        return self.unchecked(covariates=None, covariate_names=None)

    def without_owners(self) -> Self:
        """The same rows, each as a person and a unit of its own."""
        return self.unchecked(**dict.fromkeys((*OWNERS, "id_labels", "cluster", "cluster_labels")), cluster_is_id=False)

    def __len__(self) -> int:
        return self.time.shape[-1]

    def __repr__(self) -> str:
        if not isinstance(self.event, np.ndarray):
            return "Data(traced)"
        names = [name for name in self.given(*COLUMNS[2:], "id") if name != "cluster" or not self.cluster_is_id]
        parts = [f"{len(self)} rows", f"{np.count_nonzero(self.event)} events", *names]
        return f"Data({', '.join(parts)})"

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """The columns are the leaves. Labels of people and clusters stay behind, so new ones compile nothing."""
        return [getattr(self, name) for name in _LEAVES], tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Any, ...], leaves: list[Any]) -> Self:
        """The inverse of `tree_flatten`."""
        data = object.__new__(cls)
        data.__dict__.update(zip(_LEAVES + _STATIC, (*leaves, *labels), strict=True), _is_checked=False)
        return data
