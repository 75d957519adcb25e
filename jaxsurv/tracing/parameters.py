"""Parameters in three shapes: the user's pytree θ, flat `coef` in the user's order, and free coordinates x."""

import dataclasses
import math
import operator
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.limits import MOST_PARAMETERS, check_count, check_memory
from jaxsurv.support.runtime import Array, Floats, PyTree, is_traced, namespace
from jaxsurv.tracing.modules import Kept, are_parameters

Limits = tuple[float | None, float | None]


def _as(kind: type, tree: PyTree) -> PyTree:
    """The tree with every dict made a `kind`. JAX sorts a dict's keys, but keeps an OrderedDict's order."""

    def is_dict(node: Any) -> bool:
        return type(node) in (dict, OrderedDict)

    def convert(node: Any) -> Any:
        return kind((key, _as(kind, child)) for key, child in node.items()) if is_dict(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_dict)


def _name(path: tuple[Any, ...]) -> str:
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or 'theta'}[{key.idx}]"
        else:
            name += ("." if name else "") + jax.tree_util.keystr((key,), simple=True)
    return name or "theta"


def _leaves(tree: PyTree) -> tuple[dict[str, Array], Any, tuple[tuple[int, Kept], ...]]:
    """The parameters by name, in the order in which they were written; the structure; and the other leaves."""
    tree = _as(OrderedDict, tree)
    (paths, structure), leaves, kept, count = jax.tree_util.tree_flatten_with_path(tree), {}, [], 0
    for place, ((path, leaf), is_parameter) in enumerate(zip(paths, are_parameters(tree), strict=True)):
        if not is_parameter:
            kept.append((place, Kept(leaf)))
            continue
        name, value = _name(path), leaf if is_traced(leaf) else np.asarray(leaf)
        if value.dtype.kind not in "biuf" and not jnp.issubdtype(value.dtype, np.floating):
            raise ModelError(f"The parameter {name} is {leaf!r}, but must be a real number or an array of them.")
        if name in leaves:
            raise ModelError(f"Two parameters are both named {name}. Rename one.")
        count += value.size
        check_memory(f"Holding {count:,} parameters", 100 * count, "Use a smaller model.")
        leaves[name] = value.astype(float)
    return leaves, structure, tuple(kept)


@dataclasses.dataclass(frozen=True)
class _Names(Sequence[str]):
    """Those of the entries of some arrays. A large network's are only written out if they are asked for."""

    leaves: tuple[tuple[str, tuple[int, ...]], ...]

    @cached_property
    def written(self) -> tuple[str, ...]:
        return tuple(
            name + (f"[{','.join(map(str, index))}]" if index else "")
            for name, shape in self.leaves
            for index in np.ndindex(shape)
        )

    def __len__(self) -> int:
        return sum(math.prod(shape) for _, shape in self.leaves)

    def __getitem__(self, index: Any) -> Any:
        return self.written[index]


