"""QSIM's starting direction and bandwidth, from polynomial pilot fits to standardised data."""

from statistics import NormalDist

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

# The lowest degree whose second derivative can bend, which the bandwidth rule needs.
DEGREE = 4
RANDOM_DIRECTIONS = 24
REFINED = 3
LEAST_SQUARES_STEPS = 6
CHECK_LOSS_STEPS = 25
# Keeps the normal equations solvable when p nears n or the index takes few values.
RIDGE = 1e-6
# Residuals below this, in sds of the response, count as this large when the check loss is reweighted.
SMALLEST_RESIDUAL = 1e-3
# Ruppert, Sheather and Wand's blocks: at most five, of at least 20 rows, with 5% of each tail left out.
MOST_BLOCKS, BLOCK_ROWS, TRIM = 5, 20, 0.05
# In sds of the index. A straight link asks for an infinite bandwidth, and noiseless data for none.
BANDWIDTH_RANGE = (0.05, 2.0)


def _regress(columns: np.ndarray, y: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
    weighted = columns.T * weight
    gram = weighted @ columns
    return np.linalg.solve(gram + np.diag(RIDGE * np.diag(gram) + RIDGE**2), weighted @ y)


def _unit_spread(x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return direction / max(np.std(x @ direction), RIDGE)


def _squared_error(u: np.ndarray, y: np.ndarray) -> float:
    powers = polyvander(u, DEGREE)
    return float(np.sum((y - powers @ _regress(powers, y)) ** 2))


def _refine(x: np.ndarray, y: np.ndarray, direction: np.ndarray, tau: float | None) -> np.ndarray:
    """Gauss-Newton on the direction and a polynomial link: least squares, or the check loss by reweighting."""
    weight, target = np.ones(len(y)), y
    for _ in range(LEAST_SQUARES_STEPS if tau is None else CHECK_LOSS_STEPS):
        u = x @ direction
        powers = polyvander(u, DEGREE)
        slope = polyval(u, polyder(_regress(powers, target, weight)))
        across = x - np.outer(u, u @ x / len(u))
        columns = np.hstack([powers, slope[:, None] * across])
        coefficients = _regress(columns, target, weight)
        move = coefficients[DEGREE + 1 :]
        # The linearisation holds only for turns of well under a radian.
        turned = direction * (1 - u @ x @ move / len(u)) + move
        direction = _unit_spread(x, direction + (turned - direction) / max(1.0, 2 * np.std(across @ move)))
        if tau is not None:
            size = np.maximum(np.abs(y - columns @ coefficients), SMALLEST_RESIDUAL)
            weight, target = 1 / size, y + (2 * tau - 1) * size
    return direction


def starting_direction(x: np.ndarray, y: np.ndarray, tau: float) -> np.ndarray:
    """The best of the linear, principal Hessian and random directions, refined at this tau. sd(x @ result) is 1.

    A linear fit alone would not do: a symmetric link has no linear trend.
    """
    n, p = x.shape
    if p == 1:
        return _unit_spread(x, np.ones(1))
    variances, axes = np.linalg.eigh(x.T @ x / n)
    whiten = axes / np.sqrt(variances + p / n / 10)  # the ridge holds back directions that few rows inform
    white, linear = x @ whiten, _regress(x, y)
    curvatures = np.linalg.eigh((white.T * (y - x @ linear)) @ white)[1][:, [0, -1]]
    random = np.random.default_rng(0).standard_normal((p, RANDOM_DIRECTIONS))
    candidates = [_unit_spread(x, d) for d in (linear, *(whiten @ np.hstack([curvatures, random])).T)]
    candidates.sort(key=lambda d: _squared_error(x @ d, y))
    refined = [_refine(x, y, d, None) for d in candidates[:REFINED]]
    return _refine(x, y, min(refined, key=lambda d: _squared_error(x @ d, y)), tau)


def _blocked_quartics(u: np.ndarray, y: np.ndarray, blocks: int) -> tuple[float, np.ndarray]:
    """Residual sum of squares, and second derivatives at the sorted u, of one quartic in each block."""
    error, bends = 0.0, []
    for part, values in zip(np.array_split(u, blocks), np.array_split(y, blocks), strict=True):
        local = part - part.mean()
        coefficients = _regress(polyvander(local, DEGREE), values)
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
    roughness = np.sum(fits[best][1][cut : n - cut] ** 2) + RIDGE**2
    rule = (variances[best] * (u[n - cut - 1] - u[cut]) / (2 * np.sqrt(np.pi) * roughness)) ** 0.2
    return float(np.clip(rule, *BANDWIDTH_RANGE))


def quantile_bandwidth(u: np.ndarray, y: np.ndarray, tau: float) -> float:
    """Yu and Jones's rule: the mean's bandwidth, widened as the quantile is noisier than the mean."""
    normal = NormalDist()
    return mean_bandwidth(u, y) * (tau * (1 - tau) / normal.pdf(normal.inv_cdf(tau)) ** 2) ** 0.2
