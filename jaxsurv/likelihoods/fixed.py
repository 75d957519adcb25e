"""A likelihood with some parameters fixed."""

from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, PyTree, float_type, is_traced, namespace, pytree, static
from jaxsurv.tracing.parameters import Parameters

# A parameter that is fixed at a bound is taken to be this many e-folds from it.
AT_BOUND = 70.0


@pytree
class Fixing:
    """Values for some of the parameters."""

    coef: Array  # on the user's scale, with a place for every parameter
    x: Array  # the same in free coordinates
    places: tuple[int, ...] = static()  # which of them count

    @classmethod
    def of(cls, fixed: Any, parameters: Parameters) -> Self | None:
        """From the user's `fixed=`."""
        if fixed is not None and not isinstance(fixed, Mapping):
            raise ModelError(f'fixed must be a dict from names to values, as in fixed={{"shape": 1}}, not {fixed!r}.')
        if not fixed:
            return None
        xp = jnp if is_traced(dict(fixed)) else np
        values: list[Array] = list(parameters.coef(np.zeros(len(parameters.names))))
        places = set()
        for name, value in fixed.items():
            chosen = parameters.select(name)
            if not is_traced(value) and (
                np.asarray(value).dtype.kind not in "iuf" or np.size(value) not in (1, len(chosen))
            ):
                raise ModelError(f"{name} must be fixed at a number, or one for each of its entries, not {value!r}.")
            for j, own in zip(chosen, xp.broadcast_to(xp.asarray(value, float).ravel(), len(chosen)), strict=True):
                if xp is np and not (np.isfinite(own) and parameters.lower[j] <= own <= parameters.upper[j]):
                    limits = f"({parameters.lower[j]:g}, {parameters.upper[j]:g})"
                    raise ModelError(f"{parameters.names[j]} cannot be fixed at {own:g}, outside its bounds {limits}.")
                values[j] = own
                places.add(j)
        coef = xp.asarray(values, float_type())
        with np.errstate(divide="ignore"):
            x = xp.nan_to_num(parameters.free(coef), nan=np.nan, posinf=AT_BOUND, neginf=-AT_BOUND)
        return cls(coef, x, tuple(sorted(places)))

    @property
    def mask(self) -> np.ndarray:
        """Which parameters are fixed."""
        return np.isin(np.arange(len(self.x)), self.places)

    def pinned(self, x: Array) -> Array:
        """Free coordinates, along a last axis, with the fixed ones in place."""
        return namespace(x, self.x).where(self.mask, self.x, x)

    def among(self, places: np.ndarray) -> Self:
        """For a model that has only some of the parameters."""
        return type(self)(self.coef[places], self.x[places], tuple(np.flatnonzero(self.mask[places]).tolist()))


@pytree
class Fixed(Likelihood):
    """The likelihood sees the fixed values, and a parabola holds their coordinates there. So any solver will do."""

    inner: Likelihood
    fixing: Fixing

    def collapse(self, units: Units) -> PyTree:
        return self.inner.collapse(units), units.mean_weight

    def value(self, x: Array, totals: PyTree) -> Array:
        pinned = self.fixing.pinned(x)
        return self.inner.value(pinned, totals[0]) - totals[1] * ((x - pinned) ** 2).sum() / 2

    def error(self, x: Array, totals: PyTree) -> Array:
        return self.inner.error(self.fixing.pinned(x), totals[0])

    @property
    def width(self) -> int:
        return self.inner.width

    def _masked(self, values: Array, axes: int = 1) -> Array:
        mask = self.fixing.mask
        return (
            values
            if values is None
            else namespace(values).where(mask if axes == 1 else mask | mask[:, None], 0, values)
        )

    def _held(self, x: Array, value: Array, gradient: Array, unit: Array) -> tuple[Array, Array]:
        away = x - self.fixing.pinned(x)
        return value - unit * (away**2).sum() / 2, self._masked(gradient) - unit * away

    def slope(self, x: Array, totals: PyTree) -> tuple[Array, Array]:
        value, gradient = self.inner.slope(self.fixing.pinned(x), totals[0])
        return self._held(x, value, gradient, totals[1])

    def local(self, x: Array, totals: PyTree) -> Local:
        value, gradient, curvature, error = self.inner.local(self.fixing.pinned(x), totals[0])
        value, gradient = self._held(x, value, gradient, totals[1])
        return Local(value, gradient, self._masked(curvature, 2) + totals[1] * np.diag(self.fixing.mask), error)

    def scores(self, x: Array, units: Units) -> Array:
        return self._masked(self.inner.scores(self.fixing.pinned(x), units))

    def variance_at_model(self, x: Array, units: Units) -> Array | None:
        return self._masked(self.inner.variance_at_model(self.fixing.pinned(x), units), 2)

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        return self.inner.audit(self.fixing.pinned(x), totals[0], rows)
