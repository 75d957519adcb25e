"""Compiled programs: how they are tuned, and how long they are kept."""

import enum
import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsurv.support import varying
from jaxsurv.support.errors import ModelError
from jaxsurv.support.jaxprs import under_transformation
from jaxsurv.support.runtime import Array, P, PyTree, T, full_precision, in_float64, is_traced, to_host, unremembered

MOST_PROGRAMS = 96


class Tuning(enum.Enum):
    """How a program is compiled for a CPU. Any but the default is only for programs that the host calls."""

    DEFAULT = "XLA's own choices"
    QUICK = "compiles in a third of the time, and runs unoptimised"
    BRISK = "compiles in two thirds of the time"
    ONE_CORE = "leaves the other cores to the same program on other replicates"

    def options(self) -> dict[str, Any] | None:
        """For `jax.jit`."""
        if self is Tuning.DEFAULT or jax.default_backend() != "cpu":
            return None
        if self is Tuning.ONE_CORE:
            # XLA leaves half of AVX-512 unused unless it is asked. Other processors ignore the wish.
            return {"xla_cpu_multi_thread_eigen": False, "xla_cpu_prefer_vector_width": 512}
        # JAX 0.10 has a second code generator, which is slower to compile. Later releases refuse the option.
        generator = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
        return generator | ({"xla_backend_optimization_level": 0} if self is Tuning.QUICK else {})


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(function: Callable[..., Any], structure: Any, options: tuple[Any, ...], tuning: Tuning) -> Any:
    @full_precision()
    def program(*leaves: Array) -> Any:
        with varying.explained(leaves):
            return function(*structure.unflatten(map(varying.replicated, leaves)), **dict(options))

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=tuning.options())


def compiled(function: Callable[P, T], tuning: Callable[..., Tuning] | None = None) -> Callable[P, T]:
    """`jax.jit` with static keyword arguments, and a cache that forgets the models not used lately."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args)
        chosen = Tuning.DEFAULT if tuning is None else tuning(*args)
        return _program(function, structure, tuple(options.items()), chosen)(*map(unremembered, leaves))

    return call


def bound(function: Callable[..., T], first: PyTree, tuning: Tuning, **options: Any) -> Callable[[Array], T]:
    """`compiled(function)` with its first argument fixed and one array to come, for many quick calls."""
    leaves, structure = jax.tree.flatten((first, 0))
    return functools.partial(_program(function, structure, tuple(options.items()), tuning), *leaves[:-1])


def quickly_if(small: Callable[..., bool]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, quickly for arguments that make so little work that compiling would take longer."""
    return lambda function: compiled(function, lambda *args: Tuning.QUICK if small(*args) else Tuning.DEFAULT)


def is_small(*arguments: PyTree) -> bool:
    """Whether no array has more entries than small data do."""
    return all(np.size(leaf) <= 8192 for leaf in jax.tree.leaves(arguments))


def eagerly_if(
    is_light: Callable[..., bool], tuning: Callable[..., Tuning] | None = None
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a formula that takes NumPy's arrays and JAX's alike. Called from the host, it returns NumPy's.

    Light work is then done in NumPy, and the rest compiled. Under a trace it is the plain function.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        program = compiled(function, tuning)

        @functools.wraps(function)
        def call(*args: P.args, **options: P.kwargs) -> T:
            if under_transformation():
                with full_precision():
                    return function(*jax.tree.map(lambda leaf: jax.numpy.asarray(unremembered(leaf)), args), **options)
            return function(*args, **options) if is_light(*args) else to_host(program(*args, **options))

        return call

    return decorate


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """`in_float64` for a public verb, which refuses to be traced."""
    scoped = in_float64(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if under_transformation():
            raise ModelError(
                f"{function.__name__} works on the host, so it cannot run inside jit, grad or vmap. "
                "Use solve(model, data, grid) or log_likelihood there."
            )
        return scoped(*args, **kwargs)

    return call


def quick_if_small(*arguments: PyTree) -> Tuning:
    """The tuning for a program that runs only a few times."""
    return Tuning.QUICK if is_small(*arguments) else Tuning.DEFAULT


def without_derivatives(function: Callable[..., T], *arguments: PyTree) -> T:
    """The compiled function's values. Outside `jit` and `vmap`, small arguments get a program that compiles quickly."""
    leaves, structure = jax.tree.flatten((arguments, jax.lax.stop_gradient(jax.numpy.zeros(()))))
    values = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    if any(value is None for value in values):
        return compiled(function)(*jax.lax.stop_gradient(jax.tree.map(unremembered, arguments)))
    with jax.core.eval_context():
        return compiled(function, quick_if_small)(*jax.tree.unflatten(structure, values)[0])


# For a formula that only JAX can run.
from_host = eagerly_if(lambda *arguments: False)


def cores() -> int:
    """How many threads are worth starting."""
    return min(len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1, 32)
