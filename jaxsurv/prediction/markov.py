"""Predictions for a Markov model: the product integral of its intensities, by Gauss collocation on the grid.

In each panel the probabilities at the 16 nodes solve p(u) = p(left) + ∫ p Q, which is a small linear system.
Every quantity is then the integral of a polynomial, read at the times of interest.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.forms.curves import Curves, integrand_of
from jaxsurv.grid import legendre, quadrature
from jaxsurv.grid.grid import Grid
from jaxsurv.grid.integrand import Unusable
from jaxsurv.grid.refine import refine, split_until_fine
from jaxsurv.prediction.basis import quick_if_little
from jaxsurv.prediction.chain import Chain
from jaxsurv.prediction.subject_blocks import People
from jaxsurv.support.arrays import capacity, pad, power_above, take
from jaxsurv.support.errors import ModelError
from jaxsurv.support.programs import eagerly_if
from jaxsurv.support.runtime import Array, Floats, pytree, static

MOST_PANELS = 2048
BLOCK = 16
# The integral from a panel's left edge to each node, from values at the nodes.
_TO_NODES = legendre.basis(legendre.NODES) @ legendre.INTEGRAL.T


@pytree
class MarkovForecast:
    """The logarithm of a quantity, as (curves, times, origins, states or moves)."""

    chain: Chain  # the question
    people: People  # as (blocks, people)
    edges: Array  # the panels
    pooled: bool = static()  # whether the people are one population

    @property
    def work(self) -> int:
        """About how many points are evaluated."""
        return self.people.given.size * len(self.edges) * 256

    def is_light(self, copies: int) -> bool:
        """Its linear systems are always compiled."""
        return False

    def _flows(self, rates: Array, tail: Array, kept: Array) -> tuple[Array, Array, Array]:
        """The probabilities and the flow along each move at the nodes, and the flows below the grid.

        Those who make a move that is not `kept` leave the chain.
        """
        leaves, enters = self.chain.sides
        change = enters * kept[:, None] - leaves
        below = self.chain.start @ leaves.T * tail

        def panel(left: Array, rates: Array) -> tuple[Array, tuple[Array, Array]]:
            generator = jnp.einsum("nm,ma,mb->nba", rates, leaves, change)
            system = (_TO_NODES[:, None, :, None] * generator.transpose(1, 0, 2)).reshape(
                2 * [legendre.ORDER * len(leaves.T)]
            )
            inside = jnp.linalg.solve(jnp.eye(len(system)) - system, jnp.tile(left.T, (legendre.ORDER, 1)))
            inside = inside.T.reshape(len(left), legendre.ORDER, -1).swapaxes(1, 2)
            flows = (leaves @ inside) * rates.T
            return left + flows @ legendre.WEIGHTS @ change, (inside, flows)

        return *jax.lax.scan(panel, self.chain.start + below @ change, rates)[1], below

    def _integral(self, values: Array, below: Array) -> Array:
        """From values at the nodes, as (panels, ..., nodes), to their integral at the times."""
        at, series, mass = self.chain.at, values @ legendre.INTEGRAL, values @ legendre.WEIGHTS
        panel, position = quadrature.locate(self.edges, at)
        before = below + jnp.cumsum(mass, axis=0) - mass
        found = take(before, panel) + jnp.einsum("t...d,td->t...", take(series, panel), legendre.basis(position))
        return jnp.where((at > self.chain.given).reshape(-1, *[1] * (found.ndim - 1)), found, 0)

    def _person(self, x: Array, person: People) -> tuple[Array, Array]:
        """The quantity, and the errors below the grid and in each panel."""
        chain, edges, (leaves, enters) = self.chain, self.edges, self.chain.sides
        subjects = jax.tree.map(lambda column: column[None], person.subjects)
        nodes, u = quadrature.nodes(edges), quadrature.log_nodes(edges)[0]
        logs = jnp.concatenate(
            [m.parametric.log_hazard(m.own(x), nodes[None], m.subjects(subjects)) for m in chain.transitions]
        )
        tail = quadrature.tail(edges, u, logs[:, 0] + u, chain.given == 0)
        rates = quadrature.masses(edges, logs)[0].transpose(1, 2, 0)
        if chain.quantity == "cumulative_incidence":
            inside, flows, below = jax.vmap(self._flows, (None, None, 1), (1, 1, 0))(rates, tail, 1 - enters)
            found = jnp.einsum("tsom,ms->tos", self._integral(flows, below), enters)
        else:
            inside, flows, below = self._flows(rates, tail, np.ones(len(leaves)))
            found = self._integral(flows, below)
        errors = quadrature.roughness(flows).reshape(len(rates), -1).max(axis=1)
        if chain.quantity == "time_in_state":
            stays = inside * (nodes * quadrature.half_widths(edges)[:, None])[:, None, None]
            found = self._integral(stays, chain.start * (edges[0] - chain.given))
            errors += quadrature.roughness(stays).max(axis=(1, 2)) / chain.at.max()
        elif chain.quantity in ("occupation", "transition_probability"):
            found = chain.start + found @ (enters - leaves)
        return found, jnp.append(tail.sum() ** 2, errors)

    def everyone(self, x: Array) -> tuple[Array, Array]:
        def block(people: People) -> tuple[Array, Array]:
            found, errors = jax.vmap(self._person, (None, 0))(x, people)
            return jnp.tensordot(people.weight, found, 1)[None] if self.pooled else found, errors.max(axis=0)

        found, errors = jax.lax.map(block, self.people)
        return found.sum(axis=0) / (self.people.weight.sum() if self.pooled else 1), errors.max(axis=0)

    def __call__(self, x: Array) -> Array:
        return jnp.log(jnp.maximum(self.everyone(x)[0], 0))

    def badness(self, x: Array) -> Array:
        """The largest absolute error."""
        return self.everyone(x)[1].max()


@eagerly_if(lambda *arguments: False, quick_if_little)
def _errors(forecast: MarkovForecast, x: Array) -> Array:
    return forecast.everyone(x)[1]


def _hazard_grid(chain: Chain, people: People, x: Floats) -> Grid:
    """Panels that resolve each transition's hazard for a few of the people, with its spikes and jumps."""
    given, highest, grid = float(chain.given), max(chain.at.max(), chain.given * 1.001), None
    lowest = given or chain.at[chain.at > 0].min(initial=np.inf)
    lowest, highest = (lowest, highest) if highest > 0 else (1.0, 1.0)
    count = min(power_above(len(people.given)), BLOCK)
    few = people.some(np.linspace(0, len(people.given) - 1, count).astype(int)).subjects
    for move in chain.transitions:
        curves = Curves(
            move.subjects(few), np.full(count, given), np.full(count, highest), lowest, move.parametric.baselines.breaks
        )
        try:
            grid = refine(integrand_of(move.parametric, move.own(x), curves), grid)
        except Unusable as error:
            raise ModelError(f"For {move.name}, {error.problem}. Ask for earlier times.") from None
    assert grid is not None
    return grid


def markov_forecast(chain: Chain, people: People, pooled: bool, x: Floats, margin: float) -> MarkovForecast:
    """A forecast that is accurate at x."""
    edges = _hazard_grid(chain, people, x).edges
    if chain.given == 0:
        edges = np.concatenate([edges[0] * np.exp([-15.0, -7.0, -3.0]), edges])

    def on(edges: Floats) -> MarkovForecast:
        padded = pad(edges, capacity("chain", max(len(edges), 24), spare=8), edges[-1])
        return MarkovForecast(chain, people.in_blocks(BLOCK), padded, pooled)

    return on(split_until_fine(lambda edges: _errors(on(edges), x), edges, MOST_PANELS))
