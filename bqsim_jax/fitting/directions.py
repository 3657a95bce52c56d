"""What the default model's draws identify of its indices."""

from typing import Any

import numpy as np

from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.link import Link, links_of
from bqsim_jax.estimation.report import LEAST_SIGNAL
from bqsim_jax.fitting.answer import LEAST_AGREEMENT
from bqsim_jax.fitting.draws import index_tag
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers import modes

# One of several directions, or each dimension of their span, is identified if it shares this much of its variance
# with its mean.
LEAST_SEPARATE_AGREEMENT = 0.95
# A link is no parabola if what one leaves of it has a mean square above this many posterior variances.
CLEAR_DEPARTURE = 3.0


def _may_be_parabola(link: Link, mean: np.ndarray, deviations: np.ndarray) -> bool:
    parabolas = np.linalg.qr(np.vander(link.nodes, 3))[0]
    left = np.eye(len(link.nodes)) - parabolas @ parabolas.T
    of_mean, of_deviations = (np.sum((link.at_nodes(part) @ left) ** 2) for part in (mean, deviations))
    return bool(of_mean < CLEAR_DEPARTURE * of_deviations)


def _identifies(gaussian: Gaussian, white: np.ndarray) -> str:
    """Given unit indices as (index, draw, predictor): "indices", "span" or "quantile".

    Two parabolas can be turned into each other along a whole curve of fits, which no Gaussian shows.
    """
    links = links_of(gaussian.model)
    parabolas = sum(_may_be_parabola(link, gaussian.mean[own], gaussian.deviations[:, own]) for link, own in links)
    agreements = np.linalg.eigvalsh(white.mT @ white / white.shape[1])[:, -1]
    if parabolas < 2 and agreements.min() > LEAST_SEPARATE_AGREEMENT:
        return "indices"
    orthonormal = np.linalg.qr(white.transpose(1, 2, 0))[0]
    mean_projector = np.tensordot(orthonormal, orthonormal, ([0, 2], [0, 2])) / len(orthonormal)
    return "span" if np.linalg.eigvalsh(mean_projector)[-len(white)] > LEAST_SEPARATE_AGREEMENT else "quantile"


def about_indices(gaussian: Gaussian, values: Named) -> dict[str, Any]:
    """Entries of `info`, from draws that lie end to end."""
    if not (links := links_of(gaussian.model)):
        return {"modes": [], "modes_mixed": True, "identified": True}
    leading, betas = links[0][0], np.array([values["beta" + index_tag(number)] for number in range(len(links))])
    inverse = np.linalg.pinv(leading.loadings)
    gram = inverse.T @ leading.gram @ inverse
    described, agreement = modes.describe(betas[0], np.zeros(betas.shape[1], int), gram)
    is_identified = len(gram) == 1 or (gaussian.signal > LEAST_SIGNAL and agreement > LEAST_AGREEMENT)
    info = {"modes": described, "modes_mixed": True, "gain": float(gaussian.signal), "identified": bool(is_identified)}
    if len(links) > 1:
        info["identifies"] = _identifies(gaussian, modes.on_sphere(betas, gram))
        info["identified"] = info["identifies"] == "indices"
    return info
