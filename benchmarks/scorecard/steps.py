"""The estimator's optional steps, each of which can be switched off."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from bqsim_jax.calibrate import borrowing
from bqsim_jax.data.ties import NO_LIMITS
from bqsim_jax.numerics.robust import extremes

_borrowed = borrowing.borrowed

# A step -> the name within the package to replace, and what stands in for it.
STEPS: dict[str, tuple[str, Any]] = {
    "false_cells": ("calibrate.units.believed_limits", lambda table, _, counted: extremes(table.T, counted)),
    "transform": ("calibrate.units.choose_transform", lambda *_: 0),
    "jitter": ("calibrate.observed.untied", lambda y, *_: y),
    "point_masses": ("calibrate.units.point_masses", lambda *_: NO_LIMITS),
    "straight_link": ("calibrate.observed.Observed.bending", np.float64(1)),
    "few_clusters": ("calibrate.pilot.BENDING_CLUSTERS", 1),
    "warp_of_rows": ("approximate.warps.SKEWED_INDEX", 9.0),
    "spread": ("calibrate.noise._spread", lambda *parts: np.ones(len(parts[-1]))),
    "shapes_of_spread": ("calibrate.spread.FREQUENCIES", ()),
    "even_tail": ("calibrate.noise.EVEN_TAIL_RATIO", np.inf),
    "small_sample": ("calibrate.learning_rate.small_sample_factor", lambda *_: 1.0),
    "heavy_tail": ("calibrate.learning_rate.heavy_tail_factor", lambda *_: 1.0),
    "leverage": ("calibrate.learning_rate.leverage_factor", lambda *_: 1.0),
    "other_directions": ("calibrate.rivals.promising", lambda *_: []),
    "rough_link": ("calibrate.rivals.LINK_EVIDENCE", np.inf),
    "focused_link": ("calibrate.rivals.FOCUS_SCALES", ()),
    "held_gaps": ("calibrate.clumps.with_gaps_held", lambda fit: (False, fit)),
    "borrowing": ("calibrate.estimator.borrowed", lambda *fits: _borrowed(*fits).times(0.0)),
    "level": ("calibrate.estimator.weighted_quantile", lambda *_: np.float64(0)),
    "sandwich": ("calibrate.sandwich.stretch", lambda _, draws, *rest: 0 * draws),
}


def switched_off(step: str | None) -> AbstractContextManager[Any]:
    """Within this, single fits in this process go without the step."""
    return nullcontext() if step is None else patch(f"bqsim_jax.{STEPS[step][0]}", STEPS[step][1])
