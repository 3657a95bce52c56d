"""Factorisations that are safe to batch.

On a CPU, jaxlib spreads a batched LAPACK call over its pool of threads and waits for them. When as many such calls run
at once as the pool has threads, they all wait for ever. So there a batch is a loop of single calls.
"""

from functools import wraps
from typing import Any, cast

import numpy as np

from bqsim_jax.numerics.arrays import Array, Matrix, Vector, namespace, rounding
from bqsim_jax.numerics.control import Function, traced_once


def unbatched_on_cpu(function: Function) -> Function:
    """Mark a function that calls LAPACK. Under `vmap`, other devices batch it as usual. It then has no gradient."""

    @wraps(function)
    def wrapped(*arrays: Array) -> Any:
        if namespace(*arrays) is np:
            return function(*arrays)
        import jax

        if arrays[0].ndim > 2:
            return jax.vmap(wrapped)(*arrays)
        traced = jax.jit(function)  # once, for both kinds of device
        return jax.lax.platform_dependent(*arrays, cpu=jax.custom_batching.sequential_vmap(traced), default=traced)

    return cast(Function, traced_once(wrapped))


def differentiable_inverse_cholesky(matrix: Matrix) -> Matrix:
    """The inverse of the lower Cholesky factor. NaN if the matrix is not positive definite."""
    if namespace(matrix) is np and matrix.ndim == 2:
        from scipy.linalg import lapack

        lower, failure = lapack.dpotrf(matrix, lower=True)
        return np.full(matrix.shape, np.nan) if failure else lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    if namespace(matrix) is np:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.full(matrix.shape, np.nan)
    from jax.lax import linalg

    identity = np.eye(len(matrix), dtype=matrix.dtype)
    lower = linalg.cholesky(matrix, symmetrize_input=False)
    return linalg.triangular_solve(lower, identity, left_side=True, lower=True)


inverse_cholesky = unbatched_on_cpu(differentiable_inverse_cholesky)


@unbatched_on_cpu
def triangular_root(rows: Matrix) -> Matrix:
    """The upper Cholesky factor of rows.T @ rows, found without forming that product."""
    xp = namespace(rows)
    upper = xp.linalg.qr(rows, mode="r")
    return xp.where(upper.diagonal() < 0, -1, 1)[:, None] * upper


def solve(matrix: Matrix, right: Array) -> Array:
    """A positive definite matrix's inverse times a vector or another matrix."""
    if (xp := namespace(matrix, right)) is np:
        return np.linalg.solve(matrix, right)
    root = inverse_cholesky(matrix + xp.diag(rounding(matrix) * matrix.diagonal()))
    return root.T @ (root @ right)


@unbatched_on_cpu
def eigh(matrix: Matrix) -> tuple[Vector, Matrix]:
    """The eigenvalues of a symmetric matrix, rising, and its eigenvectors as columns. NaN entries count as 0."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values, vectors


def square_root(covariance: Matrix) -> Matrix:
    """The symmetric square root, which moves smoothly with a covariance even where that is singular."""
    variances, vectors = eigh(covariance)
    return vectors * namespace(covariance).maximum(variances, 0) ** 0.5 @ vectors.T
