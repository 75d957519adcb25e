"""Functions that read nothing but their arguments and `jax.numpy`, so that one trace of them serves for good."""

import dis
import functools
from types import CodeType, FunctionType
from typing import Any

import jax.numpy as jnp

from jaxsurv.support.programs import MOST_PROGRAMS


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _globals_read(code: CodeType) -> frozenset[str | None]:
    """Their names, with None for any other way to reach outside: an import, a class, or reading a file."""
    found: set[str | None] = set()
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            found |= _globals_read(step.argval)
        elif "GLOBAL" in step.opname:
            found.add(step.argval)
        elif "NAME" in step.opname or step.argval == "load":
            found.add(None)
    return frozenset(found)


def whole_code(function: Any) -> CodeType | None:
    """The function's code, if that alone says what it computes from arrays."""
    if type(function) is not FunctionType or function.__closure__ or function.__defaults__ or function.__kwdefaults__:
        return None
    scope: dict[Any, Any] = function.__globals__
    return function.__code__ if all(scope.get(name) is jnp for name in _globals_read(function.__code__)) else None
