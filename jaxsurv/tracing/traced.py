"""Users' functions as data: traced as they are now, and recognised again by what they compute.

The arrays and numbers that a function reads are copied, and become inputs. So a result never follows a later
change, JAX can differentiate in them, and a new lambda with the same body compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxsurv.support.programs import MOST_PROGRAMS
from jaxsurv.support.runtime import Array, float_type, pytree, static
from jaxsurv.tracing import jaxprs
from jaxsurv.tracing.jaxprs import Program
from jaxsurv.tracing.logarithm import Reading


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _rewritten(program: Program, logarithm: bool) -> Program:
    def result(*arguments: Array) -> Array:
        reading = Reading(program.jaxpr.jaxpr, arguments)
        return reading.logarithm() if logarithm else reading.result()

    return Program(jax.make_jaxpr(result)(*jaxprs.shapes(program.jaxpr.jaxpr.invars)), (program, logarithm))


@pytree
class Traced:
    """A function of arrays with one result, as a pytree."""

    constants: list[Array]
    numbers: Array | None
    program: Program = static()

    @classmethod
    def of(cls, function: Callable[..., Array], *examples: Any, logarithm: bool = False, pure: bool = False) -> Self:
        """Trace the function on arguments shaped like the examples.

        Args:
            logarithm: Take the logarithm of its result.
            pure: Its numbers are those of a formula and never change, so they stay in the program.
        """
        program, constants, numbers = jaxprs.opened(function, *examples, numbers=not pure)
        return cls(constants, np.array(numbers, float_type()) if numbers else None, _rewritten(program, logarithm))

    def __call__(self, *arguments: Array) -> Array:
        return self.program(*self.constants, *(() if self.numbers is None else self.numbers), *arguments)[0]
