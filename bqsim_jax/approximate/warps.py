"""Warps of the index that put a link's resolution where the rows are, or where it bends most."""

from statistics import NormalDist

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis, Warp
from bqsim_jax.model.constants import SKEWED_INDEX, WARP_SCALES
from bqsim_jax.model.posterior import Posterior

MOST_ROWS, QUANTILES = 20_000, 25


def _some(posterior: Posterior) -> np.ndarray:
    return posterior.some(MOST_ROWS).x


def around(posterior: Posterior, direction: np.ndarray, centre: float, scale: float) -> Basis:
    """A warp about this value of the index. Its interval and size are still to be chosen."""
    x = _some(posterior)
    t = x @ direction - centre
    # Pivot on the rows that the warp magnifies, so that they stay in its focus when the direction moves.
    pivot = np.average(x, axis=0, weights=(scale**2 + t**2) ** -2)
    shift = pivot + (centre - pivot @ direction) * posterior.index.gram @ direction
    return Basis(shift, 0.0, 0, warp=Warp(scale, 1 / np.arcsinh(t / scale).std()))


def johnson(t: np.ndarray) -> tuple[float, float] | None:
    """The centre and scale of Johnson's SU transformation to normality, fitted to quantiles; None if normal enough."""
    normal = NormalDist()
    scores = np.linspace(-1, 1, QUANTILES) * normal.inv_cdf(1 - 0.5 / len(t))
    quantiles = np.quantile(t, [normal.cdf(score) for score in scores])

    def misfit(values: np.ndarray) -> np.ndarray:
        return 1 - (values @ scores / QUANTILES) ** 2 / (values.var(axis=-1) * scores.var() + 1e-300)

    middle = np.subtract(*np.quantile(t, [0.75, 0.25])) or t.std()
    if misfit(quantiles) < SKEWED_INDEX or middle < 1e-9:
        return None
    scales = middle * np.array(WARP_SCALES)
    misfits = misfit(np.arcsinh((quantiles - quantiles[:, None]) / scales[:, None, None]))
    mildest = np.argmax(misfits.min(axis=1) < misfits.min() + SKEWED_INDEX / 10)
    if misfits.min() > misfit(quantiles) / 2:
        return None
    return quantiles[np.argmin(misfits[mildest])], scales[mildest]


def of_rows(posterior: Posterior, direction: np.ndarray) -> Basis | None:
    """The warp that makes the index about normal, if it needs one."""
    found = johnson(_some(posterior) @ direction)
    return found and around(posterior, direction, *found)


def sharpest(posterior: Posterior, coefficients: np.ndarray) -> float:
    """The value of the index, among the rows', at which the link's highest terms gather."""
    x, basis, direction = _some(posterior), posterior.index.basis, posterior.direction(coefficients)
    link = posterior.named(coefficients=coefficients)[0]["link"] * np.arange(basis.size) ** 2
    size = chebyshev.evaluate(link, np.clip(basis.place(direction @ basis.features(x)), -1, 1)) ** 2
    return float(np.quantile(x @ direction, 0.5, weights=size + 1e-300, method="inverted_cdf"))
