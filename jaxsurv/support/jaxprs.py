"""Copies of jaxprs that own every value in them, and are equal when they compute the same.

A jaxpr refers to the NumPy arrays that its function read, and to Python functions for its custom derivatives.
Either can change afterwards, and its printed form shows neither.

This is the one file that uses `jax.extend`, which promises no stability.
"""

import copy
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from jaxsurv.support import varying
from jaxsurv.support.errors import ModelError
from jaxsurv.support.runtime import Array, float_type, is_traced

# Custom derivative rules are traced, and so fixed, up to this order.
ORDER = 2
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")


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
        return replay(self.jaxpr, *arguments)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self.key == other.key)

    @functools.cached_property
    def operations(self) -> Counter[str]:
        """How many numbers each of its primitives makes."""
        found = Counter[str]()
        for equation in equations_in(self.jaxpr.jaxpr):
            found[equation.primitive.name] += sum(variable.aval.size for variable in equation.outvars)
        return found

    @functools.cached_property
    def rounding(self) -> float:
        """The relative spacing of the shortest floats that it rounds longer ones to, or 0."""
        casts = [
            (e.invars[0].aval.dtype, e.outvars[0].aval.dtype)
            for e in equations_in(self.jaxpr.jaxpr)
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


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies of a call, a loop or a branch."""
    return list(core.jaxprs_in_params(equation.params))


def equations_in(jaxpr: Any) -> Iterator[Any]:
    """At any depth."""
    pending = [jaxpr]
    for body in pending:
        yield from body.eqns
        pending += core.subjaxprs(body)


def without_sources(closed: Any) -> Any:
    """A closed jaxpr whose equations count as written where they are replayed, and not where they were traced."""
    equations = [equation.replace(source_info=source_info_util.new_source_info()) for equation in closed.jaxpr.eqns]
    return core.ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def shapes(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """What to trace with in place of these variables."""
    return [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype, weak_type=a.aval.weak_type) for a in atoms]


def _only(jaxpr: Any, equation: Any) -> Any:
    """One equation of a jaxpr, as a closed jaxpr."""
    inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars))
    only = equation.replace(invars=inputs, outvars=outputs)
    short = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[only])
    return core.ClosedJaxpr(short, [])


def alone(jaxpr: Any, equation: Any) -> Callable[..., list[Array]]:
    """One equation of a jaxpr, as a function."""
    return functools.partial(replay, _only(jaxpr, equation))


def replay(closed: Any, *arguments: Array) -> list[Array]:
    """The results of a closed jaxpr.

    Inside `shard_map` each value's type says along which axes of the mesh it varies, and the inputs of an equation
    must agree in that. The jaxpr was traced before that was known, so there each equation is adapted to its inputs.
    """
    if varying.inside_shard_map():
        return _interpreted(closed.jaxpr, [*closed.consts, *arguments], _adapted)
    return core.jaxpr_as_fun(closed)(*arguments)


def _interpreted(jaxpr: Any, inputs: list[Array], step: Callable[[Any, Any, list[Array]], list[Array]]) -> list[Array]:
    """The results of a jaxpr, from its constants and arguments, where `step` gives those of each equation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Array]:
        return [atom.val if is_literal(atom) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, step(jaxpr, equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _adapted(jaxpr: Any, equation: Any, inputs: list[Array]) -> list[Array]:
    """The results of an equation whose inputs, and whose bodies' inputs, are all made to vary alike."""
    name = equation.primitive.name
    if name == "pvary":
        return inputs
    axes = varying.axes_of(inputs)
    inputs = varying.along(axes, inputs)

    def run(closed: Any, *arguments: Array) -> list[Array]:
        return varying.along(axes, replay(closed, *arguments))

    def traced_again(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(traced_again, value))
        if not isinstance(value, core.ClosedJaxpr):
            return value
        examples = [jnp.zeros(aval.shape, aval.dtype) for aval in value.in_avals]
        return jax.make_jaxpr(functools.partial(run, value))(*varying.along(axes, examples))

    if name == "jit":
        return replay(equation.params["jaxpr"], *inputs)
    if axes and name in CUSTOM_CALLS:

        def rule(*primals_and_changes: Array) -> list[Array]:
            return run(_traced_rule(jaxpr, equation), *primals_and_changes)

        return _custom_call(equation, functools.partial(run, equation.params["call_jaxpr"]), rule)(*inputs)
    if axes:
        equation = equation.replace(params={key: traced_again(value) for key, value in equation.params.items()})
    return core.jaxpr_as_fun(_only(jaxpr, equation))(*inputs)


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


def _is_forward(equation: Any) -> bool:
    """Whether a call's custom derivative is one of `jax.custom_jvp`, and not of `jax.custom_vjp`."""
    return equation.primitive.name == CUSTOM_CALLS[0]


def _traced_rule(jaxpr: Any, equation: Any) -> Any:
    """A call's custom derivative, as a closed jaxpr of its inputs and of their changes (in reverse, its results')."""
    original = alone(jaxpr, equation)
    forward = _is_forward(equation)

    def rule(primals: Any, changes: Any) -> Any:
        return jax.jvp(original, primals, changes) if forward else jax.vjp(original, *primals)[1](changes)

    changes = [
        jax.ShapeDtypeStruct(shape.shape, core.primal_dtype_to_tangent_dtype(shape.dtype))
        for shape in shapes(equation.invars if forward else equation.outvars)
    ]
    return jax.make_jaxpr(rule)(shapes(equation.invars), changes)


def _custom_call(equation: Any, body: Callable[..., list[Array]], rule: Callable[..., list[Array]]) -> Any:
    """A function with the equation's kind of custom derivative. `rule` is flat, like the result of `_traced_rule`."""

    def call(*arguments: Array) -> list[Array]:
        return body(*arguments)

    def forward(primals: Any, changes: Any) -> tuple[list[Array], list[Array]]:
        results = rule(*primals, *changes)
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    custom: Any = (jax.custom_jvp if _is_forward(equation) else jax.custom_vjp)(call)
    if _is_forward(equation):
        custom.defjvp(forward)
    else:
        custom.defvjp(
            lambda *arguments: (custom(*arguments), arguments), lambda primals, changes: tuple(rule(*primals, *changes))
        )
    return custom


class Originals(NamedTuple):
    """What a copy was made from.

    Attributes:
        values: The constants and the literals, as JAX holds them.
        rules: The jaxprs of the custom derivatives.
    """

    values: list[Array]
    rules: list[Any]


def _with_fixed_rule(jaxpr: Any, equation: Any, order: int, originals: Originals) -> tuple[dict[str, Any], Hashable]:
    """The parameters of a call with a custom derivative, with the rule as it is now; and their key."""
    body, body_key = _owned_value(equation.params["call_jaxpr"], 0, originals)
    if order == 0:
        return equation.params | {"call_jaxpr": body}, body_key
    try:
        traced = _traced_rule(jaxpr, equation)
    except Exception:  # The rule may never be needed. If it is, it fails there.
        return equation.params, object()
    originals.rules.append(traced.jaxpr)
    rule, rule_key = _owned_value(traced, order - 1, originals)
    pinned = _custom_call(equation, functools.partial(replay, body), functools.partial(replay, rule))
    return jax.make_jaxpr(pinned)(*shapes(equation.invars)).eqns[-1].params, (body_key, rule_key)


def _owned_value(value: Any, order: int, originals: Originals) -> tuple[Any, Hashable]:
    if isinstance(value, core.ClosedJaxpr):
        originals.values.extend(value.consts)
        jaxpr, key = _owned(value.jaxpr, order, originals)
        return core.ClosedJaxpr(jaxpr, [*map(own_copy, value.consts)]), (key, *map(contents, value.consts))
    if isinstance(value, core.Jaxpr):
        return _owned(value, order, originals)
    if isinstance(value, tuple) and value:
        parts, keys = zip(*(_owned_value(part, order, originals) for part in value), strict=True)
        return (parts if type(value) is tuple else type(value)(*parts)), keys
    # Anything else is known by its own equality. For a callback that is the function that it calls.
    return value, value if isinstance(value, Hashable) else object()


def _owned(jaxpr: Any, order: int, originals: Originals) -> tuple[Any, Hashable]:
    numbers: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> Hashable:
        numbers.update({variable: len(numbers) + k for k, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def use(atoms: Sequence[Any]) -> tuple[list[Any], Hashable]:
        originals.values.extend(atom.val for atom in atoms if is_literal(atom))
        copies = [core.Literal(copy.copy(atom.val), atom.aval) if is_literal(atom) else atom for atom in atoms]
        return copies, tuple((a.aval, contents(a.val)) if is_literal(a) else numbers[a] for a in atoms)

    key, equations = [define([*jaxpr.constvars, *jaxpr.invars])], []
    for equation in jaxpr.eqns:
        if equation.primitive.name in CUSTOM_CALLS:
            params, params_key = _with_fixed_rule(jaxpr, equation, order, originals)
        else:
            owned = {name: _owned_value(value, order, originals) for name, value in equation.params.items()}
            params = {name: pair[0] for name, pair in owned.items()}
            params_key = tuple((name, pair[1]) for name, pair in owned.items())
        inputs, inputs_key = use(equation.invars)
        equations.append(equation.replace(invars=inputs, params=params))
        key.append((equation.primitive, params_key, inputs_key, define(equation.outvars)))
    outputs, outputs_key = use(jaxpr.outvars)
    return jaxpr.replace(eqns=equations, outvars=outputs), (*key, outputs_key)


class _Contents(NamedTuple):
    """What stands in the place of a `jax.Ref`."""

    values: Array


def _reading_contents(jaxpr: Any, equation: Any, inputs: list[Array]) -> list[Array]:
    """The results of an equation, where reading a Ref is indexing its contents."""
    if not any(isinstance(value, _Contents) for value in inputs):
        return alone(jaxpr, equation)(*inputs)
    if equation.primitive.name == "jit":
        body = equation.params["jaxpr"]
        return _interpreted(body.jaxpr, [*body.consts, *inputs], _reading_contents)
    if equation.primitive.name != "get":
        raise ModelError(
            "The function writes to a jax.Ref, or reads one inside a loop or a branch. It may only read one, and "
            "outside those: begin with `values = ref[...]`."
        )

    def plain(index: Any) -> Any:
        is_slice = hasattr(index, "stride")
        return slice(index.start, index.start + index.size * index.stride, index.stride) if is_slice else index

    values = jnp.asarray(inputs[0].values)
    for indexer in jax.tree.unflatten(equation.params["tree"], inputs[1:]):
        values = values[tuple(map(plain, indexer.indices))]
    return [values]


def _without_refs(closed: Any) -> Any:
    """A closed jaxpr that holds the present contents of each `jax.Ref` that it read."""
    if not any(isinstance(value, jax.Ref) for value in closed.consts):
        return closed
    constants = [_Contents(value[...]) if isinstance(value, jax.Ref) else value for value in closed.consts]

    def call(*arguments: Array) -> list[Array]:
        return _interpreted(closed.jaxpr, [*constants, *arguments], _reading_contents)

    return jax.make_jaxpr(call)(*shapes(closed.jaxpr.invars))


class Opened(NamedTuple):
    """A function, apart from what it reads.

    Attributes:
        program: It takes the arrays, then the numbers, and then the function's own arguments.
        arrays: Copies of those that the function reads.
        numbers: The plain numbers that it reads, if they were asked for.
    """

    program: Program
    arrays: list[Array]
    numbers: list[float]


def opened(closed: Any, numbers: bool) -> tuple[Opened, Originals]:
    """A copy of a closed jaxpr, with its constants as inputs.

    Without `numbers` it is that of a formula of our own, whose numbers and custom derivatives cannot change.
    """
    originals = Originals([*closed.consts], [])
    closed = _without_refs(closed)
    jaxpr = closed.jaxpr
    real = float_type()
    found: dict[Any, float] = {}

    def lifted(atom: Any) -> Any:
        if not (numbers and is_literal(atom)) or atom.aval.dtype != real or atom.aval.weak_type or atom.aval.shape:
            return atom
        originals.values.append(atom.val)
        found[variable := core.Var(atom.aval)] = float(atom.val)
        return variable

    equations = [equation.replace(invars=[*map(lifted, equation.invars)]) for equation in jaxpr.eqns]
    inputs = [*jaxpr.constvars, *found, *jaxpr.invars]
    owned, key = _owned(jaxpr.replace(constvars=[], invars=inputs, eqns=equations), ORDER * numbers, originals)
    program = Program(core.ClosedJaxpr(owned, []), key)
    return Opened(program, [*map(own_copy, closed.consts)], [*found.values()]), originals
