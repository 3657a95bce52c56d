"""The link as a Chebyshev series on an interval of the index.

On an interval of half-width h in kernel units, the series' coefficients are Gaussian with a covariance that depends on
h alone. Its Cholesky factor is tabulated against log h once for each size of basis, and interpolated.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from bqsim_jax.numerics.arrays import Array, blend, fresh, namespace

# The table spans half-widths from here, where the link is a straight line to 10 digits, ...
SMALLEST_WIDTH = 1e-5
# ... to size / TERMS_AT_WALL, where the series has plainly failed. Samplers reject anything wider.
TERMS_AT_WALL = 3.5
# Spacing of the table in log h. Cubic interpolation then errs by about 1e-5 in the kernel.
SPACING = 1 / 16
# The kernel's spectral density, exp(-frequency^2 / 4), is below 1e-15 past this frequency.
HIGHEST_FREQUENCY = 12.0
# Estrin's scheme takes the terms in groups of this many. The size of a basis is a multiple of it.
GROUP = 8
# Row k holds the Lagrange weights of the grid points -1, 0, 1 and 2 that go with t^k.
CUBIC = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def clenshaw(coefficients: Array, s: Array) -> Array:
    """The sum of coefficients[k] * T_k(s), by Clenshaw's recurrence."""
    twice = s + s
    latest, earlier = coefficients[-1], 0.0
    for k in range(len(coefficients) - 2, 0, -1):
        following = twice * latest
        following -= earlier  # in place, in NumPy
        following += coefficients[k]
        latest, earlier = following, latest
    return (coefficients[0] - earlier) + s * latest


def doublings(s: Array) -> list[Array]:
    """T_1, T_2, T_4 and T_8."""
    terms = [s]
    while 2 ** len(terms) <= GROUP:
        terms.append(2 * terms[-1] * terms[-1] - 1)
    return terms


def _product_series(coefficients: Array, s: Array) -> Array:
    """A sum of the terms T_8j T_4^a T_2^b T_1^c, where a, b and c are 0 or 1."""
    parts, (*factors, eighth) = list(coefficients), doublings(s)
    for factor in factors:
        parts = [low + factor * high for low, high in zip(parts[::2], parts[1::2], strict=True)]
    return clenshaw(parts, eighth)


@cache
def to_products(size: int) -> np.ndarray:
    """The matrix whose row k gives T_k in those products. They are about as well conditioned."""
    nodes, project = projection(size)
    return np.round(np.linalg.inv(_product_series(np.eye(size)[..., None], nodes) @ project.T))  # whole numbers


def evaluate(coefficients: Array, s: Array, derive: bool = False) -> Array:
    """One series, or its derivative, at many points. Compiled, Estrin's scheme beats any long recurrence."""
    size = coefficients.shape[-1]
    change = derivative(size).T if derive else np.eye(size)
    if namespace(coefficients, s) is np:
        return coefficients @ change @ basis(s, size)
    products = coefficients @ (change @ to_products(size)).astype(s.dtype)
    return _product_series(namespace(products, s).moveaxis(products, -1, 0), s)


