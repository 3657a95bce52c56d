"""The two passes over the data, each O(n m): the loss, and the force that guides Hamiltonian moves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model import chebyshev
from bqsim_jax.model.likelihood import loss, loss_slope
from bqsim_jax.sampling import octets
from bqsim_jax.sampling.state import Rows, Target


def _sum_chunks(target: Target, term: Callable[[Rows], Array], size: int) -> Array:
    """Add `term` over the chunks, each small enough to stay in the processor's cache."""

    def add(index: Array | int, total: Array | float) -> Array:
        return total + term(jax.tree.map(lambda column: column[index], target.rows)).astype(jnp.float64)

    return add(0, 0.0) if len(target.rows.y) == 1 else lax.fori_loop(0, target.chunks, add, jnp.zeros(size))


def _split(target: Target, coefficients: Array) -> tuple[Array, Array]:
    """The link's coefficients for `octets.series`, and theta."""
    size = target.factors.shape[-1]
    return coefficients[:size] @ octets.conversion(size), coefficients[size:]


def _residual(rows: Rows, direction: Array, link: Array, theta: Array) -> tuple[Array, Array]:
    """The scaled index, held at the ends of the interval beyond them, and the residual."""
    s = jnp.clip(direction @ rows.x, -1, 1)
    residual = rows.y - octets.series(link, s)
    return s, residual - theta @ rows.z if len(rows.z) else residual


def total_loss(target: Target, direction: Array, coefficients: Array) -> Array:
    """The weighted loss, for a direction with sd(x'direction) = 1."""
    tau, *place = (a.astype(target.rows.y.dtype) for a in (target.tau, direction, *_split(target, coefficients)))

    def term(rows: Rows) -> Array:
        losses = loss(_residual(rows, *place)[1], tau, rows.band)
        return losses.astype(jnp.float64)[None] @ rows.weight.astype(jnp.float64)

    return _sum_chunks(target, term, 1)[0]


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)


def loss_descent(target: Target, direction: Array, coefficients: Array, softness: Array, needed: Array) -> Array:
    """Minus the gradient of `total_loss` in the direction and the coefficients, with no band under `softness`.

    It is right for the link's first `needed` coefficients. Single precision is enough whatever the fit's own: a
    leapfrog step is reversible and keeps volume under any force.
    """
    size = target.factors.shape[-1]
    slopes = _single(coefficients[:size]) @ np.float32(chebyshev.derivative(size).T @ octets.conversion(size))
    tau, softness, *place = _single((target.tau, softness, direction, *_split(target, coefficients)))

    def term(rows: Rows) -> Array:
        rows = _single(rows)
        s, residual = _residual(rows, *place)
        score = rows.weight * loss_slope(residual, tau, jnp.maximum(rows.band, softness))
        along = jnp.where(jnp.abs(s) < 1, score * octets.series(slopes, s), 0)
        return jnp.concatenate([rows.x @ along, octets.chebyshev_sums(s, score, size, needed), rows.z @ score])

    return _sum_chunks(target, term, len(direction) + len(coefficients))
