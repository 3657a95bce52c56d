"""Many draws of a Chebyshev series, each at its own row of points: in NumPy, or compiled where a job is long enough."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from typing import Any

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.axes import Axes
from bqsim_jax.numerics.arrays import Array, Scalar, namespace
from bqsim_jax.numerics.control import branch
from bqsim_jax.runtime.forks import jax_is_usable
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.machine import cpus, reuse_freed_memory

BLOCK_CELLS = 2**15  # draws times points that NumPy evaluates at once, so that the recurrence stays in cache
TILE, MEAN_TILE = (500, 128), (500, 512)  # the draws and points of the two compiled shapes
ALIGNMENT = 64  # bytes
# A job of this many draws times points takes NumPy about as long as it takes to import JAX and compile.
WORTH_COMPILING = 8_000_000
NEGLIGIBLE = 1e-13  # a term this small, relative to the largest
LOCAL_TERMS, LAST_LOCAL_TERM = 16, 1e-10  # of a series over one tile: how many, and the relative size of the last

_compiling = ContextVar("compiling", default=False)


@contextmanager
def part_of_job(cells: int) -> Iterator[None]:
    """Within this, and in this thread, series are compiled if a job of this size calls for it."""
    reuse_freed_memory()
    token = _compiling.set(cells >= WORTH_COMPILING and jax_is_usable() and bool(cpus()))
    try:
        yield
    finally:
        _compiling.reset(token)


def _compiles(cells: int) -> bool:
    return _compiling.get() and cells > BLOCK_CELLS


def _run(block: Callable[..., tuple[Array, None]], *arguments: Any) -> np.ndarray:
    from bqsim_jax.runtime.programs import for_one_chain
    from bqsim_jax.runtime.settings import own_settings

    with own_settings():
        return np.asarray(for_one_chain(Program(block), *arguments)(*arguments)[0])


def _tiles(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _aligned(shape: tuple[int, int]) -> np.ndarray:
    """Zeros that XLA can read where they lie."""
    spare = np.zeros(shape[0] * shape[1] + ALIGNMENT // 8)
    return spare[-spare.ctypes.data % ALIGNMENT // 8 :][: shape[0] * shape[1]].reshape(shape)


def _values(coefficients: Array, axes: Axes, t: Array) -> tuple[Array, None]:
    return chebyshev.evaluate(coefficients[:, None], axes.place(t).clip(-1, 1)), None


def _sums(coefficients: Array, axes: Axes, t: Array, weights: Array, edge: Array) -> tuple[Array, None]:
    def point_by_point() -> Array:
        s = axes.place(t)
        s = namespace(s).where(abs(s) > edge, np.nan, s.clip(-1, 1))
        return weights @ chebyshev.evaluate(coefficients[:, None], s)

    if axes.warp is None:
        return point_by_point(), None
    local, s, is_exact = _without_warp(coefficients, axes, t)
    return branch(is_exact, lambda: weights @ chebyshev.evaluate(local[:, None], s), point_by_point), None


def _without_warp(coefficients: Array, axes: Axes, t: Array) -> tuple[Array, Array, Scalar]:
    """Each draw's link as a short series in t itself, over the range of its own row. That saves a logarithm a point.

    Returns those series, the places of t in that range, and whether the series have converged.
    """
    xp, (nodes, project) = namespace(t), chebyshev.projection(LOCAL_TERMS)
    low, high = t.min(axis=1, keepdims=True), t.max(axis=1, keepdims=True)
    middle, radius = (low + high) / 2, xp.maximum((high - low) / 2, NEGLIGIBLE)
    local = chebyshev.evaluate(coefficients[:, None], axes.place(middle + radius * nodes)) @ project.T

    is_inside = abs(axes.place(xp.hstack([low, high]))).max() <= 1
    has_converged = abs(local[:, -2:]).max() <= LAST_LOCAL_TERM * abs(coefficients).max()
    return local, (t - middle) * (1 / radius), is_inside & has_converged


def _compiled(coefficients: np.ndarray, axes: Axes, t: np.ndarray) -> np.ndarray:
    values, tile = np.empty(t.shape), _aligned(TILE)
    for down, across in product(*map(_tiles, t.shape, TILE)):
        draws, filled = np.r_[down] % len(t), tuple(map(slice, t[down, across].shape))
        tile[filled] = t[down, across]
        values[down, across] = _run(_values, coefficients[draws], axes.take(draws), tile)[filled]
    return values


def mean(coefficients: np.ndarray, axes: Axes, beta: np.ndarray, x: np.ndarray, clamped: bool) -> np.ndarray:
    """The mean of the series at each row's x'beta, without an array of draws by rows.

    It is NaN where some draw lies outside its interval and is not `clamped`, and at all rows if they are too few.
    """
    count, edge = len(beta), np.float64(np.inf if clamped else 1)
    if not _compiles(count * len(x)) or 2 * len(x) < MEAN_TILE[1]:
        return np.full(len(x), np.nan)
    total, tile = np.zeros(len(x)), _aligned(MEAN_TILE)
    for down, across in product(*map(_tiles, (count, len(x)), MEAN_TILE)):
        draws, weights, filled = np.r_[down] % count, (np.r_[down] < count) / count, slice(len(x[across]))
        np.matmul(beta[draws], x[across].T, out=tile[:, filled])
        total[across] += _run(_sums, coefficients[draws], axes.take(draws), tile, weights, edge)[filled]
    return total


def _narrowed(coefficients: np.ndarray, middle: float, radius: float) -> np.ndarray:
    """The same series on a part of [-1, 1], where they need fewer terms."""
    size = coefficients.shape[1]
    nodes, project = chebyshev.projection(size)
    found = coefficients @ (chebyshev.basis(middle + radius * nodes, size) @ project.T)
    needed = np.abs(found).max(axis=0) > NEGLIGIBLE * np.abs(coefficients).max()
    return found[:, : np.flatnonzero(needed).max(initial=1) + 1]


def evaluate(coefficients: np.ndarray, axes: Axes, t: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Each draw's series at the places of its own row of t, held at the ends of [-1, 1]. `reach` is that of t."""
    if _compiles(t.size):
        return _compiled(coefficients, axes, t)
    values, step = np.empty(t.shape), max(1, BLOCK_CELLS // max(1, t.shape[1]))
    low, high = np.clip([reach.min(), reach.max()], -1, 1)
    middle, radius = (low + high) / 2, (high - low) / 2
    if narrow := t.size > BLOCK_CELLS and 0 < radius < 0.5:
        coefficients = _narrowed(coefficients, middle, radius)
    for first in range(0, len(t), step):
        draws = slice(first, first + step)
        s = axes.take(draws).place(t[draws])
        if not -1 < low <= high < 1:
            s.clip(-1, 1, out=s)
        if narrow:
            s -= middle
            s *= 1 / radius
        values[draws] = chebyshev.clenshaw(coefficients[draws].T[..., None], s)
    return values
