"""The Metropolis-Hastings decision."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def acceptance(log_ratio: ArrayLike) -> Array:
    """The probability of accepting. NaN, as from a failed factorisation, is a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0)))


def metropolis(log_ratio: ArrayLike, uniform: Array) -> tuple[Array, Array]:
    """Whether to accept, and with what probability."""
    probability = acceptance(log_ratio)
    return uniform < probability, probability


def choose(accept: Array, proposed: Tree, current: Tree) -> Tree:
    """What was proposed if it is accepted, and else what is current."""
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(accept, new, old), proposed, current)
