"""Copies of jaxprs that own every value in them, and are equal when they compute the same.

A jaxpr refers to the NumPy arrays that its function read, and to Python functions for its custom derivatives.
Either can change afterwards, and its printed form shows neither.

This is the one file that uses `jax.extend`, which promises no stability.
"""

import copy
import functools
import itertools
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsurv.support.runtime import Array, float_type, is_traced

# Custom derivative rules are traced, and so fixed, up to this order.
ORDER = 2
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_JAX = os.path.dirname(jax.__file__) + os.sep
# Under a new value of this context none of JAX's traces is reused, which is too slow for every call.
_afresh, _traces = jax.make_user_context(), itertools.count()


def under_transformation() -> bool:
    """Whether the caller runs inside `jit`, `grad` or `vmap`."""
    with jax.core.eval_context():
        outermost = core.find_top_trace(())
    return core.find_top_trace(()) is not outermost


class Program:
    """A closed jaxpr, with a key that stands for all that it computes."""

    def __init__(self, jaxpr: Any, key: Hashable) -> None:
        self.jaxpr, self.key, self.hash = jaxpr, key, hash(key)

    def __call__(self, *arguments: Array) -> list[Array]:
        return core.jaxpr_as_fun(self.jaxpr)(*arguments)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)

    def _equations(self) -> Iterator[Any]:
        """At any depth."""
        pending = [self.jaxpr.jaxpr]
        for jaxpr in pending:
            yield from jaxpr.eqns
            pending += core.subjaxprs(jaxpr)

    @functools.cached_property
    def operations(self) -> Counter[str]:
        """How many numbers each of its primitives makes."""
        found = Counter[str]()
        for equation in self._equations():
            found[equation.primitive.name] += sum(variable.aval.size for variable in equation.outvars)
        return found

    @functools.cached_property
    def rounding(self) -> float:
        """The relative spacing of the shortest floats that it rounds longer ones to, or 0."""
        casts = [
            (e.invars[0].aval.dtype, e.outvars[0].aval.dtype)
            for e in self._equations()
            if e.primitive.name == "convert_element_type"
            and not (is_literal(e.invars[0]) or e.invars[0].aval.weak_type)
        ]
        floats = [
            (jnp.finfo(a).eps, jnp.finfo(b).eps)
            for a, b in casts
            if jnp.issubdtype(a, np.floating) and jnp.issubdtype(b, np.floating)
        ]
        return float(max((new for old, new in floats if new > old), default=0))


def is_literal(atom: Any) -> bool:
    """Whether an input of an equation is a number, and not a variable."""
    return isinstance(atom, core.Literal)


def shapes(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """What to trace with in place of these variables."""
    return [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype, weak_type=a.aval.weak_type) for a in atoms]


def alone(jaxpr: Any, equation: Any) -> Callable[..., list[Array]]:
    """One equation of a jaxpr, as a function."""
    inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars))
    only = equation.replace(invars=inputs, outvars=outputs)
    short = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[only])
    return core.jaxpr_as_fun(core.ClosedJaxpr(short, []))


