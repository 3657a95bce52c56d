"""Sums over the link's basis, in a form that suits a processor.

They use the terms T_8j T_4^a T_2^b T_1^c, where a, b and c are 0 or 1; an octet is the eight terms of one j. These span
the same polynomials as the Chebyshev basis and are about as well conditioned, but need no long recurrence.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bqsim_jax.model import chebyshev
from bqsim_jax.sampling.fusion import in_kernel

OCTET = 8  # every size of basis is a multiple of this


def _doublings(s: Any) -> list[Any]:
    """T_1, T_2, T_4 and T_8."""
    terms = [s]
    while 2 ** len(terms) <= OCTET:
        terms.append(2 * terms[-1] * terms[-1] - 1)
    return terms


def series(coefficients: Any, s: Any) -> Any:
    """The sum of these terms, by Estrin's scheme within octets and Clenshaw's across them. For NumPy or JAX arrays."""
    parts, (*factors, eighth) = list(coefficients), _doublings(s)
    for factor in factors:
        parts = [low + factor * high for low, high in zip(parts[::2], parts[1::2], strict=True)]
    return chebyshev.series(parts, eighth)


@cache
def conversion(size: int) -> np.ndarray:
    """The matrix whose row k gives T_k in these terms."""
    nodes, project = chebyshev.projection(size)
    return np.round(np.linalg.inv(series(np.eye(size)[..., None], nodes) @ project.T))  # it holds whole numbers


def chebyshev_sums(s: Array, score: Array, size: int, needed: Array) -> Array:
    """The sums of score * T_k(s) for k < size. Only the first `needed` are sure to be right."""
    terms, (*factors, eighth) = [jnp.ones_like(s)], _doublings(s)
    for factor in factors:
        terms += [term * factor for term in terms]
    octet = jnp.broadcast_to(s, (OCTET, len(s)))
    for row in (0, *range(2, OCTET)):  # XLA does this in place, and a stack slowly
        octet = lax.dynamic_update_slice(octet, terms[row][None], (row, 0))

    def add(place: Any, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sums, earlier, latest = carried
        sums = lax.dynamic_update_slice(sums, octet @ latest, [OCTET * place], allow_negative_indices=False)
        return sums, latest, 2 * eighth * latest - earlier

    first, count = (jnp.zeros(size, s.dtype), eighth * score, score), (needed + OCTET - 1) // OCTET
    if in_kernel():
        sums = lax.fori_loop(0, count, add, first)[0]
    else:  # a loop of unknown length would cost more than it saves
        sums = lax.fori_loop(0, size // OCTET, add, first, unroll=True)[0] * (np.arange(size) < OCTET * count)
    return conversion(size).astype(s.dtype) @ sums
