"""The forms of model. They read the covariates x, which is like an age, and g, which is 0 or 1."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from helpers import weibull_hazard

import jaxsurv as js


@dataclasses.dataclass(frozen=True)
class Writing:
    """How the user wrote a model: the unit of time, and whether the shape is written as its square root."""

    unit: float = 1.0
    rewritten: bool = False

    def hazard(self, function, **init):
        """A hazard with a shape and a scale. The root has no bound, so its coordinate is not linear in the shape's."""
        reads_covariates = function.__code__.co_argcount == 3
        if "scale" in init:
            init["scale"] *= self.unit
        else:
            init["log_scale"] += jnp.log(self.unit).item()
        positive = [name for name in ("shape", "scale") if name in init]
        if self.rewritten:
            init["root"] = init.pop("shape") ** 0.5
            positive.remove("shape")
            function = _with_root(function, reads_covariates)
        return js.Hazard(function, init, positive=positive, covariates=reads_covariates)


def _with_root(function, reads_covariates):
    def rewritten(s, theta, z):
        return function(s, theta | {"shape": theta["root"] ** 2}, *[z] * reads_covariates)

    return rewritten if reads_covariates else lambda s, theta: rewritten(s, theta, None)


def log_logistic_hazard(s, theta):
    odds = (s / theta["scale"]) ** theta["shape"]
    return theta["shape"] / s * odds / (1 + odds)


def hump_hazard(s, theta, z):
    """The covariates move both the height and the place of the hump."""
    shape = theta["shape"] * jnp.exp(theta["g_on_shape"] * z["g"])
    scale = jnp.exp(theta["log_scale"] + theta["x"] * z["x"] + theta["g"] * z["g"])
    return log_logistic_hazard(s, {"shape": shape, "scale": scale})


def cure_hazard(s, theta, z):
    """x acts on the chance of a cure, and g on the time to the event of the others."""
    scale = theta["scale"] * jnp.exp(theta["g"] * z["g"])
    uncured = jax.nn.sigmoid(theta["level"] + theta["x"] * z["x"] - (s / scale) ** theta["shape"])
    return uncured * weibull_hazard(s, {"shape": theta["shape"], "scale": scale})


def bend_hazard(s, theta):
    """It rises until an estimated time, and is level from then on."""
    return jnp.exp(theta["level"]) / theta["scale"] * jnp.minimum(s / theta["scale"], 1) ** theta["shape"]


def weibull(writing):
    return writing.hazard(weibull_hazard, shape=1.2, scale=4.0)


def log_logistic(writing):
    return writing.hazard(log_logistic_hazard, shape=1.5, scale=3.0)


def proportional(writing):
    return js.ProportionalHazards(weibull(writing))


def hump(writing):
    return writing.hazard(hump_hazard, shape=1.5, log_scale=1.0, x=0.0, g=0.0, g_on_shape=0.0)


def cure(writing):
    return writing.hazard(cure_hazard, shape=1.5, scale=3.0, level=1.0, x=0.0, g=0.0)


def illness_death(first, others, **options):
    return js.MultiState({("start", "1"): first, ("start", "2"): others, ("1", "2"): others}, **options)


@dataclasses.dataclass(frozen=True)
class Form:
    """One form of model.

    Attributes:
        model: Makes it from a `Writing`.
        tags: The words by which `refusals.py` and the changes know it.
        outcome: What the data must be of: "lifetime", "causes", "histories" or "recurrences".
        time_weight: The option of `fit`.
        horizon: With a time weight, a time at which enough are still at risk.
    """

    model: Callable
    tags: str = ""
    outcome: str = "lifetime"
    time_weight: object = None
    horizon: float = 8.0


FORMS = {
    "proportional": Form(proportional),
    "accelerated": Form(lambda writing: js.AcceleratedTime(log_logistic(writing))),
    "hump": Form(hump),
    "cure": Form(cure),
    "bend": Form(
        lambda writing: js.ProportionalHazards(writing.hazard(bend_hazard, shape=1.0, scale=1.5, level=-1.0)), "bend"
    ),
    "linked": Form(
        lambda writing: js.Regression(js.families.weibull(), {"scale": ["x", "g"], "shape": ["g"]}), "built-in"
    ),
    "piecewise": Form(lambda writing: js.ProportionalHazards(js.families.piecewise(pieces=3)), "built-in"),
    "efron": Form(lambda writing: js.Cox(), "built-in cox efron"),
    "breslow": Form(lambda writing: js.Cox("breslow"), "built-in cox"),
    "frailty": Form(lambda writing: js.Frailty(proportional(writing)), "frailty"),
    "inverse-censoring": Form(proportional, "time-weight", time_weight=js.time_weights.inverse_censoring()),
    "inverse-at-risk": Form(
        lambda writing: js.Cox("breslow"), "built-in cox time-weight", time_weight=js.time_weights.inverse_at_risk()
    ),
    "competing": Form(
        lambda writing: js.MultiState.competing_risks({"1": hump(writing), "2": proportional(writing)}),
        outcome="causes",
    ),
    "competing-weighted": Form(
        lambda writing: js.MultiState.competing_risks(dict.fromkeys("12", js.Cox()), shared="x"),
        "built-in cox efron time-weight",
        "causes",
        js.time_weights.inverse_censoring() * js.time_weights.inverse_at_risk(),
        horizon=6.0,
    ),
    "illness-reset": Form(
        lambda writing: illness_death(proportional(writing), proportional(writing), clock={("1", "2"): "reset"}),
        "simulated",
        "histories",
    ),
    "illness-cox": Form(lambda writing: illness_death(js.Cox(), js.Cox()), "built-in cox efron", "histories"),
    "recurrent": Form(lambda writing: js.MultiState.recurrent(hump(writing)), outcome="recurrences"),
    "recurrent-frailty": Form(
        lambda writing: js.Frailty(js.MultiState.recurrent(proportional(writing), clock="reset"), "lognormal"),
        "frailty",
        "recurrences",
    ),
}