def _bounded(x: Array, lower: Any, upper: Any) -> Array:
    """Free coordinates mapped between limits that are finite or infinite alike for all of them."""
    xp = namespace(x)
    has_lower, has_upper = np.isfinite(lower).all(), np.isfinite(upper).all()
    if has_lower and has_upper:
        return lower + (upper - lower) * (jax.nn.sigmoid(x) if xp is jnp else 1 / (1 + np.exp(-x)))
    if has_lower:
        # A bare exp lets the logarithm of the hazard undo it exactly.
        return lower + xp.exp(x) if np.any(lower) else xp.exp(x)
    return upper - xp.exp(-x) if has_upper else x


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The structure, names and bounds of a model's parameters. It holds no values, and is hashable."""

    structure: Any
    leaves: tuple[tuple[str, tuple[int, ...]], ...]
    names: Sequence[str]
    limits: tuple[tuple[float, float], ...]
    kept: tuple[tuple[int, Kept], ...] = ()  # the leaves that are no parameters, with their places among all

    @cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.leaves, self.names, self.limits))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def like(cls, theta: PyTree) -> Self:
        """Unbounded parameters shaped like `theta`."""
        leaves, structure, kept = _leaves(theta)
        names = _Names(tuple((name, leaf.shape) for name, leaf in leaves.items()))
        limits = ((-math.inf, math.inf),) * len(names)
        return cls(structure, names.leaves, names if len(names) > 10_000 else names.written, limits, kept)

    @property
    def are_plain(self) -> bool:
        """Whether θ is only arrays in dicts, lists and tuples, and so brings no code of its own."""
        nodes = [self.structure]
        for node in nodes:
            nodes += node.children()
        kinds = {data[0] for node in nodes if (data := node.node_data())}
        return not self.kept and kinds <= {OrderedDict, list, tuple}

    def select(self, key: str | int) -> list[int]:
        """The positions of a parameter, or of all those under a name."""
        if isinstance(key, int | np.integer) and 0 <= key < len(self.names):
            return [int(key)]
        found = [j for j, name in enumerate(self.names) if name == key or name.startswith((f"{key}[", f"{key}."))]
        if not found:
            raise ModelError(f"There is no parameter {key!r}. The parameters are {listed(self.names, 12)}.")
        return found

    def bounded(self, positive: Iterable[str | int] | str | bool, bounds: Mapping[Any, Limits] | Limits | None) -> Self:
        """With the bounds of `Hazard`."""
        everything = range(len(self.names))
        if isinstance(positive, bool):
            rules: list[tuple[Sequence[int], Any]] = [(everything if positive else [], (0.0, None))]
        else:
            keys = [positive] if isinstance(positive, str) else positive
            rules = [(self.select(key), (0.0, None)) for key in keys]
        wanted = list(rules)
        if isinstance(bounds, Mapping):
            wanted += [(self.select(key), pair) for key, pair in bounds.items()]
        elif bounds is not None:
            wanted.append((everything, bounds))
        limits = list(self.limits)
        for positions, pair in wanted:
            try:
                lower, upper = pair
                lower, upper = (
                    float(-math.inf if lower is None else lower),
                    float(math.inf if upper is None else upper),
                )
            except (TypeError, ValueError):
                raise ModelError(f"Bounds are a pair (lower, upper), with None for no limit, not {pair!r}.") from None
            for j in positions:
                limits[j] = (max(lower, limits[j][0]), min(upper, limits[j][1]))
                if not limits[j][0] < limits[j][1]:
                    raise ModelError(
                        f"The bounds {limits[j]} leave no room for {self.names[j]}. "
                        "To hold a parameter at one value, pass fixed= to fit."
                    )
        return dataclasses.replace(self, limits=tuple(limits))

    def unbounded(self) -> Self:
        """Without bounds, so that the free coordinates are `coef` itself."""
        return dataclasses.replace(self, limits=((-math.inf, math.inf),) * len(self.names))

    def check(self, coef: Array, what: str) -> None:
        """Refuse values that are not strictly inside their bounds."""
        if is_traced(coef):
            return
        for j in np.flatnonzero(~((self.lower < np.asarray(coef)) & (np.asarray(coef) < self.upper))).tolist():
            raise ModelError(
                f"{what} {self.names[j]} = {coef[j]:g} must be finite and strictly inside its bounds "
                f"({self.lower[j]:g}, {self.upper[j]:g}). Choose another."
            )

    def checked_start(self, theta: PyTree, what: str = "The starting value") -> Array:
        """Free coordinates from a user's starting values."""
        coef = self.flatten(theta)
        self.check(coef, what)
        return self.free(coef)

    @cached_property
    def lower(self) -> Floats:
        """The lower bounds."""
        return np.fromiter(map(operator.itemgetter(0), self.limits), float)

    @cached_property
    def upper(self) -> Floats:
        """The upper bounds."""
        return np.fromiter(map(operator.itemgetter(1), self.limits), float)

    @cached_property
    def is_bounded(self) -> np.ndarray:
        """Which parameters have a bound, and so a free coordinate without a unit."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def flatten(self, theta: PyTree) -> Array:
        """`coef` from θ."""
        leaves, _, kept = _leaves(theta)
        for (_, own), (_, other) in zip(self.kept, kept, strict=False):
            if isinstance(other.leaf, bool | float) and own != other:
                raise ModelError(
                    f"theta has the setting {other.leaf} where the model has {own.leaf}. All but the parameters are "
                    "taken from init: make the Hazard again from this module."
                )
        if not leaves and not self.leaves:
            return np.zeros(0)
        if {name: leaf.shape for name, leaf in leaves.items()} != dict(self.leaves):
            # A list may stand for an array, and JAX may have sorted the keys.
            given = Parameters.like(theta).names
            if sorted(given) != sorted(self.names):
                same = {name for name, _ in self.leaves} == set(leaves)
                strata = " With strata, theta has a first axis for them, and the rows must say which is theirs." * same
                raise ModelError(
                    f"theta holds {listed(given, 12)}, but the model needs {listed(self.names, 12)}.{strata}"
                )
            flat = namespace(*leaves.values()).concatenate([leaf.ravel() for leaf in leaves.values()])
            places = {name: j for j, name in enumerate(given)}
            return flat[np.array([places[name] for name in self.names])]
        return namespace(*leaves.values()).concatenate([leaves[name].ravel() for name, _ in self.leaves])

    def _parts(self) -> Iterable[tuple[slice, tuple[int, ...]]]:
        end = 0
        for _, shape in self.leaves:
            start, end = end, end + math.prod(shape)
            yield slice(start, end), shape

    def unflatten(self, coef: Array) -> PyTree:
        """θ from `coef`."""
        return self.from_leaves([coef[part].reshape(shape)[()] for part, shape in self._parts()])

    def from_leaves(self, leaves: Iterable[Array]) -> PyTree:
        """θ from its leaves, in the user's order."""
        leaves = list(leaves)
        for place, kept in self.kept:
            leaves.insert(place, kept.leaf)
        return _as(dict, self.structure.unflatten(leaves))

    def theta(self, x: Array) -> PyTree:
        """θ from free coordinates."""
        return self.from_leaves(self.leaves_at(x))

    def leaves_at(self, x: Array) -> list[Array]:
        """Its leaves."""
        leaves = []
        for part, shape in self._parts():
            if len(set(self.limits[part])) == 1:
                leaves.append(_bounded(x[part].reshape(shape), *self.limits[part.start])[()])
            else:
                leaves.append(self.coef(x)[part].reshape(shape))
        return leaves

    @cached_property
    def _kinds(self) -> list[tuple[np.ndarray, Floats, Floats]]:
        """The parameters that share a kind of bound, with limits of that kind for all."""
        has_lower, has_upper, kinds = np.isfinite(self.lower), np.isfinite(self.upper), []
        for low, high in ((True, True), (True, False), (False, True)):
            chosen = (has_lower == low) & (has_upper == high)
            if chosen.any():
                lower = np.where(chosen, self.lower, 0.0 if low else -np.inf)
                kinds.append((chosen, lower, np.where(chosen, self.upper, 1.0 if high else np.inf)))
        return kinds

    def coef(self, x: Array) -> Array:
        """`coef` from free coordinates along the last axis."""
        xp, result = namespace(x), x
        for chosen, lower, upper in self._kinds:
            mapped = _bounded(xp.where(chosen, x, 0), lower.astype(x.dtype), upper.astype(x.dtype))
            result = xp.where(chosen, mapped, result)
        return result

    def free(self, coef: Array) -> Array:
        """Free coordinates from `coef`. They are not finite outside the bounds."""
        # Copies: JAX remembers an array by its identity, in the precision in which it first saw it.
        xp, result = namespace(coef), coef
        for chosen, lower, upper in self._kinds:
            inside = xp.where(chosen, coef, 0.5)
            above = xp.log(inside - lower.copy()) if np.isfinite(lower).all() else 0
            below = xp.log(upper.copy() - inside) if np.isfinite(upper).all() else 0
            result = xp.where(chosen, above - below, result)
        return result

    def slope(self, x: Array) -> Array:
        """d coef / dx, which is positive."""
        xp, result = namespace(x), namespace(x).ones_like(x)
        for chosen, lower, upper in self._kinds:
            inside = xp.where(chosen, x, 0)
            if np.isfinite(lower).all() and np.isfinite(upper).all():
                slope = (upper - lower) / (2 + 2 * xp.cosh(inside))
            else:
                slope = xp.exp(inside if np.isfinite(lower).all() else -inside)
            result = xp.where(chosen, slope, result)
        return result

    def bend(self, x: Array) -> Array:
        """The derivative of the logarithm of `slope`."""
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        return has_lower.astype(x.dtype) - has_upper - namespace(x).tanh(x / 2) * (has_lower & has_upper)

    def describe(self, x: Floats) -> str:
        """The parameters' values, for a message."""
        return listed((f"{name} = {value:.6g}" for name, value in zip(self.names, self.coef(x), strict=True)), 12)


def check_parameter_count(parameters: Parameters) -> None:
    """Refuse more than the solvers take."""
    remedy = "Use a smaller model, or train this one on log_likelihood."
    check_count("parameters", len(parameters.names), MOST_PARAMETERS, remedy)
