"""The two passes over the data, each linear in n: the loss, and the force that guides Hamiltonian moves."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model import chebyshev
from bqsim_jax.model.index import Index
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime.fusion import in_kernel, one_kernel
from bqsim_jax.samplers.split_hmc.state import Setup


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def _sum_chunks(setup: Setup, part: Callable[[CheckLoss, tuple], Array], size: int, dtype: Any) -> Array:
    """Add `part` over the chunks.

    A CPU takes them in turn, so that each stays in its cache. An accelerator takes all the rows at once, as it would
    wait for the host at every turn.
    """
    count = len(setup.features[0])

    def of_chunk(chunk: Array | int) -> Array:
        rows = setup.posterior.loss.map_rows(itemgetter(chunk)), tuple(of_term[chunk] for of_term in setup.features)
        with jax.default_matmul_precision("highest"):  # or a GPU would round float32 to ten bits
            return part(*_cast(rows, dtype)).astype(jnp.float64)

    def in_turn() -> Array:
        return lax.fori_loop(0, setup.chunks, lambda chunk, total: total + of_chunk(chunk), jnp.zeros(size))

    def at_once() -> Array:
        return jax.vmap(of_chunk)(jnp.arange(count)).sum(axis=0)

    if count == 1:
        return of_chunk(0)
    return in_turn() if in_kernel() else lax.platform_dependent(cpu=in_turn, default=at_once)


def _loss_of(setup: Setup, coefficients: Array, loss: CheckLoss, features: tuple) -> Array:
    losses = loss.value(setup.posterior.quantile(coefficients.astype(setup.features[0].dtype), features))
    return losses.astype(jnp.float64)[None] @ loss.weight.astype(jnp.float64)


def total_loss(setup: Setup, coefficients: Array) -> Array:
    """The weighted sum of the losses."""
    return _sum_chunks(setup, partial(_loss_of, setup, coefficients), 1, setup.features[0].dtype)[0]


@one_kernel
def block_of_losses(setup: Setup, state: Array, coefficients: Array) -> tuple[Array, Array]:
    """A program whose trace is `total_loss` at each row of the coefficients, from one pass. Its state is idle."""

    def part(*rows: Any) -> Array:
        def one(draw: Array) -> Array:
            return _loss_of(setup, draw, *rows)[0]

        return lax.map(one, coefficients) if in_kernel() else jax.vmap(one)(coefficients)

    return state, _sum_chunks(setup, part, len(coefficients), setup.features[0].dtype)[:, None]


def chebyshev_sums(s: Array, score: Array, size: int, needed: Array) -> Array:
    """The sums of score * T_k(s) for k < size, a group of terms at a time. Only the first `needed` are sure."""
    count, terms, (*factors, eighth) = chebyshev.GROUP, [jnp.ones_like(s)], chebyshev.doublings(s)
    for factor in factors:
        terms += [term * factor for term in terms]
    group = jnp.broadcast_to(s, (count, len(s)))
    for row in (0, *range(2, count)):  # XLA does this in place, and a stack slowly
        group = lax.dynamic_update_slice(group, terms[row][None], (row, 0))

    def add(place: Any, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sums, earlier, latest = carried
        sums = lax.dynamic_update_slice(sums, group @ latest, [count * place], allow_negative_indices=False)
        return sums, latest, 2 * eighth * latest - earlier

    first, groups = (jnp.zeros(size, s.dtype), eighth * score, score), (needed + count - 1) // count
    if in_kernel():
        sums = lax.fori_loop(0, groups, add, first)[0]
    else:  # a loop of unknown length would cost more than it saves
        sums = lax.fori_loop(0, size // count, add, first, unroll=True)[0] * (np.arange(size) < count * groups)
    return chebyshev.to_products(size).astype(s.dtype) @ sums


def _index_descent(term: Index, at: Named, features: Array, score: Array, informed_terms: Array) -> list[Array]:
    """term.linearise(at, features)[1] @ score, without that matrix."""
    s, is_inside = term.place(at, features)
    along = score * is_inside * chebyshev.evaluate(at["link"], s, derive=True)
    return [term.across(at, features @ along), chebyshev_sums(s, score, term.basis.size, informed_terms)]


def loss_descent(setup: Setup, coefficients: Array, bandwidth: Array, informed_terms: Array) -> Array:
    """Minus the gradient of `total_loss`, with kinks rounded over the bandwidth. It leaves out unseen link terms.

    Single precision is enough whatever the fit's own: a leapfrog step is reversible and keeps volume under any force.
    """
    posterior, (coefficients, bandwidth) = setup.posterior, _cast((coefficients, bandwidth), jnp.float32)

    def part(loss: CheckLoss, features: tuple) -> Array:
        at, (of_index, of_linear) = posterior.named(coefficients=coefficients), features
        score = loss.weight * loss.score(posterior.quantile(coefficients, features), bandwidth)
        return jnp.concatenate(
            [*_index_descent(posterior.index, at, of_index, score, informed_terms), of_linear @ score]
        )

    return _sum_chunks(setup, part, len(coefficients), jnp.float32)
