"""`save` and `load`: a fit or a bootstrap in one file, with neither pickle nor code."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxsurv import archive
from jaxsurv.data import columns
from jaxsurv.data.labels import labelled
from jaxsurv.estimation.estimate import Sides
from jaxsurv.estimation.options import Options
from jaxsurv.estimation.status import Status
from jaxsurv.fitting.estimates import inside
from jaxsurv.fitting.fit import Fit
from jaxsurv.grid.grid import Grid
from jaxsurv.inference.fitted import Fitted
from jaxsurv.models.model import Model
from jaxsurv.models.time_weight import as_time_weight
from jaxsurv.report import old_files
from jaxsurv.report.stored_data import pack_data, unpack_data
from jaxsurv.report.stored_models import NeedsCode, model_from, time_weight_from
from jaxsurv.resampling.bootstrap import Bootstrap, refits_of
from jaxsurv.resampling.checkpoint import fingerprint
from jaxsurv.resampling.options import Recipe, warn_of_old_law
from jaxsurv.resampling.refits import Refits
from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.programs import on_host
from jaxsurv.support.runtime import Array, PyTree

# Marks an option that was a function, and must be passed again.
FUNCTION = "function"
_FIGURES = ("loglik", "error", "message", "steps")
_GRID = ("edges", "at_break", "rough", "error")


def _pack_fit(fit: Fitted) -> tuple[dict[str, Any], dict[str, Array]]:
    estimate, options = fit.estimate, copy.copy(fit.options)
    data, arrays = pack_data(fit.data)
    weight = None if options.time_weight is None else as_time_weight(options.time_weight).recipe
    header = {
        "model": fit.model.recipe,
        "title": fit.model.title,
        "names": fit.names,
        "limits": [[str(limit) for limit in pair] for pair in fit.parameters.limits],
        "data": data,
        "options": {
            "time_weight": FUNCTION if weight is not None and None in weight else weight,
            "horizon": None if options.horizon is None else float(options.horizon),
            "penalty": None if options.penalty is None else FUNCTION,
            "optimizer": options.optimizer,
            "tolerance": float(options.tolerance),
            "max_steps": None if options.max_steps is None else int(options.max_steps),
            "fixed": {fit.names[j]: fit.coef[j] for j in np.flatnonzero(fit.problem.is_fixed)} or None,
        },
        "estimate": {name: getattr(estimate, name) for name in _FIGURES} | {"status": int(estimate.status)},
        "exact": estimate.problem.uses_closed_form,
        "bends": estimate.problem.has_bends,
    }
    optional = {"curvature": estimate.curvature, "held": estimate.held, "origin": estimate.problem.origin}
    arrays |= {"x": estimate.x, "coef": fit.coef} | {name: v for name, v in optional.items() if v is not None}
    if estimate.sides is not None:
        arrays |= {f"sides.{name}": values for name, values in estimate.sides._asdict().items()}
    if (grid := estimate.grid) is not None:
        header["grid"] = {"from_zero": grid.from_zero, "evaluates_events": grid.evaluates_events}
        arrays |= {f"grid.{name}": getattr(grid, name) for name in _GRID}
    return header, arrays


def _pack_bootstrap(boot: Refits) -> tuple[dict[str, Any], dict[str, Array]]:
    header, arrays = _pack_fit(boot.fit)
    recipe, n = dict(vars(boot.recipe)), len(boot.fit.data)
    arrays |= {"replicates.x": boot.x, "replicates.status": boot.status}
    if recipe["within"] is not None and not isinstance(recipe["within"], str):
        arrays["replicates.within"] = labelled("within", recipe.pop("within"), n)[0]
    if callable(recipe["censoring"]):
        recipe["censoring"], header["fingerprint"] = FUNCTION, fingerprint(boot.replicates, boot.scheme)
    elif recipe["censoring"] is not None:
        arrays["replicates.censoring"] = columns.as_column("censoring", recipe.pop("censoring"), n).astype(float)
    recipe["bandwidth"] = recipe["bandwidth"] and float(recipe["bandwidth"])
    return header | {"recipe": recipe}, arrays


@on_host
def save(result: Fit | Bootstrap, path: archive.FilePath) -> None:
    """Write a fit or a bootstrap, with its data, to one file. The file is replaced whole or not at all."""
    if not isinstance(result, Fit | Bootstrap):
        raise ModelError(f"save takes a fit or a bootstrap, and then a path, not {type(result).__name__}.")
    if isinstance(result, Fit):
        archive.write(path, "fit", *_pack_fit(inside(result)))
    else:
        archive.write(path, "bootstrap", *_pack_bootstrap(refits_of(result)))


def _with_functions(stored: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    lacking = [name for name, value in stored.items() if value == FUNCTION and given.get(name) is None]
    if lacking:
        raise NeedsCode(f"The file holds no code. Pass the same {listed(f'{name}=' for name in lacking)} again.")
    return {name: given[name] if value == FUNCTION else value for name, value in stored.items()}


def _unpack_fit(header: dict[str, Any], arrays: dict[str, Array], given: Mapping[str, Any]) -> Fit:
    data = as_known_now = unpack_data(
        header["data"], arrays, given["formula"], given["context"] or {}, header["version"]
    )
    if "data.continues" in arrays and header["options"]["time_weight"] is not None:
        # Formats 1 and 2 took the n of a weight n / Y(s) from the pieces of split rows, and the log-likelihood has it.
        data = data.unchecked(source=None)
    model = model_from(header["model"], header["title"], given["model"]).adapt(data)
    options = _with_functions(header["options"], given)
    if isinstance(options["time_weight"], list):
        options["time_weight"] = time_weight_from(options["time_weight"])
    parameters = model.bind(data).parameters
    if list(parameters.names) != header["names"] or not np.array_equal(
        np.reshape(parameters.limits, (-1, 2)), np.array(header["limits"], float).reshape(-1, 2)
    ):
        raise ModelError(
            f"This is not the model of the file ({header['title']}), which has the parameters "
            f"{listed(header['names'], 12)}. Pass one with the same names, order and bounds."
        )
    grid = Grid(*(arrays[f"grid.{name}"][()] for name in _GRID), **header["grid"]) if "grid" in header else None
    estimate = header["estimate"] | {"grid": grid, "x": arrays["x"], "curvature": arrays.get("curvature")}
    estimate["status"] = Status(estimate["status"])
    estimate["held"] = arrays.get("held")
    if "sides.points" in arrays:
        estimate["sides"] = Sides(arrays["sides.points"], arrays["sides.weights"])
    layout = (header["exact"], arrays.get("origin"), header.get("bends", False))
    try:
        return Fit(Fitted.restore(model, data, Options(**options), estimate, *layout))
    except ModelError:
        if not old_files.may_have_misread_people(header, arrays):
            raise
    return Fit(old_files.fitted_again(model, as_known_now, Options(**options), estimate["loglik"]))


def _unpack_bootstrap(header: dict[str, Any], arrays: dict[str, Array], given: Mapping[str, Any]) -> Bootstrap:
    recipe: dict[str, Any] = {"law": 1} | _with_functions(header["recipe"], given)
    for field in dataclasses.fields(Recipe):
        recipe.setdefault(field.name, arrays.get(f"replicates.{field.name}"))
    fit, x, status = _unpack_fit(header, arrays, given), arrays["replicates.x"], arrays["replicates.status"]
    boot = Refits.restore(inside(fit), Recipe(**recipe), x, status, header.get("fingerprint"))
    warn_of_old_law(boot.recipe, "This bootstrap")
    return Bootstrap(fit, boot)


@on_host
def load(
    path: archive.FilePath,
    model: Model | None = None,
    *,
    time_weight: Any = None,
    penalty: Callable[[PyTree], Any] | None = None,
    censoring: Any = None,
    formula: str | None = None,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """The fit or the bootstrap that `save` wrote. Nothing in the file is run as code.

    Args:
        path: The file.
        model: The model, if it had a hazard of your own. It is checked against the stored log-likelihood.
        time_weight: The same as at the fit, if it was a function. So too `penalty`, and a bootstrap's `censoring`.
        formula: The same as in `Data.from_frame`, if it called more than NumPy's and the formula's own functions.
        context: The same as there.
    """
    given = {"model": model, "time_weight": time_weight, "penalty": penalty, "censoring": censoring}
    given |= {"formula": formula, "context": context}
    header, arrays = archive.read(path, ("fit", "bootstrap"))
    unpack = _unpack_fit if header["kind"] == "fit" else _unpack_bootstrap
    if header["version"] >= archive.FIRST_WITH_MANIFEST:
        return unpack(header, arrays, given)
    with old_files.damage_named(path, any(value is not None for value in given.values())):
        old_files.check_members(header, arrays)
        result = unpack(header, arrays, given)
        old_files.check_estimate(inside(result.fit if isinstance(result, Bootstrap) else result), arrays)
    return result
