"""Tracing a user's function as it is now, in spite of what JAX remembers of it.

JAX remembers two things by their identity, and neither notices a change:

- The trace of a helper that was given to `jit`, to a loop or to `closure_convert`.
- Its conversion of a NumPy array to the current precision, for as long as any trace holds that conversion. So the
  user's own float32 call would round a fit's knots, and the fit's float64 knots would break that call.

Tracing with nothing remembered takes five times as long. So a function is traced in the usual way, and again only
if that trace shows that it may have been served from memory.
"""

import contextlib
import gc
import itertools
import os
import weakref
from collections.abc import Callable, Iterable, Sequence
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv.support import jaxprs
from jaxsurv.support.jaxprs import Opened
from jaxsurv.support.runtime import Array, float_type

_JAX = os.path.dirname(jax.__file__) + os.sep
# Where JAX calls a user's function from memory and leaves no loop or branch: `jnp.frompyfunc` and `lax.custom_root`.
_CALLING_USERS = ("ufunc_api.py", "solves.py")
# The types that JAX shortens arrays to when 64 bits are off.
_SHORTENED = ("float32", "int32", "uint32", "complex64")

# Under a new value of this context none of JAX's traces is reused.
_afresh = jax.make_user_context()
_serial_numbers = itertools.count()


def _forget_conversions(values: Iterable[Any]) -> list[Array]:
    """Make JAX convert anew the NumPy arrays that these were converted from. Returns those that it remembered.

    Its cache drops an entry through the callback of a weak reference, when the conversion dies. No function clears
    that cache, not even `jax.clear_caches`, so the callback is called early.
    """
    remembered = []
    for value in values:
        is_conversion = isinstance(value, np.ndarray) and type(value).__module__.startswith("jax")
        for reference in weakref.getweakrefs(value) if is_conversion else ():
            callback = getattr(reference, "__callback__", None)
            if type(callback).__module__ == "nanobind":
                reference.__callback__(reference)
                remembered.append(value)
    return remembered


def _may_be_stale(conversion: Array) -> bool:
    """Whether it may differ from its array. One that keeps the type is a view, and in float64 all should."""
    if float_type() == np.float64:
        return conversion.dtype.name in _SHORTENED
    return conversion.dtype != bool


def _was_traced_under(equation: Any, marker: CodeType) -> bool:
    """Whether this code was running when the equation was first traced."""
    traceback = equation.source_info.traceback
    return traceback is not None and any(code is marker for code in traceback.raw_frames()[0])


def _is_jaxs_own(equation: Any) -> bool:
    """Whether it calls a function of JAX that runs none of the user's code."""
    if equation.primitive.name not in ("jit", *jaxprs.CUSTOM_CALLS):
        return False
    source = jaxprs.inner_jaxprs(equation)[0].debug_info.func_src_info or ""
    return _JAX in source and not any(file in source for file in _CALLING_USERS)


def _holds_a_helper(jaxpr: Any) -> bool:
    """Whether it holds a loop, a branch or a call of the user's, whose trace JAX may have kept."""
    return any(jaxprs.inner_jaxprs(e) and not _is_jaxs_own(e) for e in jaxprs.equations_in(jaxpr))


def _new_wrapper(function: Callable[..., Any]) -> FunctionType:
    """The function, under an identity and a code object that no earlier trace has seen."""

    def wrapper(*arguments: Array) -> Any:
        return function(*arguments)

    return FunctionType(wrapper.__code__.replace(), globals(), closure=wrapper.__closure__)


class _Attempt(NamedTuple):
    """One trace of a function, and the two ways in which it may be out of date."""

    copy: Opened
    doubts_helpers: bool
    doubts_arrays: bool


def _attempt(function: Callable[..., Any], examples: Sequence[Any], numbers: bool) -> _Attempt:
    wrapper = _new_wrapper(function)
    closed = jax.make_jaxpr(wrapper)(*examples)
    copy, originals = jaxprs.opened(closed, numbers)
    # A helper that was copied in from an earlier trace leaves one sign: its equations record that trace's callers.
    has_earlier_part = not all(_was_traced_under(equation, wrapper.__code__) for equation in closed.jaxpr.eqns)
    doubts_helpers = has_earlier_part or any(map(_holds_a_helper, (closed.jaxpr, *originals.rules)))
    # Forgetting them also keeps this trace's conversions from the user's later calls.
    doubts_arrays = any(map(_may_be_stale, _forget_conversions(originals.values)))
    return _Attempt(copy, doubts_helpers, doubts_arrays)


def as_it_is_now(function: Callable[..., Any], examples: Sequence[Any], numbers: bool) -> Opened:
    """A copy of a function, traced on arguments like the examples. `numbers` is as for `jaxprs.opened`."""
    try:
        first = _attempt(function, examples, numbers)
    except (TypeError, ValueError) as error:
        # An array in the wrong precision can stop the trace. Without a jaxpr to find it in, all are forgotten.
        message = f"{error} {error.__cause__}"
        clashes = any(name in message for name in _SHORTENED)
        if not (clashes and _forget_conversions(o for o in gc.get_objects() if issubclass(type(o), np.ndarray))):
            raise
        with _afresh(next(_serial_numbers)):
            return _attempt(function, examples, numbers).copy
    if not (first.doubts_helpers or first.doubts_arrays):
        return first.copy
    with _afresh(next(_serial_numbers)) if first.doubts_helpers else contextlib.nullcontext():
        return _attempt(function, examples, numbers).copy
