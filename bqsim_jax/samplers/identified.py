"""What draws of several indices identify: each index, only their span, or only the quantile.

Two quadratic links can be rotated into each other, and two straight ones merge. Every chain starts with the indices in
the same order, and they can change places only by way of such a rotation.
"""

import numpy as np

from bqsim_jax.model.link import mirrored
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers import modes

# A direction, or each dimension of a span, is identified if it shares this much of its variance with its mean.
LEAST_AGREEMENT = 0.95
WATCHED_ROWS = 12


def align_all(posterior: Posterior, values: Named, labels: np.ndarray) -> tuple[Named, np.ndarray]:
    """`modes.align` for the leading index. Each other index is turned towards its one axis."""
    for _, term in posterior.indices[1:]:
        of_term = term.own(values)
        white = modes.on_sphere(of_term["beta"], term.gram)
        sign = modes.signs(white, modes.principal_axis(white.reshape(labels.size, -1)))
        mean = np.sum(of_term["beta"] / of_term["norm"][..., None] * sign[..., None], axis=(0, 1))
        turned = mirrored(of_term, sign * np.sign(mean[np.argmax(np.abs(mean))]))
        values = values | term.tagged({name: part for name, part in turned.items() if part is not of_term[name]})
    return modes.align(values, posterior.index.gram, labels)


def _whitened(posterior: Posterior, values: Named) -> np.ndarray:
    """(chain, draw, predictor, index)."""
    return np.stack([modes.on_sphere(term.own(values)["beta"], term.gram) for _, term in posterior.indices], axis=-1)


def _projectors(white: np.ndarray) -> np.ndarray:
    orthonormal = np.linalg.qr(white)[0]
    return orthonormal @ orthonormal.mT


def what(posterior: Posterior, values: Named) -> str:
    """One of "indices", "span" and "quantile"."""
    white = _whitened(posterior, values)
    moments = np.einsum("cdik,cdjk->kij", white, white) / white[..., 0, 0].size
    if np.linalg.eigvalsh(moments)[:, -1].min() > LEAST_AGREEMENT:
        return "indices"
    least = np.linalg.eigvalsh(_projectors(white).mean(axis=(0, 1)))[-white.shape[-1]]
    return "span" if least > LEAST_AGREEMENT else "quantile"


def watched(posterior: Posterior, values: Named) -> list[np.ndarray]:
    """What must converge: the indices or their span if identified, any linear terms, and the quantile at some rows."""
    shape, kind = values["sigma"].shape, what(posterior, values)
    pooled = {name: part.reshape(values["sigma"].size, *part.shape[2:]) for name, part in values.items()}
    rows = posterior.some(WATCHED_ROWS).table
    quantities = [values["theta"], posterior.reported_quantile(pooled, rows).reshape(*shape, -1)]
    if kind == "indices":
        return [term.watched(term.own(values))[0][0] for _, term in posterior.indices] + quantities
    diagonal = np.einsum("cdii->cdi", _projectors(_whitened(posterior, values))).round(9)  # all 1 if it spans all
    return [diagonal] * (kind == "span") + quantities
