"""Users' functions as data: traced as they are now, and recognised again by what they compute.

The arrays and numbers that a function reads are copied, and become inputs. So a result never follows a later
change, JAX can differentiate in them, and a new lambda with the same body compiles nothing.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Protocol, Self, cast

import jax
import numpy as np

from jaxsurv.support import jaxprs
from jaxsurv.support.jaxprs import Program
from jaxsurv.support.programs import MOST_PROGRAMS
from jaxsurv.support.runtime import Array, float_type, pytree, static
from jaxsurv.tracing.fresh_trace import as_it_is_now
from jaxsurv.tracing.logarithm import Reading


class Inputs(Hashable, Protocol):
    """A hashable function from a program's arguments to those that a user's function is traced on."""

    def examples(self) -> list[Any]:
        """Of the former."""

    def __call__(self, *arguments: Array) -> list[Array]: ...


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _rewritten(program: Program, logarithm: bool, inputs: Inputs | None, read: int) -> Program:
    closed, examples = program.jaxpr, jaxprs.shapes(program.jaxpr.jaxpr.invars)
    if inputs is not None:
        examples[read:] = inputs.examples()
        closed = jax.make_jaxpr(lambda *values: program(*values[:read], *inputs(*values[read:])))(*examples)

    def results(*arguments: Array) -> list[Array]:
        reading = Reading(closed.jaxpr, [*closed.consts, *arguments])
        return [reading.logarithm(), *reading.results()[1:]] if logarithm else reading.results()

    return Program(jaxprs.without_sources(jax.make_jaxpr(results)(*examples)), (program, logarithm, inputs))


@pytree
class Traced:
    """A function of arrays, as a pytree."""

    constants: list[Array]
    numbers: Array | None
    program: Program = static()

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        *examples: Any,
        logarithm: bool = False,
        pure: bool = False,
        inputs: Inputs | None = None,
    ) -> Self:
        """Trace the function on arguments shaped like the examples.

        Args:
            logarithm: Take the logarithm of its first result.
            pure: Its numbers are those of a formula and never change, so they stay in the program.
            inputs: What makes its arguments. That is traced once, where the function is traced at every call.
        """
        program, constants, numbers = as_it_is_now(function, examples, numbers=not pure)
        program = _rewritten(program, logarithm, inputs, len(constants) + len(numbers))
        return cls(constants, np.array(numbers, float_type()) if numbers else None, program)

    def as_written(self) -> Program:
        """Its program without any logarithm, whose own tests of signs are not the user's."""
        original, _, inputs = cast(tuple[Program, bool, Inputs | None], self.program.key)
        return _rewritten(
            original, False, inputs, len(self.constants) + (0 if self.numbers is None else len(self.numbers))
        )

    def results(self, *arguments: Array) -> list[Array]:
        """All of them."""
        return self.program(*self.constants, *(() if self.numbers is None else self.numbers), *arguments)

    def __call__(self, *arguments: Array) -> Array:
        return self.results(*arguments)[0]
