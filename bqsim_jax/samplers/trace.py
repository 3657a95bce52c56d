"""Warm-up and thinned sampling as one compiled loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bqsim_jax.samplers.plans import Lengths

State = TypeVar("State")


def record(
    advance: Callable[[Array, State], tuple[State, Any]], state: State, kept: int, lengths: Lengths
) -> tuple[State, Any]:
    """Run `advance(number, state) -> (state, draw)`. Returns the last state, and `kept` draws along a first axis.

    With plain numbers as lengths the loop is a `lax.scan`. With arrays, one compiled program serves any lengths.
    """
    advance = jax.jit(advance)  # so that it is traced once
    shapes = jax.eval_shape(advance, jnp.zeros((), int), state)[1]
    blank = jax.tree.map(lambda part: jnp.zeros((kept, *part.shape), part.dtype), shapes)

    def turn(number: Array, carried: tuple[State, Any]) -> tuple[State, Any]:
        state, draw = advance(number.astype(int), carried[0])
        slot = jnp.maximum(number - lengths.warmup, 0) // lengths.thin  # each sweep overwrites the one before it
        return state, jax.tree.map(
            lambda trace, part: lax.dynamic_update_index_in_dim(trace, part, slot, 0), carried[1], draw
        )

    return lax.fori_loop(0, lengths.sweeps(kept), turn, (state, blank))
