"""The table of log α, ψ and Dψ: the one program that is compiled for a user's hazard.

Host code asks `Baselines` for the hazard at any times. If the parameters carry derivatives, the table's are passed
on by the chain rule. Compiled code makes the same call, and gets the traced function in the table's place.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.support import jets
from jaxsurv.support.arrays import power_below, take
from jaxsurv.support.jets import Jet, constant
from jaxsurv.support.programs import Tuning, bound
from jaxsurv.support.runtime import Array, Floats, namespace, pytree, static
from jaxsurv.tracing import user_functions
from jaxsurv.tracing.parameters import Parameters
from jaxsurv.tracing.traced import Traced

# A table has about p² / 2 rows. With more parameters than this, the formulas are compiled around the hazard.
MOST_TABULATED = 16
# So many numbers pass through NumPy in the time that compiling their formula would take.
LIGHT_WORK = 2**20
MOST_SITES_IN_A_CALL = 512


@dataclasses.dataclass(frozen=True)
class Signature:
    """From (s or log s, free coordinates, a vector z) to what the user's function takes."""

    parameters: Parameters
    covariates: tuple[str, ...] | int | None  # their names or their number, if it reads them
    in_log_time: bool
    dtype: np.dtype

    def _shaped(self, *shapes: tuple[int, ...]) -> list[Any]:
        return [jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes]

    def examples(self) -> list[Any]:
        """See `Inputs`."""
        width = len(self.covariates) if isinstance(self.covariates, tuple) else self.covariates or 0
        return self._shaped((), (len(self.parameters.names),), (width,))

    def __call__(self, *arguments: Array) -> list[Array]:
        s, x, z = arguments
        row = list(z) if isinstance(self.covariates, tuple) else [z] * (self.covariates is not None)
        return [jnp.exp(s) if self.in_log_time else s, *self.parameters.leaves_at(x), *row]

    def trace(self, what: str, function: Callable[..., Any], **options: Any) -> Traced:
        """A function of (s, θ) or of (s, θ, z) as it is now. `options` are those of `Traced.of`."""
        names, count = self.covariates, len(self.parameters.leaves)

        def of_leaves(s: Array, *leaves: Array) -> Any:
            row = [dict(zip(names, leaves[count:], strict=True))] if isinstance(names, tuple) else leaves[count:]
            return function(s, self.parameters.from_leaves(leaves[:count]), *row)

        row = [()] * len(names) if isinstance(names, tuple) else [] if names is None else [(names,)]
        examples = self._shaped((), *(shape for _, shape in self.parameters.leaves), *row)
        traced = Traced.of(of_leaves, *examples, inputs=self, **options)
        user_functions.check_derivatives(what, traced.program, argument=-2)
        return traced


def _table(functions: Traced, sites: Array, *, p: int, in_time: bool) -> Array:
    """As (functions, parts, sites), from the rows s, x and z. `in_time` makes the time a last direction."""

    def moved(step: Array) -> Array:
        s, x = sites[0] + step[p] if in_time else sites[0], sites[1 : 1 + p] + step[:p, None]
        return jnp.stack(jax.vmap(functions.results, (0, 1, 1))(s, x, sites[1 + p :]))

    parts = jets.expansion(moved, jnp.zeros(p + in_time), order=2).swapaxes(0, 1)
    # Where the hazard vanishes, its derivatives have no weight in anything, and must not be NaN.
    return jnp.where((parts[:, :1] == -np.inf) & (np.arange(parts.shape[1]) > 0)[:, None], 0, parts)


