"""Factorisations that are safe to batch.

On a CPU, jaxlib spreads a batched LAPACK call over its pool of threads and waits for them. When as many such calls run
at once as the pool has threads, they all wait for ever. So there a batch is a loop of single calls.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from bqsim_jax.model.arrays import Array, namespace

Function = TypeVar("Function", bound=Callable[..., Any])


def unbatched_on_cpu(function: Function) -> Function:
    """Mark a function that calls LAPACK. Under `vmap`, other devices batch it as usual."""

    @wraps(function)
    def wrapped(*arrays: Array) -> Any:
        if isinstance(arrays[0], np.ndarray):
            return function(*arrays)
        import jax

        traced = jax.jit(function)  # once, for both kinds of device
        return jax.lax.platform_dependent(*arrays, cpu=jax.custom_batching.sequential_vmap(traced), default=traced)

    return cast(Function, wrapped)


@unbatched_on_cpu
def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor. NaN if the matrix is not positive definite."""
    if namespace(matrix) is np:
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return np.full(matrix.shape, np.nan)
    from jax.lax import linalg

    identity = np.eye(len(matrix), dtype=matrix.dtype)
    lower = linalg.cholesky(matrix, symmetrize_input=False)
    return linalg.triangular_solve(lower, identity, left_side=True, lower=True)


@unbatched_on_cpu
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, rising, and its eigenvectors as columns. NaN entries count as 0."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    return values, vectors
