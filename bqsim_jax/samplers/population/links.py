"""The population's draws as curves, with each link continued beyond its interval."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bqsim_jax.approximate.mixture import Mixture, Resolution
from bqsim_jax.model.curves import REACH, Curves, continuation
from bqsim_jax.numerics.arrays import Named, fresh


def _series(key: Array, mixture: Mixture, resolution: Resolution, values: Named) -> Array:
    node, matrices = values["node"], jnp.asarray(fresh(continuation(tuple(resolution.half_widths), resolution.terms)))
    near = jax.tree.map(lambda stack: stack[node, values["mode"]], mixture.components)
    white = near.white_centre + jnp.einsum("...i,...ij->...j", values["offset"], near.white_axes)
    within = white * jnp.exp(near.hyper[..., 1:] / 2)  # it is in units of the root of the reference gamma
    beyond = jax.random.normal(key, (*node.shape, matrices.shape[1] - resolution.terms))
    amplitudes = jnp.concatenate([within, beyond * values["gamma"][..., None] ** 0.5], axis=-1)

    def fill(number: Array, series: Array) -> Array:  # a matrix for each draw would take a hundred times the memory
        return jnp.where(node[..., None] == number, amplitudes @ matrices[number], series)

    return lax.fori_loop(0, resolution.norms, fill, jnp.zeros((*node.shape, matrices.shape[2])))


def curves(key: Array, mixture: Mixture, resolution: Resolution, values: Named) -> Curves:
    """Of reported values, with any leading axes."""
    term, half_width = mixture.posterior.index, jnp.asarray(resolution.half_widths)[values["node"]]
    norm = half_width / term.basis.half_width  # that of the node, at which the link was drawn
    return Curves(
        beta=values["beta"] * (norm / values["norm"])[..., None],
        series=_series(key, mixture, resolution, values),
        reach=half_width + REACH,
        slope=term.slope_sd * values["mean"].sum(axis=-1) / norm,
        theta=values["theta"],
    )
