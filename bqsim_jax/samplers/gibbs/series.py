"""From the dense samplers' draws of the link at the data to draws of the whole link, as Chebyshev series.

The GP is a sum of bumps exp(-2 t^2) on a grid, with independent normal heights. Given eta, the heights have a normal
conditional. A draw of them is a draw from the GP's conditional, at a cost linear in n.
"""

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.curves import REACH
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array, Named, namespace

# Bumps this far apart, reaching this far past the data, give the GP's covariance to 1e-8.
BUMP_STEP, BUMP_MARGIN = 0.35, 2.3
BUMP_HEIGHT = np.sqrt(2 * BUMP_STEP / np.sqrt(np.pi))  # gives the sum a variance of 1
# So eta is matched up to noise of this variance, relative to gamma.
JITTER = 1e-8
# Terms that a series needs for each kernel unit of its half-width, and besides. It then errs by under 1e-4.
TERMS_PER_UNIT, SPARE_TERMS = 8, 16
# The size suits all but this share of the draws, whose norm has a long tail.
WIDEST_SHARE = 0.002
# Only a link that has turned into noise needs more terms. Its series is then a smoothed one, and the fit says so.
MOST_TERMS = 512
WIDEST = MOST_TERMS / 4
# Where shapes must be fixed, a series has this many terms, and so serves this half-width.
FIXED_TERMS = 160
FIXED_WIDEST = (FIXED_TERMS - SPARE_TERMS) / TERMS_PER_UNIT
# Bumps evaluated at once, over rows and draws, so that they stay in cache.
BLOCK_CELLS = 2**17


def _grid(width: float) -> np.ndarray:
    count = np.ceil((width + BUMP_MARGIN) / BUMP_STEP)
    return BUMP_STEP * np.arange(-count, count + 1)


def _bumps(t: Array, width: float) -> Array:
    """The bumps that cover [-width, width], as (..., bumps, points)."""
    return BUMP_HEIGHT * namespace(t).exp(-2 * (t[..., None, :] - _grid(width)[:, None]) ** 2)


def _heights(features: Array, eta: Array, noise: Array, normal: Array) -> Array:
    """Draw standard normal heights, given that `heights @ known` is eta but for noise. Arrays may be led by the draw.

    Least squares on perturbed data and a perturbed prior is such a draw. `normal` holds both perturbations.
    """
    xp, noise, (size, n) = namespace(features), noise[..., None, None], features.shape[-2:]
    perturbed = eta[..., None] + noise**0.5 * normal[..., :n, None]
    potential = features @ perturbed + noise * normal[..., n:, None]
    return xp.linalg.solve(features @ features.mT + noise * np.eye(size), potential)[..., 0]


def whole_link(posterior: Posterior, key: Array, beta: Array, gamma: Array, eta: Array, nugget: float) -> Named:
    """One draw's link as `curves.Curves` holds it, in fixed shapes, with the error of its series over the GP's sd."""
    import jax

    xp, index, sd = namespace(beta), posterior.x @ beta, gamma**0.5
    reach, (nodes, project) = abs(index).max() + REACH, chebyshev.projection(FIXED_TERMS)
    trend = posterior.index.slope_sd / (index.std(ddof=1) * sd)
    features = xp.vstack([_bumps(index, FIXED_WIDEST), trend * index])
    normal = jax.random.normal(key, (sum(features.shape),), eta.dtype)
    heights = _heights(features, eta / sd, nugget / gamma + JITTER, normal)
    at_nodes = heights[:-1] @ _bumps(reach * nodes, FIXED_WIDEST)
    link = project @ at_nodes
    error = xp.where(reach > FIXED_WIDEST, 1, abs(at_nodes - link @ chebyshev.basis(nodes, FIXED_TERMS)).max())
    return {"series": sd * link, "reach": reach, "slope": sd * trend * heights[-1], "kernel_error": error}


def draw_series(
    posterior: Posterior, values: Named, eta: np.ndarray, nugget: float, rng: np.random.Generator
) -> tuple[Named, np.ndarray]:
    """The `link`, `link_centre`, `link_half_width` and `norm` of each draw; and its series' error over the GP's sd."""
    x, shape, n = posterior.x, eta.shape[:2], eta.shape[2]
    index, sd = values["beta"].reshape(-1, x.shape[1]) @ x.T, np.sqrt(values["gamma"]).reshape(-1, 1)
    low, high = index.min(axis=1, keepdims=True), index.max(axis=1, keepdims=True)
    centre, half_width, norm = (high + low) / 2, (high - low) / 2, index.std(axis=1, ddof=1, keepdims=True)
    units = int(np.ceil(np.quantile(half_width, 1 - WIDEST_SHARE)))
    size = min(TERMS_PER_UNIT * units + SPARE_TERMS, MOST_TERMS)
    nodes, project = chebyshev.projection(size)

    # Work in units of the GP's sd. A link too rough for any series is smoothed, and its roughness counts as noise.
    points, scaled_eta = np.hstack([index, centre + half_width * nodes]), eta.reshape(-1, n) / sd
    width, too_rough = np.minimum(half_width, WIDEST), half_width[:, 0] > WIDEST
    noise = nugget / sd[:, 0] ** 2 + np.where(too_rough, 1, JITTER)
    slope_sd = posterior.index.slope_sd
    at_nodes = np.empty((len(sd), len(nodes)))
    step = max(1, BLOCK_CELLS // (points.shape[1] * len(_grid(width.max()))))
    for first in range(0, len(sd), step):
        part = slice(first, first + step)
        t = (points[part] - centre[part]) * width[part] / half_width[part]
        columns = _bumps(t, width[part].max())
        if slope_sd:
            trend = slope_sd * points[part] / norm[part] / sd[part]
            columns = np.concatenate([columns, trend[:, None]], axis=1)
        normal = rng.standard_normal((len(t), n + columns.shape[1]))
        heights = _heights(columns[..., :n], scaled_eta[part], noise[part], normal)
        at_nodes[part] = (heights[:, None] @ columns[..., n:])[:, 0]

    link = at_nodes @ project.T
    error = np.where(too_rough, 1.0, np.abs(at_nodes - link @ chebyshev.basis(nodes, size)).max(axis=1))
    series = {"link_centre": centre, "link_half_width": half_width, "norm": norm}
    series = {name: value.reshape(shape) for name, value in series.items()}
    return series | {"link": (sd * link).reshape(*shape, size)}, error.reshape(shape)
