"""The random numbers of a sweep: from NumPy for a block of sweeps at once, or from a JAX key for a single one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Blocks, Named

MOST_REPEATS = 6  # of the move of `hyper`
DEGREES = 5  # of the Student t that it proposes from


class Noise(NamedTuple):
    """Variates by kind. `named` says what each is for."""

    normal: Array
    uniform: Array
    gamma: Array
    key: Array  # (2,) uint32, for a prior's local variances
    gain: Array  # rate of step size adaptation; 0 after warm-up


def _blocks(posterior: Posterior) -> tuple[Blocks, Blocks, Blocks]:
    latent, hyper = posterior.blocks["latent"].size, posterior.blocks["hyper"].size
    once = dict.fromkeys(["relabel", "hmc_accept", "hmc_step", "hmc_duration", "sigma_accept"])
    repeated = dict.fromkeys(["hyper_accept", "hyper_kind", "hyper_radius", "jump"], MOST_REPEATS)
    return (
        Blocks({"momentum": latent, "hyper_normal": MOST_REPEATS * hyper, "scale_normal": None}),
        Blocks(once | repeated | {"scale_accept": None}),
        Blocks({"sigma_gamma": None, "scale_gamma": None, "hyper_gamma": MOST_REPEATS}),
    )


def gamma_shapes(posterior: Posterior) -> np.ndarray:
    """Of a sweep's gamma variates. One counts the rows, so it needs the posterior's table."""
    shapes = {
        "sigma_gamma": posterior.sigma_given(0.0).shape,
        "scale_gamma": len(posterior.index.inputs) + posterior.index.prior.a_lam,
        "hyper_gamma": np.full(MOST_REPEATS, DEGREES / 2),
    }
    return _blocks(posterior)[2].join(shapes)


def named(posterior: Posterior, noise: Noise) -> Named:
    """One sweep's variates by their use."""
    by_use = {"key": noise.key, "gain": noise.gain}
    for blocks, variates in zip(_blocks(posterior), noise, strict=False):
        by_use |= blocks.split(variates)
    return by_use


def from_streams(posterior: Posterior) -> Callable[[np.random.Generator, np.ndarray], Noise]:
    """A function of a stream and some gains, which draws the noise of a sweep for each gain."""
    sizes, shapes = [blocks.size for blocks in _blocks(posterior)], gamma_shapes(posterior)

    def draw(rng: np.random.Generator, gain: np.ndarray) -> Noise:
        normal, uniform, gamma = ((len(gain), size) for size in sizes)
        variates = rng.standard_normal(normal), rng.random(uniform), rng.standard_gamma(shapes, gamma)
        return Noise(*variates, rng.integers(2**32, size=(len(gain), 2), dtype=np.uint32), gain)

    return draw


def from_key(posterior: Posterior, key: Array) -> Noise:
    """The noise of one sweep, with adaptation off."""
    keys, (normal, uniform, _) = jax.random.split(key, 4), _blocks(posterior)
    return Noise(
        jax.random.normal(keys[0], (normal.size,)),
        jax.random.uniform(keys[1], (uniform.size,)),
        jax.random.gamma(keys[2], gamma_shapes(posterior)),
        jax.random.bits(keys[3], (2,), jnp.uint32),
        jnp.zeros(()),
    )
