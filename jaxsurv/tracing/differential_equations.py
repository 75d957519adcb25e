"""Hazards that solve a differential equation, and so have an error that no grid can see.

The grid integrates the function that the solver computes, to any accuracy. How far that is from the equation's own
solution depends on the solver's steps. They are fixed inside the traced function, so they cannot be halved from here.
"""

import functools

from jaxsurv.support import jaxprs
from jaxsurv.support.jaxprs import Program
from jaxsurv.support.programs import MOST_PROGRAMS
from jaxsurv.support.runtime import PyTree, nodes_of
from jaxsurv.tracing.traced import Traced

_CAVEAT = (
    " The integration error leaves out that of the hazard's ODE solver. To measure it, refit with the solver's steps "
    "half as long and twice as many, or with a hundredth of its tolerances, and compare the estimates."
)


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _calls_diffrax(program: Program) -> bool:
    """Every solve is a call of `diffeqsolve`, which diffrax jits through Equinox, and so an equation of its own."""
    if not program.operations["jit"]:
        return False
    for equation in jaxprs.equations_in(program.jaxpr.jaxpr):
        if equation.primitive.name == "jit" and equation.params["name"] == "diffeqsolve":
            source = jaxprs.inner_jaxprs(equation)[0].debug_info.func_src_info or ""
            if "equinox" in source or "diffrax" in source:
                return True
    return False


def solver_caveat(form: PyTree) -> str:
    """Sentences to follow a fit's message if any of its hazards calls an ODE solver, and otherwise none."""
    return _CAVEAT if any(_calls_diffrax(functions.program) for functions in nodes_of(form, Traced)) else ""
