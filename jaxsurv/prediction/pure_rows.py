"""The rows of a pure prediction. Without a fit, only the model and the shape of θ say how to read them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsurv.data import columns
from jaxsurv.data.columns import named_columns
from jaxsurv.data.data import Data
from jaxsurv.data.rows import Subjects
from jaxsurv.forms.form import Form
from jaxsurv.forms.hazardless import require_hazard
from jaxsurv.forms.proportional import CoxForm
from jaxsurv.models.model import Model
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.errors import DataError, ModelError
from jaxsurv.support.limits import MOST_ROWS, check_count, check_memory, check_rows
from jaxsurv.support.runtime import Array, PyTree, float_type, is_traced, namespace, nodes_of
from jaxsurv.tracing.parameters import Parameters

_POSITIONS = (
    "theta does not know the labels of its strata. Pass strata= with each row's position along its first axis: "
    "data.strata for the rows that were fitted, or data.strata_labels.index(label)."
)


# The numbers that XLA holds for each value, as measured: to invert a cumulative hazard, and for any other quantity.
_FOR_AN_INVERSE = 64
_FOR_A_VALUE = 2
# The host's columns for one row, in bytes.
_FOR_A_ROW = 48
_IN_PARTS = "Ask for fewer at a time, in a loop or with jax.lax.map."


def check_size(rows: int, times: int, inverts: bool) -> None:
    """Refuse results that cannot be held, before any array is made for them. XLA would be killed without a word."""
    check_count("rows", rows, MOST_ROWS, _IN_PARTS)
    for_a_value = float_type().itemsize * (_FOR_AN_INVERSE if inverts else _FOR_A_VALUE)
    check_memory(f"Computing {rows * times:,} values", rows * (_FOR_A_ROW + times * for_a_value), _IN_PARTS)


def _bound(model: Model, data: Data, strata: int | None) -> Form:
    with np.errstate(all="ignore"):
        return model.bind(data if strata is None else data.unchecked(strata_labels=tuple(range(strata))))


def _strata_in(model: Model, theta: PyTree, data: Data) -> float:
    """How many strata give these columns as many parameters as θ has."""
    one, two = (len(_bound(model, data, count).parameters.names) for count in (1, 2))
    return 1 + (len(Parameters.like(theta).names) - one) / max(two - one, 1)


def _is_one_row(model: Model, theta: PyTree, width: int, stratified: bool) -> bool:
    """Whether a vector of this length is one row. For a model with a single coefficient, it is a column."""
    if width == 1:
        return True
    try:
        form = _bound(model, Data(np.ones(1), covariates=np.zeros((1, 1))), None)
    except ModelError:
        return True
    if form.is_effect.any() and not stratified:
        return len(form.parameters.names) != len(Parameters.like(theta).names)
    raise DataError("This vector of covariates may be one row or one column. Pass z[None] or z[:, None].")


def _rows(
    model: Model, theta: PyTree, covariates: Any, by_row: dict[str, Any], n: int | None, check: Callable[[int], None]
) -> tuple[Data, bool]:
    """Data with these covariates, and whether they were given as one row without an axis."""
    if isinstance(covariates, Data):
        check(len(covariates))
        return covariates, False
    table = named_columns(covariates)
    lengths = [len(own) for own in (*(table or {}).values(), *by_row.values()) if np.ndim(own)]
    lengths += [] if n is None else [n]
    count = (lengths or [1])[0]
    check(count)
    if table is None and covariates is not None:
        check_rows(covariates)
        covariates = jnp.atleast_1d(jnp.asarray(covariates, float))
        if covariates.ndim > 1 or not _is_one_row(model, theta, len(covariates), by_row["strata"] is not None):
            check(len(covariates))
            return Data(np.ones(len(covariates)), covariates=covariates), False
        covariates = jnp.tile(covariates, (count, 1))
    return Data(np.ones(count), covariates=covariates if table is None else table), not lengths


def _stratified(model: Model, theta: PyTree, data: Data, strata: Any) -> tuple[Form, Array, Array]:
    """The form, each row's stratum, and which of those exist."""
    if strata is None:
        if data.strata is not None:
            raise DataError(_POSITIONS)
        return _bound(model, data, None), np.zeros(len(data), np.int32), np.ones(len(data), bool)
    if isinstance(strata, str):
        raise DataError(_POSITIONS)
    places, count = columns.as_column("strata", strata, len(data)), max(int(_strata_in(model, theta, data)), 1)
    if places.dtype.kind not in "iu":
        raise DataError(_POSITIONS)
    known = (places >= 0) & (places < count)
    if not is_traced(known) and not known.all():
        raise DataError(f"strata must be positions from 0 to {count - 1}. {_POSITIONS}")
    return _bound(model, data, count), (places * known).astype(np.int32), known


def prepared(
    model: Model, theta: PyTree, covariates: Any, n: int | None, check: Callable[[int], None], **by_row: Any
) -> tuple[Form, Array, People, bool]:
    """The form, its free coordinates, the people, and whether they have no axis. `check` is shown their number."""
    data, single = _rows(model, theta, covariates, by_row, n, check)
    if n not in (None, count := len(data)):
        raise DataError(f"n is {n}, but the covariates have {count} rows. Leave n out.")
    form, stratum, known = _stratified(model, theta, data, by_row.pop("strata"))
    require_hazard(form, "A prediction")
    if nodes_of(form, CoxForm):
        raise ModelError(
            "Cox's parameters hold no baseline. Take it from solution.baseline(times), or use Fit.predict."
        )
    if by_row["frailty"] is not None and form.conditional is form:
        raise ModelError("This model has no frailty. Leave that argument out.")
    own = {name: None if given is None else columns.numeric(name, given, count) for name, given in by_row.items()}
    z = np.zeros((count, 0)) if data.covariates is None else data.covariates
    subjects = Subjects(z, data.offset if own["offset"] is None else own["offset"], stratum)
    given = np.zeros(count) if own["given"] is None else own["given"]
    # A time that is NaN makes the row's results NaN.
    people = People.of(subjects, namespace(given, known).where(known, given, np.nan), np.ones(count))
    with np.errstate(all="ignore"):
        x = form.parameters.free(form.parameters.flatten(theta))
    return form, x, dataclasses.replace(people, frailty=own["frailty"]), single