def is_random_key(value: Array) -> bool:
    """Whether it is one of `jax.random.key`."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def own_copy(value: Array) -> Array:
    """A copy that nobody else can change or delete."""
    return value if is_traced(value) or is_random_key(value) else np.array(value)


def contents(value: Array) -> Hashable:
    """What tells an array from others of its shape and type."""
    if is_traced(value):
        return object()
    if is_random_key(value):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _with_fixed_rule(jaxpr: Any, equation: Any, order: int) -> tuple[dict[str, Any], Hashable]:
    """The parameters of a call with a custom derivative, with the rule as it is now; and their key."""
    body, body_key = _owned_value(equation.params["call_jaxpr"], 0)
    if order == 0:
        return equation.params | {"call_jaxpr": body}, body_key
    original, inputs, forward = alone(jaxpr, equation), shapes(equation.invars), equation.primitive.name == _CUSTOM[0]

    def rule(primals: Any, changes: Any) -> Any:
        return jax.jvp(original, primals, changes) if forward else jax.vjp(original, *primals)[1](changes)

    changes = [
        jax.ShapeDtypeStruct(shape.shape, core.primal_dtype_to_tangent_dtype(shape.dtype))
        for shape in (inputs if forward else shapes(equation.outvars))
    ]
    try:
        traced, results = jax.make_jaxpr(rule, return_shape=True)(inputs, changes)
    except Exception:  # The rule may never be needed. If it is, it fails there.
        return equation.params, object()
    owned, key = _owned_value(traced, order - 1)

    def fixed(primals: Any, changes: Any) -> Any:
        return jax.tree.unflatten(jax.tree.structure(results), core.jaxpr_as_fun(owned)(*primals, *changes))

    def call(*arguments: Array) -> list[Array]:
        return core.jaxpr_as_fun(body)(*arguments)

    pinned: Any = (jax.custom_jvp if forward else jax.custom_vjp)(call)
    if forward:
        pinned.defjvp(fixed)
    else:
        pinned.defvjp(lambda *arguments: (pinned(*arguments), arguments), fixed)
    return jax.make_jaxpr(pinned)(*inputs).eqns[-1].params, (body_key, key)


def _owned_value(value: Any, order: int) -> tuple[Any, Hashable]:
    if isinstance(value, core.ClosedJaxpr):
        jaxpr, key = _owned(value.jaxpr, order)
        return core.ClosedJaxpr(jaxpr, [*map(own_copy, value.consts)]), (key, *map(contents, value.consts))
    if isinstance(value, core.Jaxpr):
        return _owned(value, order)
    if isinstance(value, tuple) and value:
        parts, keys = zip(*(_owned_value(part, order) for part in value), strict=True)
        return (parts if type(value) is tuple else type(value)(*parts)), keys
    # Anything else is known by its own equality. For a callback that is the function that it calls.
    return value, value if isinstance(value, Hashable) else object()


def _owned(jaxpr: Any, order: int) -> tuple[Any, Hashable]:
    numbers: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> Hashable:
        numbers.update({variable: len(numbers) + k for k, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def use(atoms: Sequence[Any]) -> tuple[list[Any], Hashable]:
        copies = [core.Literal(copy.copy(atom.val), atom.aval) if is_literal(atom) else atom for atom in atoms]
        return copies, tuple((a.aval, contents(a.val)) if is_literal(a) else numbers[a] for a in atoms)

    key, equations = [define([*jaxpr.constvars, *jaxpr.invars])], []
    for equation in jaxpr.eqns:
        if equation.primitive.name in _CUSTOM:
            params, params_key = _with_fixed_rule(jaxpr, equation, order)
        else:
            owned = {name: _owned_value(value, order) for name, value in equation.params.items()}
            params = {name: pair[0] for name, pair in owned.items()}
            params_key = tuple((name, pair[1]) for name, pair in owned.items())
        inputs, inputs_key = use(equation.invars)
        equations.append(equation.replace(invars=inputs, params=params))
        key.append((equation.primitive, params_key, inputs_key, define(equation.outvars)))
    outputs, outputs_key = use(jaxpr.outvars)
    return jaxpr.replace(eqns=equations, outvars=outputs), (*key, outputs_key)


def _may_be_remembered(jaxpr: Any) -> bool:
    """Whether it holds a loop, a branch or a jitted helper, whose trace JAX keeps by the function's identity."""
    for equation in jaxpr.eqns:
        inner, name = list(core.jaxprs_in_params(equation.params)), equation.primitive.name
        if inner and name not in _CUSTOM and not (name == "jit" and _JAX in (inner[0].debug_info.func_src_info or "")):
            return True
        if any(map(_may_be_remembered, inner)):
            return True
    return False


def opened(function: Callable[..., Array], *examples: Any, numbers: bool) -> tuple[Program, list[Array], list[float]]:
    """A function as it is now: a program, the arrays that it reads, and if asked for the plain numbers too.

    The program takes those arrays, then those numbers, and then the function's own arguments. Without
    `numbers` the function is a formula of our own, whose custom derivatives cannot change either.
    """
    # JAX remembers traces by the function's identity, so a fresh wrapper makes it look again.
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    if numbers and _may_be_remembered(closed.jaxpr):
        with _afresh(next(_traces)):
            closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    jaxpr, found, real = closed.jaxpr, {}, float_type()

    def lifted(atom: Any) -> Any:
        if not (numbers and is_literal(atom)) or atom.aval.dtype != real or atom.aval.weak_type or atom.aval.shape:
            return atom
        found[variable := core.Var(atom.aval)] = float(atom.val)
        return variable

    equations = [equation.replace(invars=[*map(lifted, equation.invars)]) for equation in jaxpr.eqns]
    inputs = [*jaxpr.constvars, *found, *jaxpr.invars]
    owned, key = _owned(jaxpr.replace(constvars=[], invars=inputs, eqns=equations), ORDER * numbers)
    return Program(core.ClosedJaxpr(owned, []), key), [*map(own_copy, closed.consts)], [*found.values()]
