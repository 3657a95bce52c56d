"""QSIM's bandwidth, from polynomial pilot fits along an index of sd 1."""

from statistics import NormalDist

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

# The lowest degree whose second derivative can bend, which the bandwidth rule needs.
DEGREE = 4
TINY = 1e-12
# Ruppert, Sheather and Wand's blocks: at most five, of at least 20 rows, with 5% of each tail left out.
MOST_BLOCKS, BLOCK_ROWS, TRIM = 5, 20, 0.05
# In sds of the index. A straight link asks for an infinite bandwidth, and noiseless data for none.
BANDWIDTH_RANGE = (0.05, 2.0)


def _blocked_quartics(u: np.ndarray, y: np.ndarray, blocks: int) -> tuple[float, np.ndarray]:
    """Residual sum of squares, and second derivatives at the sorted u, of one quartic in each block."""
    error, bends = 0.0, []
    for part, values in zip(np.array_split(u, blocks), np.array_split(y, blocks), strict=True):
        local = part - part.mean()
        coefficients = np.linalg.lstsq(polyvander(local, DEGREE), values)[0]
        error += float(np.sum((values - polyval(local, coefficients)) ** 2))
        bends.append(polyval(local, polyder(coefficients, 2)))
    return error, np.concatenate(bends)


def mean_bandwidth(u: np.ndarray, y: np.ndarray) -> float:
    """Ruppert, Sheather and Wand's rule of thumb for a local linear mean with a Gaussian kernel."""
    order, n, size = np.argsort(u), len(u), DEGREE + 1
    u, y = u[order], y[order]
    fits = [_blocked_quartics(u, y, blocks) for blocks in range(1, int(np.clip(n // BLOCK_ROWS, 1, MOST_BLOCKS)) + 1)]
    variances = [error / max(n - size * (k + 1), 1) for k, (error, _) in enumerate(fits)]
    best = int(np.argmin([error + 2 * size * (k + 1) * variances[-1] for k, (error, _) in enumerate(fits)]))  # Cp
    cut = int(TRIM * n)
    roughness = np.sum(fits[best][1][cut : n - cut] ** 2) + TINY
    rule = (variances[best] * (u[n - cut - 1] - u[cut]) / (2 * np.sqrt(np.pi) * roughness)) ** 0.2
    return float(np.clip(rule, *BANDWIDTH_RANGE))


def quantile_bandwidth(u: np.ndarray, y: np.ndarray, tau: float) -> float:
    """Yu and Jones's rule: the mean's bandwidth, widened as the quantile is noisier than the mean."""
    normal = NormalDist()
    return mean_bandwidth(u, y) * (tau * (1 - tau) / normal.pdf(normal.inv_cdf(tau)) ** 2) ** 0.2
