"""A rejection sampler for the generalised inverse Gaussian distribution.

If x ~ GIG(p, a, b), then log x has a log-concave density. At a distance t from its mode the log density has dropped by

    up * g(t) + down * g(-t),    g(t) = exp(t) - 1 - t,    up - down = p,    up * down = a b / 4.

As in Devroye (2014), the envelope is flat about the mode and follows a tangent on each side, so the acceptance rate is
high for all parameters. The two weights are held as logarithms, since one of them may underflow.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# Below this, exp(t) - 1 - t cancels and its series to t^5 is the more exact.
SERIES_BELOW = 1e-3
# A round accepts well over half of the entries, so only a fault reaches this count. What is left is then NaN.
MOST_ROUNDS = 200


def _weighted_g(log_weight: Array, t: Array) -> Array:
    """weight * g(t), without cancellation at small t or overflow at large t."""
    weight = jnp.exp(log_weight)
    series = t**2 * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t / 120)))
    moderate = weight * jnp.where(jnp.abs(t) < SERIES_BELOW, series, jnp.expm1(t) - t)
    return jnp.where(t < 1, moderate, jnp.exp(log_weight + t) - weight * (1 + t))


def _drop(log_up: Array, log_down: Array, t: Array) -> Array:
    """How far the log density at t lies below its peak."""
    return _weighted_g(log_up, t) + _weighted_g(log_down, -t)


def _right_tail(log_up: Array, log_down: Array) -> tuple[Array, Array]:
    """Where the envelope's right tail starts, and its mean length. Swap the arguments for the left tail."""
    # Any tangent bounds the density. This one touches near where the first of the two terms reaches 1.
    by_up = jnp.logaddexp(jnp.log1p(jnp.exp(0.5 * (jnp.log(2.0) - log_up))), -log_up)
    by_down = jnp.exp(-log_down) + jnp.exp(0.5 * (jnp.log(2.0) - log_down))
    touch = jnp.minimum(by_up, by_down)
    slope = -jnp.expm1(-touch) * (jnp.exp(log_up + touch) + jnp.exp(log_down))
    return touch - _drop(log_up, log_down, touch) / slope, 1 / slope


def sample_gig(key: Array, p: ArrayLike, a: ArrayLike, b: ArrayLike) -> Array:
    """Draw from the density proportional to x^(p - 1) exp(-(a x + b / x) / 2), with the arguments broadcast.

    A zero `a` or `b` counts as the smallest positive float, which gives the gamma and inverse gamma limits. Draws stay
    within the positive floats. An entry with a negative `a` or `b`, or a parameter that is not finite, is NaN.
    """
    dtype = jnp.result_type(p, a, b, float)
    p, a, b = jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in (p, a, b)))
    limits = jnp.finfo(dtype)
    valid = jnp.isfinite(p) & jnp.isfinite(a) & jnp.isfinite(b) & (a >= 0) & (b >= 0)
    a, b = jnp.maximum(a, limits.tiny), jnp.maximum(b, limits.tiny)

    log_larger = jnp.log(jnp.hypot(p, jnp.sqrt(a) * jnp.sqrt(b)) + jnp.abs(p)) - jnp.log(2.0)
    log_smaller = jnp.log(a) + jnp.log(b) - jnp.log(4.0) - log_larger
    log_up, log_down = jnp.where(p >= 0, log_larger, log_smaller), jnp.where(p >= 0, log_smaller, log_larger)
    log_mode = jnp.log(2.0) + log_up - jnp.log(a)
    right, right_length = _right_tail(log_up, log_down)
    left, left_length = _right_tail(log_down, log_up)
    area = left_length + left + right + right_length

    def unfinished(carry: tuple[Array, Array]) -> Array:
        rounds, found = carry
        return jnp.any(valid & jnp.isnan(found)) & (rounds < MOST_ROUNDS)

    def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, found = carry
        position, height = jax.random.uniform(jax.random.fold_in(key, rounds), (2, *p.shape), dtype)
        # Invert the envelope's distribution function. `envelope` is its log height, 0 on the flat part.
        before, after = position * area, (1 - position) * area
        envelope = jnp.log(jnp.minimum(jnp.minimum(before / left_length, after / right_length), 1))
        t = jnp.where(after < right_length, right - right_length * envelope, before - left_length - left)
        t = jnp.where(before < left_length, left_length * envelope - left, t)
        accepted = jnp.log(height) + envelope < -_drop(log_up, log_down, t)
        return rounds + 1, jnp.where(jnp.isnan(found) & accepted, t, found)

    _, t = jax.lax.while_loop(unfinished, propose, (jnp.zeros((), jnp.int32), jnp.full_like(p, jnp.nan)))
    return jnp.where(valid, jnp.clip(jnp.exp(log_mode + t), limits.tiny, limits.max), jnp.nan)
