"""Idle predictors, so that models with different numbers of them share a compiled program.

An idle coefficient starts at 0, has no momentum and feels no force. So it stays there, and the chain is unchanged.
"""

from dataclasses import replace

import numpy as np

from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import ElasticNet, GPrior, Lasso, Ridge
from bqsim_jax.numerics.arrays import Blocks
from bqsim_jax.samplers.split_hmc.noise import Noise
from bqsim_jax.samplers.split_hmc.state import Setup, State
from bqsim_jax.samplers.split_hmc.sweep import columns

GRAIN = 8  # the index's predictors, and the linear terms, are padded to a multiple of this
PADDABLE = (Lasso, Ridge, GPrior, ElasticNet)  # under these priors a coefficient of 0 adds only a constant


def _padded(posterior: Posterior) -> Posterior:
    index, p, q = posterior.index, len(posterior.index.inputs), len(posterior.linear.inputs)
    posterior = replace(posterior, linear=replace(posterior.linear, inputs=range(q + -q % GRAIN)))
    if type(index.prior) not in PADDABLE:
        return posterior
    idle = -p % GRAIN
    return posterior.with_index(
        inputs=range(p + idle),
        gram=np.pad(index.gram, (0, idle)),
        basis=replace(index.basis, shift=None),  # the features hold it
        live=1.0 * (np.arange(p + idle) < p),
    )


def _places(plain: Blocks, padded: Blocks) -> np.ndarray:
    """Where each entry of a plain vector lies in the padded one."""
    starts, entries = padded.split(np.arange(padded.size)), plain.split(np.arange(plain.size))
    return np.concatenate([np.atleast_1d(starts[name])[: block.size] for name, block in entries.items()])


class Padding:
    """Takes what the sampler reads to its padded shapes, and what it writes back. Without `wanted` it does nothing."""

    def __init__(self, setup: Setup, wanted: bool) -> None:
        plain = setup.posterior
        padded = _padded(plain) if wanted else plain
        # Each is a matrix of 0s and 1s, by which a plain vector is multiplied.
        self.latent, coefficients = (
            np.eye(padded.blocks[group].size)[_places(plain.blocks[group], padded.blocks[group])]
            for group in ("latent", "coefficients")
        )
        row = columns(padded).split(np.arange(columns(padded).size))
        self.kept_columns = np.delete(np.arange(columns(padded).size), row["coefficients"][~coefficients.any(axis=0)])

        features = tuple(
            np.pad(of_term, [(0, 0), (0, idle), (0, 0)]) if (idle := len(term.inputs) - of_term.shape[1]) else of_term
            for of_term, term in zip(setup.features, (padded.index, padded.linear), strict=True)
        )
        near = setup.components
        precision = coefficients.T @ near.precision @ coefficients + np.diag(~coefficients.any(axis=0))
        components = near._replace(
            mean=near.mean @ coefficients, precision=precision, potential=near.potential @ coefficients
        )
        self.setup = setup._replace(posterior=padded, features=features, components=components)

    def state(self, plain: State) -> State:
        """With its idle coefficients at 0."""
        return plain._replace(latent=plain.latent @ self.latent)

    def noise(self, plain: Noise) -> Noise:
        """With no momentum for them."""
        momentum, others = np.split(plain.normal, [len(self.latent)], axis=-1)
        return plain._replace(normal=np.hstack([momentum @ self.latent, others]))

    def plain_state(self, padded: State) -> State:
        """The inverse of `state`."""
        return padded._replace(latent=self.latent @ padded.latent)

    def plain_trace(self, padded: np.ndarray) -> np.ndarray:
        """Without the idle coefficients' columns."""
        return padded[..., self.kept_columns]