def weighted_sums(s: Array, weights: Array, size: int) -> Array:
    """basis(s, size) @ weights, from the two short factors of each product. Any leading axes of s come first."""
    xp = namespace(s)
    *factors, eighth = doublings(s)
    low = [xp.ones_like(s)]
    for factor in factors:
        low += [term * factor for term in low]
    high = [weights * low[0], weights * eighth]
    while len(high) < size // GROUP:
        high.append(2 * eighth * high[-1] - high[-2])
    group = xp.stack(low, axis=-2)
    sums = [(group @ each[..., None])[..., 0] for each in high[: size // GROUP]]
    return xp.concatenate(sums, axis=-1) @ to_products(size).T.astype(s.dtype)


def basis(s: Array, size: int) -> Array:
    """T_0(s), ..., T_{size-1}(s) along a new first axis."""
    if (xp := namespace(s)) is np:
        terms = np.empty((max(size, 2), *s.shape))
        terms[0], terms[1] = 1, s
    else:
        terms = xp.stack([xp.ones_like(s), s])
    last = 1
    while last < size - 1:  # T_{k+j} = 2 T_k T_j - T_{k-j} doubles the terms known
        count = min(last, size - 1 - last)
        lower, mirrored, twice = terms[1 : count + 1], terms[last - count : last][::-1], 2 * terms[last]
        if xp is np:
            new = np.multiply(lower, twice, out=terms[last + 1 : last + count + 1])
            new -= mirrored
        else:
            terms = xp.concatenate([terms, lower * twice - mirrored])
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


def spectrum(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and amplitudes of this many waves, whose sum repeats after `2 pi count / HIGHEST_FREQUENCY`."""
    frequency = (np.arange(count) + 0.5) * HIGHEST_FREQUENCY / count
    amplitude = np.exp(-(frequency**2) / 8)
    return frequency, amplitude / np.linalg.norm(amplitude)


def _waves(widths: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The process as a sum of independent cosines, and then of sines: their coefficients, and what those omit.

    Cosines feed the even terms and sines the odd ones, so the positive half of the nodes is enough.
    """
    count = size + size // 4 + 8  # enough that the sum's period exceeds the widest interval
    frequency, amplitude = spectrum(count)
    nodes, matrix = projection(size)
    phase = widths[:, None, None] * frequency[:, None] * nodes[size:]
    for parity, wave in enumerate((np.cos, np.sin)):
        values = amplitude[:, None] * wave(phase)
        coefficients = values @ (2 * matrix[parity::2, size:].T)
        yield coefficients, values - coefficients @ basis(nodes[size:], size)[parity::2]


@cache
def log_widths(size: int) -> np.ndarray:
    """The evenly spaced log half-widths of the table."""
    top = np.log(size / TERMS_AT_WALL)
    return top + SPACING * np.arange(-int((top - np.log(SMALLEST_WIDTH)) / SPACING), 3)


def _factors(widths: np.ndarray, size: int) -> Iterator[np.ndarray]:
    for coefficients, _ in _waves(widths, size):
        # QR gives the Cholesky factor without squaring its condition number.
        upper = np.asarray(np.linalg.qr(coefficients, mode="r"))
        yield upper.mT * np.where(np.diagonal(upper, axis1=1, axis2=2) < 0, -1.0, 1.0)[:, None, :]


@cache
def table(size: int) -> np.ndarray:
    """At each half-width, the Cholesky factor of the coefficients' prior covariance, for gamma = 1 and an even size."""
    widths = np.exp(log_widths(size))
    factor = np.zeros((len(widths), size, size))
    for cells in np.array_split(np.arange(len(widths)), 1 + size**2 // 150):  # a few at a time, to stay in cache
        for parity, part in enumerate(_factors(widths[cells], size)):
            factor[cells, parity::2, parity::2] = part
    factor.flags.writeable = False  # a batch then keeps one copy of it on its device
    return factor


@cache
def error_curve(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Log half-widths, and the log of a bound on the kernel's error there: 2 e + e^2 for paths that err by sd e."""
    widths = np.geomspace(size / 32, size / TERMS_AT_WALL, 20)
    squares = [(omitted**2).sum(axis=1) for _, omitted in _waves(widths, size)]
    variance = np.sum(squares, axis=0).max(axis=1)
    return np.log(widths), np.log(np.maximum.accumulate(2 * np.sqrt(variance) + variance))


def _cell(log_width: Array, size: int) -> tuple[Array, int]:
    """A half-width's place in the table, and the last place that cubic interpolation can serve. The first is 1."""
    grid = log_widths(size)
    return (log_width - grid[0]) / SPACING, len(grid) - 3


def tabulated(log_width: Array, size: int) -> Array:
    """Whether the table serves this half-width."""
    place, last = _cell(log_width, size)
    return (place >= 1) & (place <= last)


def prior_factor(log_width: Array, factors: Array, sd: Array = 1.0) -> Array:
    """Interpolate a `table`, for a GP of this sd. It clips the half-width."""
    place, last = _cell(log_width, factors.shape[-1])
    xp = namespace(place, sd)
    place = xp.fmin(xp.fmax(place, 1), last)
    cell = place.astype(np.int32)
    t = (place - cell)[..., None]
    weights = xp.asarray(sd)[..., None] * (CUBIC[0] + t * (CUBIC[1] + t * (CUBIC[2] + t * CUBIC[3])))
    return blend(factors, cell - 1, weights)


def kernel_error(width: Array, size: int) -> Array:
    """Bound on the error of the kernel, relative to gamma, at these half-widths."""
    xp = namespace(width)
    return xp.exp(xp.interp(xp.log(width), *map(fresh, error_curve(size)), right=0.0))