@pytree
class Baselines:
    """A user's hazard, with a set of parameters for each stratum."""

    functions: Traced  # log α(s, x, z) in one stratum's free coordinates; and A(s, x, z), if there is a closed form
    places: tuple[Sequence[int], ...] = static()  # where each stratum's parameters lie among all
    breaks: tuple[float, ...] = static()  # the declared jumps and kinks
    trusted: bool = static()  # whether the hazard is the library's own, and so has no hidden jumps and needs no check
    in_log_time: bool = static()  # whether the functions take log s, which stays in range where a rescaled s does not
    switches: Traced | None = None  # its switching functions, if each row's integral is to be cut at their roots

    @cached_property
    def index(self) -> np.ndarray:
        """`places`, as (strata, parameters)."""
        return np.array(self.places, np.int32)

    @property
    def has_closed_form(self) -> bool:
        """Whether the functions include A."""
        return len(self.functions.program.jaxpr.out_avals) > 1

    @property
    def switch_count(self) -> int:
        """How many of the `switches` there are."""
        return 0 if self.switches is None else self.switches.program.jaxpr.out_avals[0].size

    def switches_at(self, s: Array, own: Array, z: Array) -> Array:
        """For traced code: the `switches` along a last axis, with the arguments of a call."""
        z = z if self._reads else np.zeros(0, own.dtype)
        return jnp.vectorize(self.switches, signature="(),(p),(q)->(k)")(s, own, z)

    @cached_property
    def _parts(self) -> int:
        return jets.part_count(len(self.places[0]) + self.in_log_time)

    def is_light(self, sites: float) -> bool:
        """Whether a formula that evaluates the hazard so many times is best left to the host and the table."""
        return len(self.places[0]) <= MOST_TABULATED and sites * self._parts <= LIGHT_WORK

    def own(self, x: Array, stratum: Array) -> Array:
        """The parameters of these strata, along a last axis."""
        return x[: len(self.places[0])] if len(self.places) == 1 else take(x, take(self.index.copy(), stratum))

    def __call__(self, s: Array, own: Array, z: Array = None) -> list[Array]:
        """The functions, at times that broadcast against all but the last axes of the parameters and of z."""
        if namespace(s, own, z) is jnp:
            results, z = ",".join(["()"] * (1 + self.has_closed_form)), z if self._reads else np.zeros(0, own.dtype)
            found = jnp.vectorize(self._results, signature=f"(),(p),(q)->{results}")(s, own, z)
            return list(found) if self.has_closed_form else [found]
        found = self.tabulate(constant(s), constant(own), z)
        if not isinstance(own, Jet):
            return [*found[:, 0]]
        shape = found.shape[2:]
        found = jets.composed(found.reshape(*found.shape[:2], -1), self._slopes(shape, s, own), own.directions)
        return [own.like(parts.reshape(len(parts), *shape)) for parts in found]

    def _results(self, s: Array, own: Array, z: Array) -> Any:
        found = self.functions.results(s, own, z)
        return tuple(found) if self.has_closed_form else found[0]

    @cached_property
    def _reads(self) -> int:
        """How many covariates the functions take."""
        return self.functions.program.jaxpr.in_avals[-1].size

    @cached_property
    def _sites_in_a_call(self) -> int:
        """The one number of sites that the table is compiled for: fewer for a costly hazard."""
        affordable = power_below(2**22 // (1 + self.functions.program.operations.total() * self._parts))
        return min(max(affordable, 64), MOST_SITES_IN_A_CALL)

    @property
    def is_costly(self) -> bool:
        """Whether the hazard takes thousands of operations, as one with an incomplete gamma function does."""
        return self._sites_in_a_call < MOST_SITES_IN_A_CALL

    @cached_property
    def _program(self) -> tuple[Callable[[Floats], Array], int]:
        """The table's, and its number of sites."""
        program = bound(_table, self.functions, Tuning.BRISK, p=len(self.places[0]), in_time=self.in_log_time)
        return program, self._sites_in_a_call

    def tabulate(self, s: Floats, own: Floats, z: Floats | None = None) -> Floats:
        """The table on the host, as (functions, parts, ...), with derivatives in `own` and then in any log time."""
        (program, size), p, z = self._program, own.shape[-1], z if z is not None and self._reads else own[..., :0]
        shape = np.broadcast(s, own[..., 0], z[..., 0] if self._reads else 0).shape
        count = math.prod(shape)
        sites = np.empty((1 + p + self._reads, -(-count // size) * size))
        by_site = sites[:, :count].T.reshape(*shape, len(sites))
        by_site[..., 0], by_site[..., 1 : 1 + p], by_site[..., 1 + p :] = s, own, z
        sites[:, count:] = sites[:, :1]
        # All calls are under way before the first is read.
        found = [program(sites[:, k : k + size]) for k in range(0, count, size)]
        parts = np.asarray(found[0]) if len(found) == 1 else np.concatenate(found, axis=-1)
        return parts[..., :count].reshape(*parts.shape[:2], *shape)

    def _slopes(self, shape: tuple[int, ...], s: Array, own: Jet) -> Floats:
        """The derivatives of the table's inputs, as `composed` takes them."""
        inputs = [own.parts[1:].reshape(len(own.parts) - 1, *[1] * (len(shape) + 1 - own.ndim), *own.shape)]
        if self.in_log_time:
            time: Array = s if isinstance(s, Jet) else own[(0,) * own.ndim] * 0
            time = np.broadcast_to(time, shape)
            inputs.append(time.parts[1:, ..., None])
        firsts = [part[(slice(None), *[slice(1)] * len(shape))] for part in inputs]
        if all(part.shape == first.shape or (part == first).all() for part, first in zip(inputs, firsts, strict=True)):
            inputs = firsts
        else:
            inputs = [np.broadcast_to(part, (len(part), *shape, part.shape[-1])) for part in inputs]
        return np.concatenate([part.reshape(len(part), -1, part.shape[-1]).transpose(2, 0, 1) for part in inputs])
