"""`Hazard`: a model made from a hazard function and nothing else."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.columns import plain_times
from jaxsurv.data.data import Data
from jaxsurv.forms.form import Form
from jaxsurv.forms.parameter_layout import lay_out
from jaxsurv.forms.parametric import ParametricForm
from jaxsurv.forms.proportional import GeneralForm, ProportionalForm
from jaxsurv.models import hazard_values
from jaxsurv.models.model import Model
from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.limits import MOST_BREAKS, check_count
from jaxsurv.support.runtime import Array, PyTree, float_type, is_traced, namespace
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.parameters import Limits, Parameters
from jaxsurv.tracing.self_contained import whole_code
from jaxsurv.tracing.table import Baselines, Signature
from jaxsurv.tracing.traced import Traced

F = TypeVar("F", bound=ParametricForm)


class Hazard(Model):
    """A parametric model, given by its hazard α(s, θ).

    Args:
        fn: `fn(s, theta)`, or `fn(s, theta, z)` with `covariates=True`: the hazard at one time, written
            with `jax.numpy`. `z` is one row: a dict if the covariates have names, otherwise a vector.
        init: Starting values, as a scalar, an array or any pytree. `theta` has the same shape.
        positive: The names of the parameters that must be positive, or True for all. A name covers every
            entry of an array.
        bounds: `{name: (lower, upper)}`, or one pair for all. None is no limit.
        log: `fn` returns log α.
        cumulative: A closed form of the integral of α from 0, with the arguments of `fn`. It is never
            needed. It is checked against `fn`, and used where it is faster or more accurate than the grid.
        breaks: Times at which the hazard jumps or has a kink. Jumps are found without this, too.
        covariates: `fn` reads the covariates itself.

    >>> model = Hazard(lambda s, theta: theta["a"] * s, {"a": 1.0}, positive=("a",))
    >>> float(model.cumulative(3.0, {"a": 2.0}).round(9))
    9.0
    """

    trusted = False
    kind = "Hazard"
    # The parameter, if one is known, whose free coordinate is a term of log α and no more.
    level: str | None = None

    def __init__(
        self,
        fn: Callable[..., Any],
        init: PyTree,
        *,
        positive: Iterable[str | int] | str | bool = (),
        bounds: Mapping[Any, Limits] | Limits | None = None,
        log: bool = False,
        cumulative: Callable[..., Any] | None = None,
        breaks: Iterable[float] = (),
        covariates: bool = False,
    ) -> None:
        arguments = ("s", "theta", "z") if covariates else ("s", "theta")
        user_functions.check_signature("The hazard", fn, arguments)
        if cumulative is not None:
            user_functions.check_signature("cumulative", cumulative, arguments)
        self._fn, self._cumulative, self._log, self.takes_covariates = fn, cumulative, log, covariates
        self.parameters = Parameters.like(init).bounded(positive, bounds)
        if not len(self.parameters.names):
            raise ModelError("init holds no parameters. Give at least one starting value.")
        self._init = self.parameters.flatten(init)
        self.parameters.check(self._init, "The starting value")
        self._breaks = _checked_breaks(breaks)
        self._traces: dict[tuple[Signature, Any, Any], Traced] = {}

    @staticmethod
    def from_cumulative(fn: Callable[..., Any], init: PyTree, **options: Any) -> "Hazard":
        """From the cumulative hazard `fn(t, theta)`, which is 0 at time 0. JAX derives α from it.

        Args:
            options: `positive`, `bounds`, `breaks` and `covariates`, as for `Hazard`.
        """
        if unknown := options.keys() - {"positive", "bounds", "breaks", "covariates"}:
            raise ModelError(f"from_cumulative takes no {listed(unknown)}: fn is the cumulative hazard itself.")
        arguments = ("s", "theta", "z") if options.get("covariates") else ("s", "theta")
        user_functions.check_signature("The cumulative hazard", fn, arguments)
        return Hazard(functools.partial(_slope_in_time, fn), init, cumulative=fn, **options)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters, flat and in the order in which they were written."""
        return tuple(self.parameters.names)

    @property
    def init(self) -> PyTree:
        """The starting values."""
        return self.parameters.unflatten(self._init.copy())

    @property
    def breaks(self) -> tuple[float, ...]:
        """The declared jumps and kinks."""
        return self._breaks

    def hazard(self, s: Any, theta: PyTree, z: Any = None) -> Array:
        """α at a time or an array of times."""
        return hazard_values.hazard(self._single, s, theta, z)

    def psi(self, s: Any, theta: PyTree, z: Any = None) -> Array:
        """ψ = ∂ log α / ∂θ, with a last axis in the order of `names`."""
        return hazard_values.derivative(self._single, s, theta, z, order=1)

    def dpsi(self, s: Any, theta: PyTree, z: Any = None) -> Array:
        """Dψ = ∂² log α / ∂θ ∂θ, with two last axes in the order of `names`."""
        return hazard_values.derivative(self._single, s, theta, z, order=2)

    def cumulative(self, t: Any, theta: PyTree, z: Any = None) -> Array:
        """A, the integral of α from 0 to a time or an array of times."""
        return hazard_values.cumulative(self._single, t, theta, z)

    def log_inside(self, s: Array, theta: PyTree) -> Array:
        """log α inside another hazard."""
        if self._log:
            return user_functions.scalar("The hazard", self._fn, s, theta)
        hazard = functools.partial(user_functions.scalar, "The hazard", self._fn)
        return Traced.of(lambda s: hazard(s, theta), s, logarithm=True, pure=self.trusted)(s)

    def _functions(self, *arguments: Any) -> list[Array]:
        """α or log α, and then any closed form, inside a trace."""
        given = {"The hazard": self._fn, "cumulative": self._cumulative}
        return [user_functions.scalar(what, f, *arguments) for what, f in given.items() if f is not None]

    def _baselines(
        self, parameters: Parameters, places: Any, covariates: tuple[str, ...] | int | None, in_log_time: bool = False
    ) -> Baselines:
        """The functions as they are now."""
        signature = Signature(parameters, covariates, in_log_time, float_type())
        codes = tuple(whole_code(f) for f in (self._fn, self._cumulative) if f is not None)
        # The types in a trace name the mesh that it was made under.
        key = (signature, codes, jax.sharding.get_abstract_mesh())
        if (traced := self._traces.get(key)) is None:
            what = "The hazard" if self._cumulative is None else "The hazard or its cumulative"
            traced = signature.trace(what, self._functions, logarithm=not self._log, pure=self.trusted)
            # These read nothing that could change, and tracing them again would add a fifth to a small fit.
            if self.trusted or (all(codes) and parameters.are_plain):
                self._traces[key] = traced
        return Baselines(traced, places, self._breaks, self.trusted, in_log_time)

    def _single(self, names: tuple[str, ...] | None, width: int) -> ParametricForm:
        """The model on the user's own scale, for one subject with these covariates."""
        if self.takes_covariates != bool(width):
            raise ModelError("Pass z, one row of covariates, if and only if the hazard has covariates=True.")
        parameters = self.parameters.unbounded()
        baselines = self._baselines(parameters, (range(len(self._init)),), names or width or None)
        return GeneralForm(self._init[None], parameters, 0, baselines, self.has_closed_form)

    def cumulative_inside(self, t: Array, theta: PyTree) -> Array:
        """A inside another hazard."""
        return self.cumulative(t, theta) if self._cumulative is None else self._cumulative(t, theta)

    @property
    def has_closed_form(self) -> bool:
        """Whether it was given its cumulative hazard."""
        return self._cumulative is not None

    def starts(self, data: Data) -> list[Array]:
        """Starting values for these data, each flat."""
        return [self._init]

    @property
    def hazard_names(self) -> Collection[str]:
        return self.init if isinstance(self.init, dict) else ()

    def adapt(self, data: Data) -> "Hazard":
        return self

    def form_of(self, kind: type[F], data: Data, effects: tuple[str, ...] = (), exact: bool = False) -> F:
        """This hazard in each stratum of the data, with a coefficient for each of `effects`."""
        parameters, index = lay_out(self.parameters, data.strata_labels, effects)
        reads = (data.covariate_names or len(data.names)) if self.takes_covariates else None
        baselines = self._baselines(self.parameters, index, reads, kind.in_log_time)
        own = [self.parameters.free(start) for start in self.starts(data)]
        xp, places = namespace(*own), slice(None) if len(index) == 1 else np.argsort(index, axis=None) % len(self._init)
        start = xp.concatenate([xp.stack(own)[:, places], xp.zeros((len(own), len(effects)))], axis=1)
        return kind(start, parameters, len(effects), baselines, exact and self.has_closed_form)

    def bind(self, data: Data) -> Form:
        if self.takes_covariates:
            if data.covariates is None:
                raise ModelError("The hazard has covariates=True, but the data have none. Pass covariates= to Data.")
            return self.form_of(GeneralForm, data, exact=True)
        if data.covariates is not None:
            raise ModelError(
                f"The data have covariates ({listed(data.names)}) that this hazard would ignore. Use "
                "ProportionalHazards(model), AcceleratedTime(model) or Hazard(..., covariates=True); "
                "or fit to data.without_covariates()."
            )
        return self.form_of(ProportionalForm, data)

    @property
    def title(self) -> str:
        name = getattr(self._fn, "__name__", "<lambda>")
        return "Hazard" if name in ("<lambda>", "hazard") else f"Hazard {name}"

    def __repr__(self) -> str:
        return f"<{self.title}: {listed(self.names, 12)}>"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_traces": {}}


