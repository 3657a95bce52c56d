"""The two passes over the data, each O(n m): the loss, and the force that guides Hamiltonian moves."""

from collections.abc import Callable
from functools import cache
from math import isqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model import chebyshev
from bqsim_jax.model.likelihood import loss, loss_slope
from bqsim_jax.sampling.state import Rows, Target


def _sum_chunks(target: Target, term: Callable[[Rows], Array], size: int) -> Array:
    """Add `term` over the chunks, each small enough to stay in the processor's cache."""

    def add(index: Array | int, total: Array | float) -> Array:
        return total + term(jax.tree.map(lambda column: column[index], target.rows)).astype(jnp.float64)

    return add(0, 0.0) if len(target.rows.y) == 1 else lax.fori_loop(0, target.chunks, add, jnp.zeros(size))


def _residual(rows: Rows, direction: Array, coefficients: Array) -> tuple[Array, Array]:
    """The scaled index, held at the ends of the interval beyond them, and the residual."""
    size = len(coefficients) - len(rows.z)
    s = jnp.clip(direction @ rows.x, -1, 1)
    residual = rows.y - chebyshev.series(coefficients[:size], s)
    return s, residual - coefficients[size:] @ rows.z if len(rows.z) else residual


def total_loss(target: Target, direction: Array, coefficients: Array) -> Array:
    """The weighted loss, for a direction with sd(x'direction) = 1."""
    direction, coefficients, tau = (a.astype(target.rows.y.dtype) for a in (direction, coefficients, target.tau))

    def term(rows: Rows) -> Array:
        losses = loss(_residual(rows, direction, coefficients)[1], tau, rows.band)
        return losses.astype(jnp.float64)[None] @ rows.weight.astype(jnp.float64)

    return _sum_chunks(target, term, 1)[0]


@cache
def _products(size: int) -> tuple[int, np.ndarray]:
    """A stride b, and the matrix that turns sums of T_{bj} T_i, i < b, into sums of T_0, ..., T_{size-1}."""
    stride = next(b for b in range(isqrt(size - 1) + 1, size + 1) if size % b == 0)
    products = np.zeros((size, size))
    for k in range(size):
        products[k, k] += 0.5
        products[k, abs(k - 2 * (k % stride))] += 0.5
    return stride, np.linalg.inv(products)


def _term_sums(s: Array, score: Array, size: int) -> Array:
    """The sums of score * T_k(s) for k < size. Two short recurrences cost far less than stacking all the terms."""
    stride, unmix = _products(size)
    fine = chebyshev.series(jnp.eye(stride, dtype=s.dtype)[:, :, None], s[None])
    coarse = chebyshev.series([0] * stride + [1], s)
    sums, earlier, latest = [], coarse * score, score
    for _ in range(size // stride):
        sums.append(fine @ latest)
        earlier, latest = latest, 2 * coarse * latest - earlier
    return unmix.astype(s.dtype) @ jnp.concatenate(sums)


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), tree)


def loss_descent(target: Target, direction: Array, coefficients: Array, softness: Array) -> Array:
    """Minus the gradient of `total_loss` in the direction and the coefficients, with no band under `softness`.

    Single precision is enough whatever the fit's own: a leapfrog step is reversible and keeps volume under any force.
    """
    size = target.factors.shape[-1]
    slopes = chebyshev.derivative(size)[:-1] @ coefficients[:size]
    direction, coefficients, slopes, tau, softness = _single((direction, coefficients, slopes, target.tau, softness))

    def term(rows: Rows) -> Array:
        rows = _single(rows)
        s, residual = _residual(rows, direction, coefficients)
        score = rows.weight * loss_slope(residual, tau, jnp.maximum(rows.band, softness))
        along = jnp.where(jnp.abs(s) < 1, score * chebyshev.series(slopes, s), 0)
        return jnp.concatenate([rows.x @ along, _term_sums(s, score, size), rows.z @ score])

    return _sum_chunks(target, term, len(direction) + len(coefficients))
