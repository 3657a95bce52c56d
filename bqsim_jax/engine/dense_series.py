"""From the dense samplers' draws of the link at the data to draws of the whole link, as Chebyshev series.

The GP is a sum of bumps exp(-2 t^2) on a grid, with independent normal heights. Given eta, the heights have a normal
conditional. A draw of them is a draw from the GP's conditional, at a cost linear in n.
"""

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.spec import Model, link_mean_variances

# Bumps this far apart, reaching this far past the data, give the GP's covariance to 1e-8.
BUMP_STEP, BUMP_MARGIN = 0.35, 2.3
# So eta is matched up to noise of this variance, relative to gamma.
JITTER = 1e-8
# Terms that a series needs for each kernel unit of its half-width, and besides. It then errs by under 1e-4.
TERMS_PER_UNIT, SPARE_TERMS = 8, 16
# The size suits all but this share of the draws, whose norm has a long tail.
WIDEST_SHARE = 0.002
# Only a link that has turned into noise needs more terms. Its series is then a smoothed one, and the fit says so.
MOST_TERMS = 512
WIDEST = MOST_TERMS / 4


def _draw_at_nodes(
    s: np.ndarray, eta: np.ndarray, width: float, gamma: float, mean: np.ndarray, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw the link at the points of `s` after the first len(eta), where it is known. `mean` holds its mean's columns."""
    count = np.ceil((width + BUMP_MARGIN) / BUMP_STEP)
    bumps = np.exp(-2 * (width * s[:, None] - BUMP_STEP * np.arange(-count, count + 1)) ** 2)
    columns = np.hstack([np.sqrt(gamma * 2 * BUMP_STEP / np.sqrt(np.pi)) * bumps, mean])
    known, size = columns[: len(eta)], columns.shape[1]
    # Least squares on perturbed data and a perturbed prior is a draw from the conditional.
    pull = (eta + np.sqrt(noise) * rng.standard_normal(len(eta))) @ known + noise * rng.standard_normal(size)
    return columns[len(eta) :] @ np.linalg.solve(known.T @ known + noise * np.eye(size), pull)


def draw_series(
    x: np.ndarray, values: dict[str, np.ndarray], eta: np.ndarray, model: Model, nugget: float, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The `link`, `link_centre`, `link_reach` and `spread` of each draw; and its series' error over the GP's sd."""
    index = values["beta"] @ x.T
    low, high = index.min(axis=-1), index.max(axis=-1)
    centre, reach, spread = (high + low) / 2, (high - low) / 2, index.std(axis=-1, ddof=1)
    units = int(np.ceil(np.quantile(reach, 1 - WIDEST_SHARE)))
    size = min(TERMS_PER_UNIT * units + SPARE_TERMS, MOST_TERMS)
    nodes, project = chebyshev.projection(size)
    level_sd, slope_sd = np.sqrt(link_mean_variances(model))

    at_nodes = np.empty((*reach.shape, len(nodes)))
    for draw in np.ndindex(reach.shape):
        s, gamma = np.concatenate([(index[draw] - centre[draw]) / reach[draw], nodes]), values["gamma"][draw]
        mean = np.stack([np.full_like(s, level_sd), slope_sd * (centre[draw] + reach[draw] * s) / spread[draw]], axis=1)
        noise = nugget + gamma * (JITTER if reach[draw] <= WIDEST else 1)
        at_nodes[draw] = _draw_at_nodes(s, eta[draw], min(reach[draw], WIDEST), gamma, mean, noise, rng)
    link = at_nodes @ project.T
    error = np.abs(at_nodes - link @ chebyshev.basis(nodes, size)).max(axis=-1) / np.sqrt(values["gamma"])
    series = {"link": link, "link_centre": centre, "link_reach": reach, "spread": spread}
    return series, np.where(reach <= WIDEST, error, 1.0)
