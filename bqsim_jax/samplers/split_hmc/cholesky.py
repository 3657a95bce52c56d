"""The linear algebra of whitening. A fused kernel cannot call LAPACK, so there it is done a row at a time."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.runtime.fusion import in_kernel


def _pick(array: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, keepdims=False, allow_negative_indices=False)


def _put(array: Array, values: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, values, place, axis, allow_negative_indices=False)


def outside(gap: tuple[Array, int], size: int) -> Array:
    """Which of `size` places lie outside a gap, which runs from its first place up to its second."""
    return (gap[0] > np.arange(size)) | (np.arange(size) >= gap[1])


def inverse_root(matrix: Array, precision: Array, prior: Array, gap: tuple[Array, int]) -> Array:
    """The inverse of the lower Cholesky factor of matrix.T @ precision @ matrix + diag(prior).

    The matrix's columns within the gap count as zero, and their prior must be 1.
    """
    size, kept = len(prior), outside(gap, len(prior))
    first, last = gap
    if not in_kernel():
        matrix = matrix * kept
        root = lax.linalg.cholesky(matrix.T @ (precision @ matrix) + jnp.diag(prior), symmetrize_input=False)
        return lax.linalg.triangular_solve(root, np.eye(size), left_side=True, lower=True)

    # Gauss-Jordan elimination. `done` holds the inverse left of the current column, and the factor's transpose from it.
    def eliminate(row: Array, done: Array) -> Array:
        row = lax.select(row < first, row, row + last - first)
        ahead = jnp.arange(size) - row
        product, finished = (_pick(matrix, row, 1) @ precision) @ matrix, _pick(done, row, 1) @ done
        pivot = _pick(product, row) + _pick(prior, row) - _pick(finished, row)
        rest = jnp.where(ahead == 0, 1, jnp.where((ahead > 0) & kept, product, 0) - finished) * lax.rsqrt(pivot)
        # The column is cleared by a zero that depends on `known`, so that XLA does it in place, after that product.
        return _put(_put(done, 0 * finished, row, 1), rest, row)

    return lax.fori_loop(0, size - (last - first), eliminate, np.eye(size) * ~kept)


def solve_left(lower: Array, product: Array) -> Array:
    """The vector v with v @ lower = product."""
    if not in_kernel():
        return lax.linalg.triangular_solve(lower, product[None], lower=True)[0]

    def substitute(rest: Array, place: Array) -> tuple[Array, Array]:
        row = _pick(lower, place)
        value = _pick(rest, place) / _pick(row, place)
        return rest - value * row, value

    return lax.scan(substitute, product, jnp.arange(len(product)), reverse=True)[1]
