"""The link as a Chebyshev series on an interval of the index.

On an interval of half-width h in kernel units, the series' coefficients are Gaussian with a covariance that depends on
h alone. Its Cholesky factor is tabulated against log h once for each size of basis, and interpolated.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

# The table spans half-widths from here, where the link is a straight line to 10 digits, ...
SMALLEST_WIDTH = 1e-5
# ... to size / TERMS_AT_WALL, where the series has plainly failed. Samplers reject anything wider.
TERMS_AT_WALL = 3.5
# Spacing of the table in log h. Cubic interpolation then errs by about 1e-5 in the kernel.
SPACING = 1 / 16
# The kernel's spectral density, exp(-frequency^2 / 4), is below 1e-15 past this frequency.
HIGHEST_FREQUENCY = 12.0


class Table(NamedTuple):
    """Cholesky factors of the coefficients' prior covariance (gamma = 1)."""

    log_width: np.ndarray  # (grid,) evenly spaced
    factor: np.ndarray  # (grid, m, m)


def series(coefficients: Any, s: Any) -> Any:
    """Clenshaw's sum of coefficients[k] * T_k(s), for NumPy or JAX arrays."""
    twice = s + s
    latest, earlier = coefficients[-1], 0.0
    for k in range(len(coefficients) - 2, 0, -1):
        latest, earlier = (coefficients[k] - earlier) + twice * latest, latest
    return (coefficients[0] - earlier) + s * latest


def basis(s: np.ndarray, size: int) -> np.ndarray:
    """T_0(s), ..., T_{size-1}(s) along a new first axis."""
    terms = np.empty((max(size, 2), *s.shape))
    terms[0], terms[1] = 1, s
    last = 1
    while last < size - 1:  # T_{k+j} = 2 T_k T_j - T_{k-j} doubles the terms known
        count = min(last, size - 1 - last)
        new = np.multiply(terms[1 : count + 1], 2 * terms[last], out=terms[last + 1 : last + count + 1])
        new -= terms[last - count : last][::-1]
        last += count
    return terms[:size]


@cache
def derivative(size: int) -> np.ndarray:
    """The (size, size) matrix that maps a series' coefficients to its derivative's."""
    return np.vstack([np.polynomial.chebyshev.chebder(np.eye(size)), np.zeros(size)])


@cache
def projection(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [-1, 1], twice `size` of them, and the matrix that maps values there to `size` coefficients."""
    nodes = np.polynomial.chebyshev.chebpts1(2 * size)
    matrix = basis(nodes, size) / size
    matrix[0] /= 2
    return nodes, matrix


def _waves(widths: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The process as a sum of independent cosines, and then of sines: their coefficients, and what those omit.

    Cosines feed the even terms and sines the odd ones, so the positive half of the nodes is enough.
    """
    count = size + size // 4 + 8  # enough that the sum's period exceeds the widest interval
    frequency = (np.arange(count) + 0.5) * HIGHEST_FREQUENCY / count
    amplitude = np.exp(-(frequency**2) / 8)
    nodes, matrix = projection(size)
    phase = widths[:, None, None] * frequency[:, None] * nodes[size:]
    for parity, wave in enumerate((np.cos, np.sin)):
        values = (amplitude / np.linalg.norm(amplitude))[:, None] * wave(phase)
        coefficients = values @ (2 * matrix[parity::2, size:].T)
        yield coefficients, values - coefficients @ basis(nodes[size:], size)[parity::2]


@cache
def table(size: int) -> Table:
    """Tabulate the prior for a basis of even `size`."""
    top = np.log(size / TERMS_AT_WALL)
    log_width = top + SPACING * np.arange(-int((top - np.log(SMALLEST_WIDTH)) / SPACING), 3)
    factor = np.zeros((len(log_width), size, size))
    for cells in np.array_split(np.arange(len(log_width)), 1 + size**2 // 150):  # a few at a time, to stay in cache
        for parity, (coefficients, _) in enumerate(_waves(np.exp(log_width[cells]), size)):
            # QR gives the Cholesky factor without squaring its condition number.
            upper = np.linalg.qr(coefficients, mode="r")
            signs = np.where(np.diagonal(upper, axis1=1, axis2=2) < 0, -1.0, 1.0)
            factor[cells, parity::2, parity::2] = np.swapaxes(upper, 1, 2) * signs[:, None, :]
    return Table(log_width, factor)


@cache
def error_curve(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Log half-widths, and the log of a bound on the kernel's error there: 2 e + e^2 for paths that err by sd e."""
    widths = np.geomspace(size / 32, size / TERMS_AT_WALL, 20)
    variance = np.sum([np.sum(omitted**2, axis=1) for _, omitted in _waves(widths, size)], axis=0).max(axis=1)
    return np.log(widths), np.log(np.maximum.accumulate(2 * np.sqrt(variance) + variance))


def cubic_weights(t: Any) -> Any:
    """Lagrange weights of the grid points -1, 0, 1 and 2 at t in [0, 1], for a NumPy or JAX scalar."""
    powers = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
    return powers[0] + t * (powers[1] + t * (powers[2] + t * powers[3]))


def prior_factor(width: float, size: int) -> np.ndarray:
    """Cholesky factor of the coefficients' covariance at one half-width, which is clipped to the table."""
    log_width, factor = table(size)
    place = np.clip((np.log(width) - log_width[0]) / SPACING, 1, len(log_width) - 3)
    cell = int(place)
    return (cubic_weights(place - cell) @ factor[cell - 1 : cell + 3].reshape(4, -1)).reshape(size, size)


def kernel_error(width: np.ndarray | float, size: int) -> np.ndarray:
    """Bound on the error of the kernel, relative to gamma, at these half-widths."""
    return np.exp(np.interp(np.log(width), *error_curve(size), right=0.0))
