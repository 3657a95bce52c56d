"""Panels and boxes in the look of the package's own plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bqsim_jax.results.plots.style import INK, canvas, style

BLUE, RED, GREEN = "#2a5fb0", "#d1492e", "#11998e"
COLOUR = {"BQSIM": BLUE, "QSIM": RED}


def grid(title: str, rows: int, columns: int, size: tuple[float, float] = (2.3, 1.9)) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) panels, each of about `size` inches."""
    figure = canvas(max(7.0, columns * size[0]), rows * size[1] + 0.5, title)
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        style(panel)
    return figure, axes


def boxes(panel: Axes, values: Mapping[str, Any], colours: Sequence[str]) -> None:
    drawn = panel.boxplot(
        list(values.values()),
        tick_labels=list(values),
        widths=0.6,
        patch_artist=True,
        medianprops={"color": INK},
        flierprops={"markersize": 2, "markeredgewidth": 0.5},
    )
    for box, colour in zip(drawn["boxes"], colours, strict=True):
        box.set(facecolor=(colour, 0.45), edgecolor=colour)
