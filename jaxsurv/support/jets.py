"""`Jet`: a NumPy array that carries its first, or its first and second, derivatives in a few directions.

With it a formula that is written once runs in two ways: differentiated and compiled by JAX, or on the host with
nothing to compile. A user's function never sees one. Its derivatives come from JAX, and enter through `composed`.
The operations that the likelihoods use have rules here. Any other goes to JAX.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


@functools.cache
def pairs(directions: int) -> tuple[Any, Any]:
    """The two directions of each second derivative."""
    return np.triu_indices(directions)


@functools.cache
def square(directions: int) -> Any:
    """Where each entry of the matrix of second derivatives lies among the parts."""
    places = np.zeros((directions, directions), int)
    places[pairs(directions)] = 1 + directions + np.arange(len(pairs(directions)[0]))
    return np.maximum(places, places.T)


class Jet(NDArrayOperatorsMixin):
    """`parts` holds the values, then the derivative in each direction, then any for each of the `pairs`."""

    __slots__ = ("directions", "parts")

    def __init__(self, parts: Any, directions: int) -> None:
        self.parts, self.directions = parts, directions

    shape = property(lambda self: self.parts.shape[1:])
    ndim = property(lambda self: self.parts.ndim - 1)
    dtype = property(lambda self: self.parts.dtype)

    def like(self, parts: Any) -> "Jet":
        """Other parts, in the same directions."""
        return Jet(parts, self.directions)

    def __len__(self) -> int:
        return self.parts.shape[1]

    def __getitem__(self, index: Any) -> "Jet":
        return self.like(self.parts[(slice(None), *index) if isinstance(index, tuple) else (slice(None), index)])

    def reshape(self, *shape: Any) -> "Jet":
        """As NumPy's, as are `ravel` and `sum`."""
        return self.like(self.parts.reshape(len(self.parts), *(shape[0] if isinstance(shape[0], tuple) else shape)))

    def ravel(self) -> "Jet":
        return self.reshape(-1)

    def sum(self, axis: Any = None, keepdims: bool = False) -> "Jet":
        axes = range(self.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
        return self.like(self.parts.sum(tuple(k % self.ndim + 1 for k in axes), keepdims=keepdims))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # `out` is ignored, so that `+=` makes a new array, as it does in JAX.
        if ufunc in _TESTS:
            return ufunc(*map(constant, inputs))
        return _RULES[ufunc](*inputs) if ufunc in _RULES else _by_jax(ufunc, inputs, {})

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _RULES:
            return _RULES[function](*arguments, **options)
        return _by_jax(function, arguments, options)


def constant(value: Any) -> Any:
    """An array without its derivatives."""
    if type(value) is Jet:
        return value.parts[0]
    return jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value


def _aligned(*values: Any) -> tuple[Jet, list[Any]]:
    """One of the jets, and the parts of all the values, with as many axes each."""
    jet = next(value for value in values if type(value) is Jet)
    found = []
    for value in values:
        if type(value) is Jet:
            found.append(value.parts)
        else:
            found.append(np.zeros((len(jet.parts), *np.shape(value))))
            found[-1][0] = value
    ndim = max([parts.ndim for parts in found])
    return jet, [_raised(parts, ndim) for parts in found]


def _raised(parts: Any, ndim: int) -> Any:
    return parts if parts.ndim >= ndim else parts[(slice(None), *[None] * (ndim - parts.ndim))]


def _linear(function: Callable[..., Any], *values: Any) -> Jet:
    jet, parts = _aligned(*values)
    return jet.like(function(*parts))


def _multiply(a: Any, b: Any) -> Jet:
    if type(a) is not Jet or type(b) is not Jet:
        jet, factor = (a, b) if type(a) is Jet else (b, a)
        return jet.like(_raised(jet.parts, np.ndim(factor) + 1) * factor)
    jet, (a, b) = _aligned(a, b)
    parts, m = a * b[0], jet.directions
    parts[1:] += b[1:] * a[0]
    if len(parts) > 1 + m:
        i, j = pairs(m)
        parts[1 + m :] += a[1:][i] * b[1:][j] + a[1:][j] * b[1:][i]
    return jet.like(parts)


def _chain(jet: Jet, value: Any, slope: Any, bend: Any) -> Jet:
    """f(jet), from f, f′ and f″ / f′. The last stays in range where f″ does not."""
    parts, m = jet.parts * slope, jet.directions
    parts[0] = value
    if len(parts) > 1 + m:
        i, j = pairs(m)
        parts[1 + m :] += parts[1:][i] * (jet.parts[1:] * bend)[j]
    return jet.like(parts)


def _divide(a: Any, b: Any) -> Jet:
    if type(b) is not Jet:
        return a.like(_raised(a.parts, np.ndim(b) + 1) / b)
    return a / constant(b) * _chain(b / constant(b), 1, -1, -2)


def _matmul(a: Any, b: Any) -> Jet:
    """Of a jet and a plain vector or matrix."""
    if type(a) is Jet:
        return a.like(a.parts @ b)
    return b.like(a @ b.parts if b.ndim > 1 else np.moveaxis(a @ b.parts.T, -1, 0))


def _where(condition: Any, yes: Any, no: Any) -> Jet:
    jet, parts = _aligned(yes, no)
    return jet.like(np.where(condition, *(_raised(part, np.ndim(condition) + 1) for part in parts)))


def _joined(function: Callable[..., Any], values: Sequence[Any], axis: int = 0) -> Jet:
    return _linear(lambda *parts: function(parts, axis + (axis >= 0)), *values)


def _by_jax(function: Callable[..., Any], arguments: Any, options: Any) -> Jet:
    """A NumPy function without a rule here, from the derivatives of its namesake in `jax.numpy`. That is far slower."""
    namesake = getattr(jax.numpy, function.__name__)
    leaves, structure = jax.tree.flatten((arguments, options))
    jet = next(leaf for leaf in leaves if type(leaf) is Jet)
    count = jet.directions
    order = 2 if len(jet.parts) > 1 + count else 1

    def taylor(leaf: Jet, step: Any) -> Any:
        value = leaf.parts[0] + jax.numpy.tensordot(step, leaf.parts[1 : 1 + count], 1)
        if order == 1:
            return value
        return value + jax.numpy.tensordot(jax.numpy.outer(step, step), leaf.parts[square(count)], 2) / 2

    def moved(step: Any) -> Any:
        own_arguments, own_options = jax.tree.unflatten(
            structure, [taylor(leaf, step) if type(leaf) is Jet else leaf for leaf in leaves]
        )
        return namesake(*own_arguments, **own_options)

    with jax.enable_x64(True):
        return jet.like(np.array(expansion(moved, jax.numpy.zeros(count), order)))


_TESTS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.isfinite, np.isnan, np.isinf}
_RULES: dict[Any, Callable[..., Any]] = {
    **{linear: functools.partial(_linear, linear) for linear in (np.add, np.subtract, np.negative)},
    **{join: functools.partial(_joined, join) for join in (np.concatenate, np.stack)},
    np.multiply: _multiply,
    np.divide: _divide,
    np.matmul: _matmul,
    np.where: _where,
    np.maximum: lambda a, b: _where(a < b, b, a),
    np.minimum: lambda a, b: _where(a > b, b, a),
    np.exp: lambda x: _chain(x, value := np.exp(constant(x)), value, 1),
    np.expm1: lambda x: _chain(x, np.expm1(constant(x)), np.exp(constant(x)), 1),
    np.log: lambda x: _chain(x / constant(x), np.log(constant(x)), 1, -1),
    np.log1p: lambda x: _chain(x / (1 + constant(x)), np.log1p(constant(x)), 1, -1),
    np.cumsum: lambda x, axis: x.like(np.cumsum(x.parts, axis + (axis >= 0))),
    np.broadcast_to: lambda x, shape: x.like(np.broadcast_to(_raised(x.parts, len(shape) + 1), (len(x.parts), *shape))),
}


