"""Making models and time weights again from their recipes. A recipe names a public function and its arguments."""

from collections.abc import Callable
from typing import Any

from jaxsurv import families, time_weights
from jaxsurv.models.frailty import Frailty
from jaxsurv.models.hazard import Hazard
from jaxsurv.models.linked import Regression
from jaxsurv.models.model import Model
from jaxsurv.models.multistate import MultiState
from jaxsurv.models.regression import AcceleratedTime, Cox, ProportionalHazards
from jaxsurv.models.time_weight import TimeWeight
from jaxsurv.report.stored_data import label_from_json
from jaxsurv.support.errors import DataError, ModelError


class NeedsCode(ModelError):
    """The result had a function of the user's, which no file holds, and which was not passed again."""


def _multi_state(
    moves: list[Any], clocks: list[str], shared: dict[str, Any], covariates: list[Any], **parts: Model
) -> Model:
    moves = [*map(label_from_json, moves)]
    return MultiState(
        dict(zip(moves, parts.values(), strict=True)),
        clock=dict(zip(moves, clocks, strict=True)),
        shared={key: own and [moves[k] for k in own] for key, own in shared.items()},
        covariates={move: names for move, names in zip(moves, covariates, strict=True) if names is not None},
    )


_MAKERS: dict[str, Callable[..., Any]] = {
    **{name: getattr(families, name) for name in families.__all__},
    **{kind.__name__: kind for kind in (Cox, ProportionalHazards, AcceleratedTime, Regression, Frailty)},
    "MultiState": _multi_state,
}
_WEIGHTS = {name: getattr(time_weights, name) for name in ("inverse_at_risk", "inverse_censoring", "kernel", "window")}


def _maker(known: dict[str, Callable[..., Any]], name: str) -> Callable[..., Any]:
    if name not in known:
        raise DataError(f"The file holds a {name}, which this version lacks. Upgrade jaxsurv.")
    return known[name]


def _own_hazards(recipe: dict[str, Any]) -> int:
    return (recipe["make"] is None) + sum(map(_own_hazards, recipe.get("parts", {}).values()))


def _made(recipe: dict[str, Any], own: Any) -> Model:
    if recipe["make"] is None:
        return own
    parts = {name: _made(part, own) for name, part in recipe.get("parts", {}).items()}
    return _maker(_MAKERS, recipe["make"])(**recipe.get("arguments", {}), **parts)


def model_from(recipe: dict[str, Any], title: str, given: Any) -> Model:
    """The stored model, or the given one. A user's hazard alone is put back in the one place that lacks it."""
    if given is None and _own_hazards(recipe):
        raise NeedsCode(f"The file holds a fit of your own hazard ({title}), and no code. Pass it again as model=.")
    if given is not None and not isinstance(given, Model):
        raise ModelError(
            f"model must be the model that was fitted, such as Hazard(fn, init), not {type(given).__name__}."
        )
    fills = _own_hazards(recipe) == 1 and type(given) is Hazard
    return _made(recipe, given) if given is None or fills else given


def time_weight_from(recipe: list[Any]) -> TimeWeight:
    """The product of the stored factors."""
    first, *others = (_maker(_WEIGHTS, name)(*arguments) for name, *arguments in recipe)
    for other in others:
        first *= other
    return first
