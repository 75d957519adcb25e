"""The places where a hazard changes from one formula to another, read from its program.

`maximum(a, b)`, `minimum(a, b)` and a comparison of a with b switch where a − b changes sign, and `abs(a)` where a
does. Those differences are the hazard's switching functions. Between their roots it is as smooth as its formulas are.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support import jaxprs
from jaxsurv.support.jaxprs import Program
from jaxsurv.support.programs import MOST_PROGRAMS
from jaxsurv.support.runtime import Array, float_type
from jaxsurv.tracing.traced import Traced

# For each operation, the pairs of its inputs that it compares. None stands for 0.
_COMPARED: dict[str, tuple[tuple[int, int | None], ...]] = {
    **dict.fromkeys(("max", "min", "lt", "le", "gt", "ge"), ((0, 1),)),
    **dict.fromkeys(("abs", "sign"), ((0, None),)),
    "clamp": ((0, 1), (1, 2)),
}
# A function with a derivative of its own that calls one of these, as softplus does, switches only for accuracy.
_TRANSCENDENTAL = {"exp", "expm1", "log", "log1p", "erf", "erfc"}


class _Value(NamedTuple):
    """A value in the program, and what it depends on."""

    array: Array
    reads_time: bool = False
    reads_parameters: bool = False


class Switches(NamedTuple):
    """The switching functions that read the time, as a vector; its length; and whether any reads the parameters."""

    functions: Traced
    size: int
    any_moves: bool


def _made_from(inputs: Sequence[_Value], array: Array) -> _Value:
    return _Value(array, any(value.reads_time for value in inputs), any(value.reads_parameters for value in inputs))


def _body(equation: Any) -> Any:
    """The closed jaxpr that an equation calls, if switches are to be looked for in it."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    body = equation.params.get("call_jaxpr")
    is_smooth = body is not None and _TRANSCENDENTAL & set(Program(body, None).operations)
    return None if is_smooth else body


def _run(closed: Any, arguments: Sequence[_Value], switches: list[_Value]) -> list[_Value]:
    """The results of a closed jaxpr. Its switches are added to the list."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Value, closed.consts), *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[_Value]:
        return [_Value(atom.val) if jaxprs.is_literal(atom) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        for first, second in _COMPARED.get(equation.primitive.name, ()):
            sides = [inputs[first], _Value(0) if second is None else inputs[second]]
            if jnp.issubdtype(equation.invars[first].aval.dtype, np.floating):
                switches.append(_made_from(sides, jnp.subtract(sides[0].array, sides[1].array)))
        if "searchsorted" in str(equation.params.get("name")):  # as in `interp`; its comparisons lie in a loop
            knots, values_sought = inputs[-2:]
            switches.append(_made_from(inputs, jnp.asarray(values_sought.array)[..., None] - knots.array))
        if (body := _body(equation)) is not None:
            results = _run(body, inputs, switches)
        else:
            arrays = jaxprs.alone(jaxpr, equation)(*(value.array for value in inputs))
            results = [_made_from(inputs, array) for array in arrays]
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _switching_program(program: Program) -> tuple[Program, bool]:
    moves: list[bool] = []

    def switching(*arguments: Array) -> list[Array]:
        *constants, s, x, z = arguments
        switches: list[_Value] = []
        marked = [*map(_Value, constants), _Value(s, reads_time=True), _Value(x, reads_parameters=True), _Value(z)]
        _run(program.jaxpr, marked, switches)
        in_time = [switch for switch in switches if switch.reads_time]
        moves.extend(switch.reads_parameters for switch in in_time)
        arrays = [jnp.ravel(switch.array).astype(float_type()) for switch in in_time]
        return [jnp.concatenate([jnp.zeros(0), *arrays])]

    closed = jax.make_jaxpr(switching)(*jaxprs.shapes(program.jaxpr.jaxpr.invars))
    return Program(closed, (program, "switches")), any(moves)


def switches_of(hazard: Traced) -> Switches:
    """Those of a function of (s, x, z). Any inside a loop are missed."""
    program, any_moves = _switching_program(hazard.as_written())
    return Switches(dataclasses.replace(hazard, program=program), program.jaxpr.out_avals[0].size, any_moves)