def _slopes(table: Any, inputs: Any, m: int) -> Any:
    slopes = np.einsum("...an,akn->...kn", table[..., 1 : 1 + len(inputs), :], inputs)
    if inputs.shape[1] > m:
        (i, j), turned = pairs(m), np.einsum("...abn,bkn->...akn", table[..., square(len(inputs)), :], inputs[:, :m])
        slopes[..., m:, :] += np.einsum("akn,...akn->...kn", inputs[:, i], turned[..., j, :])
    return slopes


@functools.lru_cache(maxsize=32)
def _as_matrix(inputs: bytes, count: int, m: int) -> Any:
    """`_slopes`, where all sites have the same inputs."""
    return _slopes(np.eye(part_count(count)), np.frombuffer(inputs).reshape(count, -1, 1), m)[:, 1:]


def composed(table: Any, inputs: Any, directions: int) -> Any:
    """The parts of f(inputs), by the chain rule, as (..., parts, sites).

    Args:
        table: Those of f in its own inputs, in the same shape.
        inputs: Those of the inputs without their values, as (inputs, parts − 1, sites or 1).
    """
    count, m = len(inputs), directions
    if inputs.shape[-1] == 1 and table.shape[-1] > 8 * table.shape[-2]:
        slopes = _as_matrix(inputs.tobytes(), count, m) @ table[..., 1:, :]
    else:
        slopes = _slopes(table, inputs, m)
    return np.concatenate([table[..., :1, :], slopes], axis=-2)


def part_count(directions: int, order: int = 2) -> int:
    """How many parts a jet has."""
    return math.comb(directions + order, order)


def expansion(function: Callable[[Any], Any], at: Any, order: int) -> Any:
    """The parts of a function's result at a vector: from jets on the host, and from JAX under a trace."""
    m = len(at)
    if isinstance(at, np.ndarray):
        seed = np.eye(part_count(m, order), m, -1)
        seed[0] = at
        jet = Jet(seed, m)
        return _aligned(function(jet), jet.sum())[1][0] if order else np.asarray(function(at))[None]
    axes, (i, j) = np.eye(m, dtype=at.dtype), pairs(m)

    def along(first: Any, at: Any = at) -> Any:
        return jax.jvp(function, (at,), (first,))

    def pair(first: Any, second: Any) -> Any:
        (value, slope), (_, bend) = jax.jvp(functools.partial(along, first), (at,), (second,))
        return value, slope, bend

    if order < 2:
        value, slopes = jax.vmap(along, out_axes=(None, 0))(axes[: m * order])
        return jax.numpy.concatenate([value[None], slopes])
    value, slopes, bends = jax.vmap(pair, out_axes=(None, 0, 0))(axes[i], axes[j])
    return jax.numpy.concatenate([value[None], *(slopes[k : k + 1] for k in np.flatnonzero(i == j)), bends])
