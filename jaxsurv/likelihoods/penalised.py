"""A likelihood less a penalty."""

import jax

from jaxsurv.data.rows import Rows, Units
from jaxsurv.likelihoods.likelihood import Likelihood, Local
from jaxsurv.support.programs import from_host
from jaxsurv.support.runtime import Array, PyTree, namespace, pytree, static
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.traced import Traced


@from_host
def expanded_penalty(penalty: Traced, x: Array) -> tuple[Array, Array, Array]:
    """Its value, gradient and Hessian."""
    return *jax.value_and_grad(penalty)(x), jax.hessian(penalty)(x)


@pytree
class Penalised(Likelihood):
    """The penalty adds to J, but not to the variance of the score: it is not random."""

    inner: Likelihood
    penalty: Traced
    parameters: Parameters = static()

    def collapse(self, units: Units) -> PyTree:
        return self.inner.collapse(units)

    def value(self, x: Array, totals: PyTree) -> Array:
        return self.inner.value(x, totals) - self.penalty(x)

    def error(self, x: Array, totals: PyTree) -> Array:
        return self.inner.error(x, totals)

    @property
    def width(self) -> int:
        return self.inner.width

    def local(self, x: Array, totals: PyTree) -> Local:
        inner, (value, slope, bend) = self.inner.local(x, totals), expanded_penalty(self.penalty, x)
        return Local(inner.value - value, inner.gradient - slope, inner.curvature + (bend + bend.T) / 2, inner.error)

    def scores(self, x: Array, units: Units) -> Array:
        return self.inner.scores(x, units)

    def variance_at_model(self, x: Array, units: Units) -> Array:
        if (variance := self.inner.variance_at_model(x, units)) is not None:
            return variance
        # Minus the Hessian on the user's scale. The data's own score is not 0 here, so the scale matters.
        inner = self.inner.local(x, self.collapse(units))
        return inner.curvature + namespace(x).diag(inner.gradient * self.parameters.bend(x))

    def audit(self, x: Array, totals: PyTree, rows: Rows) -> Array:
        return self.inner.audit(x, totals, rows)
