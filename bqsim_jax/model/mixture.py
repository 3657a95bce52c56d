"""The asymmetric Laplace law as a mixture of normals.

An error of scale s is k1 e + sqrt(k2 s e) Z, with e exponential of mean s and Z standard normal.
"""

from jax import Array


def mixture_constants(tau: Array) -> tuple[Array, Array]:
    """The paper's k1 and k2."""
    return (1 - 2 * tau) / (tau * (1 - tau)), 2 / (tau * (1 - tau))


def error_moments(e: Array, scale: Array, tau: Array) -> tuple[Array, Array]:
    """Mean and variance of each row's error given e: k1 e, and the diagonal of the paper's E."""
    k1, k2 = mixture_constants(tau)
    return k1 * e, k2 * scale * e
