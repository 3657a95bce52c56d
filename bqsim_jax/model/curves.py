"""Draws of the quantile function in fixed shapes, for any row, however far it lies from the data.

A link's series is continued as a draw from the GP's conditional, out to where the GP has forgotten the data. Its
distribution no longer changes beyond that, so there it is held constant.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.numerics.arrays import Array, namespace

REACH = 3.5  # beyond the data, in kernel units. The GP's correlation over this distance is 5e-6
TERMS_A_UNIT = 7.5  # of a continued series, which then errs by under 1e-4 of the GP's sd


class Curves(NamedTuple):
    """One draw of the quantile on the standardised scale, or draws along leading axes."""

    beta: Array
    series: Array  # the Chebyshev coefficients of the GP, as a function of x'beta on [-reach, reach]
    reach: Array
    slope: Array  # of the link's linear mean
    theta: Array

    def at(self, x: Array, z: Array) -> Array:
        """The quantile at each row, along a last axis."""
        xp, index = namespace(self.beta, x), self.beta @ x.T
        link = chebyshev.evaluate(self.series[..., None, :], xp.clip(index / self.reach[..., None], -1, 1))
        return link + self.slope[..., None] * index + self.theta @ z.T


@cache
def continuation(half_widths: tuple[float, ...], size: int) -> np.ndarray:
    """At each half-width, the matrix that takes standard normals to the GP's series out to REACH beyond it.

    The first `size` normals are the white noise behind the series on the interval itself, as `chebyshev.table` has it.
    The GP is a sum of waves with independent amplitudes, and those normals are a rotation of the amplitudes.
    """
    widest = max(half_widths) + REACH
    terms = chebyshev.GROUP * int(np.ceil(TERMS_A_UNIT * widest / chebyshev.GROUP))
    frequency, amplitude = chebyshev.spectrum(int(np.ceil(chebyshev.HIGHEST_FREQUENCY * (widest + REACH) / np.pi)))

    def series(half_width: float, size: int) -> np.ndarray:
        nodes, project = chebyshev.projection(size)
        phase = half_width * np.outer(frequency, nodes)
        return np.tile(amplitude, 2)[:, None] * np.vstack([np.cos(phase), np.sin(phase)]) @ project.T

    def matrix(half_width: float) -> np.ndarray:
        rotation, upper = np.linalg.qr(series(half_width, size), mode="complete")
        rotation[:, :size] *= np.where(upper.diagonal() < 0, -1, 1)
        return rotation.T @ series(half_width + REACH, terms)

    return np.array([matrix(half_width) for half_width in half_widths])
