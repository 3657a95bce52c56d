"""Shapes that real data have, each with its true quantile, and the measures of a default fit on them."""

import time
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

import bqsim_jax as bq
from bqsim_jax.model.losses import check_loss

INDEX = np.array([2, -1, 1]) / np.sqrt(6)
SECOND_INDEX = np.array([0, 1, 1]) / np.sqrt(2)
FRESH_ROWS = 1000


def wave(t: np.ndarray) -> np.ndarray:
    return np.sin(t) + t


class Shape(NamedTuple):
    """The response as a function of the index and of a standard normal, in which it rises."""

    response: Callable[[np.ndarray, Any], np.ndarray]
    predictors: Callable[[np.ndarray], np.ndarray] = np.positive  # of standard normals
    second: Callable[[np.ndarray], np.ndarray] = np.zeros_like  # added: a function of a second index
    drift: float = 0.0  # the AR(1) coefficient of the normals, from row to row

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        normal = lfilter([(1 - self.drift**2) ** 0.5], [1, -self.drift], rng.standard_normal((n, 4)), axis=0)
        x = self.predictors(normal[:, :3])
        return x, self.response(x @ INDEX, normal[:, 3]) + self.second(x @ SECOND_INDEX)

    def quantile(self, x: np.ndarray, tau: float) -> np.ndarray:
        return self.response(x @ INDEX, NormalDist().inv_cdf(tau)) + self.second(x @ SECOND_INDEX)


SHAPES = {
    "smooth": Shape(lambda t, e: wave(t) + 0.3 * e),
    "cauchy": Shape(lambda t, e: wave(t) + 0.3 * np.tan(np.pi * (ndtr(e) - 0.5))),
    "pareto": Shape(lambda t, e: wave(t) + 0.3 * ndtr(-e) ** -1.3),
    "precise": Shape(lambda t, e: wave(t) + 0.001 * e),
    "multiplicative": Shape(lambda t, e: np.exp(2 * t + 0.5 * e)),
    "skewed_x": Shape(lambda t, e: np.arcsinh(t) + 0.2 * e, lambda normal: np.exp(1.5 * normal)),
    "kink": Shape(lambda t, e: np.abs(t - 0.3) + 0.05 * e),
    "fan": Shape(lambda t, e: t + 0.05 * (1 + 19 * ndtr(3 * t)) * e),
    "step": Shape(lambda t, e: (t > 0.2) + 0.2 * t + 0.1 * e),
    "floor": Shape(lambda t, e: np.maximum(0, t + 0.5 * e)),
}
# What the model cannot fit, and must say so.
FAULTS = {
    "two_indices": SHAPES["smooth"]._replace(second=lambda u: np.cos(1.5 * u)),
    "drifting_rows": SHAPES["smooth"]._replace(drift=0.8),
}


def curve_error(estimate: Any, truth: np.ndarray) -> float:
    """The root mean square error of fitted quantiles."""
    return float(np.sqrt(np.mean((np.asarray(estimate) - truth) ** 2)))


def _index_scores(fit: bq.Fit, true_index: np.ndarray | None) -> dict[str, Any]:
    if true_index is None:
        return {"coverage": np.nan, "half_width": np.nan, "squared_errors": [np.nan]}
    index = fit.index_interval()[: len(true_index)]  # the first, if there are several
    signed = true_index * np.sign(index["estimate"] @ true_index)
    return {
        "coverage": np.mean((index["lower"] <= signed) & (signed <= index["upper"])),
        "half_width": np.mean(index["upper"] - index["lower"]) / 2,
        "squared_errors": np.square(index["estimate"] - signed).tolist(),
    }


def scored(
    x: np.ndarray,
    y: np.ndarray,
    tau: float,
    true_index: np.ndarray | None,
    fresh: tuple[np.ndarray, ...],
    **options: Any,
) -> dict[str, Any]:
    """A fit's errors and intervals of the index; and its band and loss at `fresh`: rows, responses, true quantiles."""
    new_x, new_y, truth = fresh
    with warnings.catch_warnings(action="ignore", category=bq.FitWarning):
        began = time.perf_counter()
        fit = bq.fit(x, y, tau, progress=False, **options)
        seconds = time.perf_counter() - began
        index_scores = _index_scores(fit, true_index)
        band = fit.predict_interval(new_x)
    (draws,) = fit._record.draws
    return index_scores | {
        "band_coverage": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
        "loss": check_loss(new_y - band["estimate"], tau).mean() / check_loss(new_y - truth, tau).mean(),
        "curve_error": curve_error(band["estimate"], truth),
        "notes": " ".join(note["code"] for note in draws.info["notes"]),
        "transformed": fit._record.design.scaling.transform is not None,
        "seconds": seconds,
    }


def measure(name: str, n: int, tau: float, seed: tuple[int, ...], **options: Any) -> dict[str, Any]:
    """One replicate of a shape, `scored`."""
    shape, rng = (SHAPES | FAULTS)[name], np.random.default_rng(seed)
    (x, y), (new_x, new_y) = shape.draw(rng, n), shape.draw(rng, FRESH_ROWS)
    return scored(x, y, tau, INDEX, (new_x, new_y, shape.quantile(new_x, tau)), **options)
