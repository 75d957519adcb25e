"""Users' functions as data: traced once, and recognised again by what they compute.

A new lambda with the same body therefore compiles nothing, and the arrays that a function closes over
become inputs, which JAX can differentiate.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from jaxsurv.runtime import Array, pytree, static


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Every value that is baked into a program, at any depth. Its printed form leaves some out."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                    yield from _constants(inner)


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that equals any other with the same operations and constants."""

    jaxpr: Any = dataclasses.field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, jaxpr: Any) -> Self:
        """From a jaxpr without free variables."""
        digest = hashlib.sha256(str(jaxpr).encode())
        for value in _constants(jaxpr):
            digest.update(np.asarray(value).tobytes())
        return cls(jaxpr, digest.digest())


def run(jaxpr: Any, *arguments: Array) -> list[Array]:
    """Evaluate a jaxpr without free variables."""
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*arguments)


def open_jaxpr(function: Callable[..., Array], *examples: Any) -> tuple[Any, list[Array]]:
    """A jaxpr that takes the function's closed-over arrays as its first arguments; and those arrays."""
    # JAX remembers traces by the function's identity, so a fresh wrapper makes it look again.
    closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), list(closed.consts)


def _without_log_of_exp(jaxpr: Any) -> Any:
    """With log(exp(a)) as a. A positive parameter is an exp, which may overflow where its logarithm does not."""
    exponents = {e.outvars[0]: e.invars for e in jaxpr.eqns if e.primitive is primitives.exp_p}

    def simplified(equation: Any) -> Any:
        if equation.primitive is not primitives.log_p or isinstance(equation.invars[0], core.Literal):
            return equation
        exponent = exponents.get(equation.invars[0])
        return (
            equation if exponent is None else equation.replace(primitive=primitives.copy_p, invars=exponent, params={})
        )

    return jaxpr.replace(eqns=[*map(simplified, jaxpr.eqns)])


@pytree
class Traced:
    """A function of arrays with one result, as a pytree."""

    constants: list[Array]
    program: Program = static()

    @classmethod
    def of(cls, function: Callable[..., Array], *examples: Any) -> Self:
        """Trace the function on arguments shaped like the examples."""
        jaxpr, constants = open_jaxpr(function, *examples)
        return cls(constants, Program.of(_without_log_of_exp(jaxpr)))

    def __call__(self, *arguments: Array) -> Array:
        return run(self.program.jaxpr, *self.constants, *arguments)[0]


def surroundings(thing: Any, depth: int = 4) -> Any:
    """A summary of the values that a function reads from outside itself, to notice when one has changed."""
    if isinstance(thing, int | float | str | np.generic | None):
        return repr(thing)
    if isinstance(thing, np.ndarray) and thing.dtype != object and thing.size <= 100_000:
        return hash(thing.tobytes())
    parts: list[Any] = []
    if inspect.isfunction(thing) and not (thing.__module__ or "").startswith(("jax.", "numpy", "jaxsurv")):
        codes = [thing.__code__]
        for code in codes:
            codes += [inner for inner in code.co_consts if inspect.iscode(inner)]
            parts += [thing.__globals__.get(name) for name in code.co_names]
        for cell in thing.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                parts.append(cell.cell_contents)
    elif inspect.ismethod(thing):
        parts = [thing.__self__, thing.__func__]
    elif isinstance(thing, functools.partial):
        parts = [thing.func, *thing.args, *thing.keywords.values()]
    elif isinstance(thing, list | tuple | dict):
        parts = list(thing.values() if isinstance(thing, dict) else thing)
    elif not (inspect.ismodule(thing) or inspect.isclass(thing) or type(thing).__module__.startswith("jax")):
        parts = list(getattr(thing, "__dict__", {}).values())
    # Tuples compare by identity first. Holding the thing keeps its id from being reused.
    return id(thing), thing, tuple(surroundings(part, depth - 1) for part in parts[:200] if depth)
