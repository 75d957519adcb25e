"""Finding damage in files of versions 1 and 2. They have no manifest, so their parts are checked against each other."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsurv import archive
from jaxsurv.data.data import Data
from jaxsurv.estimation.options import Options
from jaxsurv.estimation.status import Status
from jaxsurv.fitting.estimates import inside
from jaxsurv.fitting.fit import fit
from jaxsurv.forms.form import Effort, Moving
from jaxsurv.inference.fitted import Fitted
from jaxsurv.likelihoods.equations import has_pilot
from jaxsurv.likelihoods.likelihood import evaluator
from jaxsurv.models.model import Model
from jaxsurv.report.stored_models import NeedsCode
from jaxsurv.resampling.checkpoint import are_replicates
from jaxsurv.support.errors import AccuracyWarning, DataError, ModelError, listed, warn
from jaxsurv.support.runtime import Array

# Members with a value for each row, besides the data's own columns.
_BY_ROW = ("replicates.within", "replicates.censoring")
# The curvature was stored from the solver's last point. Damage that matters moves it by more than this share.
CURVATURE_SLACK = 1e-3


class _Inconsistent(Exception):
    """Two parts of a file contradict each other."""


@contextlib.contextmanager
def damage_named(path: archive.FilePath, has_users_code: bool) -> Iterator[None]:
    """While unpacking. A model that does not fit the file is the file's fault, unless the user passed part of it."""
    try:
        yield
    except (DataError, NeedsCode, MemoryError):
        raise
    except ModelError as error:
        if has_users_code:
            raise
        raise archive.damaged(path, "its model, data and estimates do not agree") from error
    except KeyError as error:
        raise archive.damaged(path, f"it lacks {error}") from None
    except (_Inconsistent, ValueError, TypeError, IndexError, AttributeError) as error:
        raise archive.damaged(path, error) from error


def _needed(header: dict[str, Any], arrays: dict[str, Array]) -> list[str]:
    """The members that the rest of the file shows it to have had."""
    data = header["data"]
    recipe = header.get("recipe")
    evidence = {
        "data.time": True,
        "data.event": True,
        "data.covariates": data["covariate_names"],
        "data.strata": "strata_labels" in data,
        "data.to": "state_labels" in data,
        "data.cluster": "cluster_labels" in data or "data.cluster_labels" in arrays or "data.continues" in arrays,
        "data.entry": "data.continues" in arrays,
        "data.offset": data.get("encoding", {}).get("offset"),
        "replicates.within": recipe and "within" not in recipe,
        "replicates.censoring": recipe and "censoring" not in recipe,
    }
    return [name for name, was_there in evidence.items() if was_there]


def check_members(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """That none is known to be missing, and that their sizes agree."""
    if lacking := [name for name in _needed(header, arrays) if name not in arrays]:
        raise _Inconsistent(f"it lacks {listed(lacking)}")
    rows = len(arrays["data.time"])
    for name, values in arrays.items():
        is_column = name.startswith("data.") and not name.startswith(("data.seen.", "data.cluster_labels"))
        if (is_column or name in _BY_ROW) and values.shape[:1] != (rows,):
            raise _Inconsistent(f"{name} has another length than data.time")
    labels = header["data"].get("cluster_labels", arrays.get("data.cluster_labels"))
    if labels is not None and not np.isin(arrays["data.cluster"], np.arange(len(labels))).all():
        raise _Inconsistent("data.cluster does not match its labels")
    if header["kind"] == "bootstrap":
        x = arrays["replicates.x"]
        if not are_replicates(x, arrays["replicates.status"], len(header["names"])):
            raise _Inconsistent("its replicates do not match their statuses")


def may_have_misread_people(header: dict[str, Any], arrays: dict[str, Array]) -> bool:
    """Whether the fit depends on which row continues which, as those versions guessed it from clusters and times."""
    depends = header["model"]["make"] == "Frailty" or header["options"]["time_weight"] is not None
    return (
        header["version"] < archive.FIRST_WITH_MANIFEST
        and depends
        and "data.cluster" in arrays
        and "data.entry" in arrays
    )


def fitted_again(model: Model, data: Data, options: Options, stored_loglik: float) -> Fitted:
    """The fit that such a file should have held."""
    again = inside(fit(model, data, **vars(options)))
    warn(
        f"The stored log-likelihood, {stored_loglik:.3f}, is not that of this model and these data. When the file was "
        "written, a frailty or a time weight misread rows that continue each other. So the model has been fitted "
        f"again, and has {again.loglik:.3f}. Check that it is the same model, and run any bootstrap of it again.",
        AccuracyWarning,
    )
    return again


def check_estimate(loaded: Fitted, arrays: dict[str, Array]) -> None:
    """That the stored estimates and curvature are those at x, whose log-likelihood has been checked."""
    if not np.array_equal(arrays["x"], loaded.x, equal_nan=True):
        return  # It has been fitted again.
    if not np.allclose(arrays["coef"], loaded.coef, rtol=1e-9, atol=0, equal_nan=True):
        raise _Inconsistent("coef does not match x")
    estimate = loaded.estimate
    if "curvature" not in arrays or estimate.status != Status.CONVERGED or has_pilot(estimate.likelihood):
        return
    moving = Moving.NOTHING
    if not estimate.problem.is_trusted:
        moving = estimate.problem.refined(estimate.x, estimate.grid, Effort(estimate.problem.tolerance)).moving
    if moving == Moving.BEND:
        warn(
            "This hazard bends at an estimated time, and files of this version hold errors for it that are too small. "
            "Fit it again: fit(loaded.model, loaded.data).",
            AccuracyWarning,
        )
    if moving:
        return  # The curvature was taken from differences.
    found = evaluator(estimate.likelihood, estimate.problem.rows.units)(estimate.x).curvature
    scale = np.sqrt(abs(np.diag(found)))
    is_close = abs(arrays["curvature"] - found) <= CURVATURE_SLACK * np.outer(scale, scale)
    if not is_close[np.ix_(loaded.free, loaded.free)].all():
        raise _Inconsistent("curvature is not that of the log-likelihood at x")
