"""Joint draws for taus that share an index, and all else but their links."""

import numpy as np

from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.report import centred


def _triangular(gaussian: Gaussian, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rotation of z, and deviations in which the first coefficients in this order follow from the first normals."""
    rotation, upper = np.linalg.qr(gaussian.deviations[:, order])
    signs = np.where(upper.diagonal() < 0, -1, 1)
    return rotation * signs, (signs[:, None] * upper)[:, np.argsort(order)]


def joint_deviations(
    taus: np.ndarray, gaussians: list[Gaussian], central: int, positions: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Given the central tau's z. The links' own normals vary together as sample quantiles do: as a Brownian bridge."""
    is_shared, logits = gaussians[central].model.is_shared, np.log(taus / (1 - taus))
    order, shared_count = np.argsort(~is_shared, kind="stable"), is_shared.sum()
    rotation, of_central = _triangular(gaussians[central], order)
    deviations = {central: positions @ rotation @ of_central}
    for side in (-1, 1):
        normals, last = positions @ rotation, central
        further = np.flatnonzero(side * (logits - logits[central]) > 0)
        for k in further[np.argsort(side * logits[further])]:
            correlation, own = np.exp(-abs(logits[k] - logits[last]) / 2), normals[:, shared_count:]
            own[:] = correlation * own + np.sqrt(1 - correlation**2) * centred(rng.standard_normal(own.shape))
            deviations[k] = np.where(is_shared, deviations[central], normals @ _triangular(gaussians[k], order)[1])
            last = k
    return [deviations[k] for k in range(len(taus))]
