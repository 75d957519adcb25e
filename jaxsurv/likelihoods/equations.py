"""The estimating equations of a likelihood. They are its gradient, unless a time weight reads the estimate."""

import jax

from jaxsurv.likelihoods.likelihood import Likelihood, forward
from jaxsurv.likelihoods.weighting import Weight
from jaxsurv.support.runtime import Array, PyTree, T, nodes_of, with_nodes


def has_pilot(likelihood: Likelihood) -> bool:
    """Whether the likelihood itself depends on an estimate."""
    return any(weight.moving is not None for weight in nodes_of(likelihood, Weight))


def with_pilot(tree: T, x: Array) -> T:
    """A likelihood, or anything else that may hold a time weight, with x as that estimate."""
    return with_nodes(tree, Weight, lambda weight: weight.with_pilot(x))


def score(likelihood: Likelihood, x: Array, totals: PyTree) -> Array:
    """The estimating function, which is 0 at the estimate. For traced code."""
    return jax.grad(with_pilot(likelihood, x).value)(x, totals)


def jacobian(likelihood: Likelihood, x: Array, totals: PyTree) -> Array:
    """Minus the derivative of `score`: n J. On the host, only for a likelihood without a pilot."""
    if not has_pilot(likelihood):
        return likelihood.local(x, totals).curvature
    return -forward(lambda x: (score(likelihood, x, totals),), x, likelihood.width)[1]