def _slope_in_time(cumulative: Callable[..., Any], s: Array, *others: Any) -> Array:
    def of_time(t: Array) -> Array:
        return user_functions.scalar("The cumulative hazard", cumulative, t, *others)

    # From the left, since a time on a kink belongs to the piece that ends there.
    return jax.jvp(of_time, (s * (1 - 2 * float(np.finfo(s.dtype).eps)),), (jnp.ones_like(s),))[1]


def check_baseline(user: str, baseline: Any) -> Hazard:
    """Refuse what cannot be the baseline, or a part, of another model."""
    if not isinstance(baseline, Hazard):
        raise ModelError(
            f"{user} takes a Hazard, not {type(baseline).__name__}. Wrap a function as Hazard(fn, init), or "
            "call a family, as in families.weibull()."
        )
    if baseline.takes_covariates:
        raise ModelError(f"{user} takes a Hazard without covariates=True. Write the whole model in that hazard.")
    return baseline


def _checked_breaks(breaks: Iterable[float]) -> tuple[float, ...]:
    if is_traced(breaks):
        raise ModelError("breaks place the grid's edges, so they cannot be traced. Pass plain numbers.")
    times = np.unique(plain_times("breaks", breaks))
    if not (times >= 0).all():
        raise ModelError(f"breaks must be times, but include {times[~(times >= 0)][0]}. Remove it.")
    check_count("breaks", len(times), MOST_BREAKS, "Each starts a panel of the grid: use fewer.")
    return tuple(times[(times > 0) & np.isfinite(times)].tolist())
