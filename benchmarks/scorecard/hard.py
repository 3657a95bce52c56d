"""Cells in which the index is hard to find, each with its true quantile and its true index at every tau."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from benchmarks import shapes

ROWS = 300
TAUS = (0.5, 0.9)
CORRELATION = 0.95


class Cell(NamedTuple):
    """The response is link(x'slopes(e)) + noise_sd * e. It rises with e, a standard normal, whatever x is."""

    predictors: Callable[[np.random.Generator, int], np.ndarray]
    slopes: Callable[[np.ndarray], np.ndarray]  # from a column of normals, to a row for each or one for all
    link: Callable[[np.ndarray], np.ndarray] = np.positive
    noise_sd: float = 0.5

    def response(self, x: np.ndarray, normal: np.ndarray) -> np.ndarray:
        index = np.sum(x * self.slopes(normal[:, None]), axis=1)
        return self.link(index) + self.noise_sd * normal

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        x = self.predictors(rng, n)
        return x, self.response(x, rng.standard_normal(n))

    def quantile(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.response(x, np.array([NormalDist().inv_cdf(tau)]))

    def true_index(self, tau: float) -> np.ndarray | None:
        """A unit vector, or None if no predictor moves this quantile."""
        slopes = np.ravel(self.slopes(np.array([[NormalDist().inv_cdf(tau)]])))
        return slopes / np.linalg.norm(slopes) if slopes.any() else None


def _normal(rng: np.random.Generator, n: int, columns: int = 5) -> np.ndarray:
    return rng.standard_normal((n, columns))


def _collinear(rng: np.random.Generator, n: int) -> np.ndarray:
    return CORRELATION**0.5 * _normal(rng, n, 1) + (1 - CORRELATION) ** 0.5 * _normal(rng, n)


def _uniform(rng: np.random.Generator, n: int) -> np.ndarray:
    """The first is negative, so that a slope which falls with tau makes no quantiles cross. The others are positive."""
    return rng.random((n, 3)) - [1, 0, 0]


def _first_three(normal: np.ndarray, columns: int = 5) -> np.ndarray:
    return np.pad(shapes.INDEX, (0, columns - len(shapes.INDEX)))


def _turning(normal: np.ndarray) -> np.ndarray:
    """A quarter turn from the first predictor to the second, as tau goes from 0 to 1."""
    angle = np.pi / 2 * ndtr(normal)
    return 2 * np.cos(angle) * [1, 0, 0] + 2 * np.sin(angle) * [0, 1, 0]


def _upper_tail(normal: np.ndarray) -> np.ndarray:
    """The third predictor moves no quantile below tau 0.69."""
    return np.array([2, 1, 0]) + np.maximum(normal - 0.5, 0) * [0, 0, 3]


def _sparse(columns: int) -> Cell:
    return Cell(partial(_normal, columns=columns), partial(_first_three, columns=columns), shapes.wave)


CELLS = {
    "weak_signal": Cell(_normal, _first_three, lambda t: 0.15 * shapes.wave(t), noise_sd=1.0),
    "pure_noise": Cell(_normal, lambda normal: np.zeros(5), noise_sd=1.0),
    "collinear": Cell(_collinear, _first_three, shapes.wave),
    "turning_index": Cell(_uniform, _turning, shapes.wave, noise_sd=0.2),
    "upper_tail_alone": Cell(_uniform, _upper_tail),
    "50_predictors": _sparse(50),
    "100_predictors": _sparse(100),
    "200_predictors": _sparse(200),
}


def measure(name: str, n: int, tau: float, seed: tuple[int, ...], **options: Any) -> dict[str, Any]:
    """One replicate of a cell, `scored`."""
    cell, rng = CELLS[name], np.random.default_rng(seed)
    x, y = cell.draw(rng, n)
    new_x, new_y = cell.draw(rng, shapes.FRESH_ROWS)
    return shapes.scored(x, y, tau, cell.true_index(tau), (new_x, new_y, cell.quantile(new_x, tau)), **options)
