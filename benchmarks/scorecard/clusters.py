"""Slopes under clustering: `a` varies within clusters and `b` between them, unless the layout says otherwise."""

import time
from statistics import NormalDist
from typing import Any

import numpy as np

import bqsim_jax as bq
from benchmarks.shapes import curve_error

SLOPES = np.array([1.0, 0.5])
# A layout -> how each predictor is drawn. A balanced one takes the same values in every cluster.
LAYOUTS = {
    "mixed": ("within", "between"),
    "between": ("between", "between"),
    "balanced": ("balanced", "between"),
    "random_slopes": ("within", "between"),
}
CLUSTER_ROWS = {6: 40, 20: 15, 100: 5}


def draw(rng: np.random.Generator, layout: str, clusters: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and the groups. Half of the noise's variance is its cluster's."""
    size = CLUSTER_ROWS[clusters]
    groups = np.repeat(np.arange(clusters), size)
    columns = {
        "within": lambda: rng.standard_normal(len(groups)),
        "between": lambda: rng.standard_normal(clusters)[groups],
        "balanced": lambda: np.tile([NormalDist().inv_cdf((k + 0.5) / size) for k in range(size)], clusters),
    }
    x = np.column_stack([columns[kind]() for kind in LAYOUTS[layout]])
    y = x @ SLOPES + 0.5 * columns["between"]() + 0.5 * columns["within"]()
    if layout == "random_slopes":
        y += 0.3 * x[:, 0] * columns["between"]()
    return x, y, groups


def measure(layout: str, clusters: int, seed: int, grouped: bool = True, **options: Any) -> list[dict[str, Any]]:
    """For each predictor, the error of its median slope, and its interval."""
    x, y, groups = draw(np.random.default_rng((20261225, clusters, seed)), layout, clusters)
    began = time.perf_counter()
    fit = bq.fit(x, y, groups=groups if grouped else None, progress=False, **options)
    seconds = time.perf_counter() - began
    error_of_curve = curve_error(fit.predict().to_numpy()[:, 0], x @ SLOPES)
    return [
        {
            "layout": layout,
            "clusters": clusters,
            "predictor": f"{name}: {kind}",
            "error": row.estimate - slope,
            "covered": row.lower <= slope <= row.upper,
            "sd": (row.upper - row.lower) / (2 * 1.96),
            "curve_error": error_of_curve,
            "seconds": seconds,
        }
        for name, kind, slope, row in zip("ab", LAYOUTS[layout], SLOPES, fit.effects().itertuples(), strict=True)
    ]
