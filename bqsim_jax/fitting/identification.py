"""Which quantiles censored data bear out."""

from typing import Any

import numpy as np

from bqsim_jax.data.ties import at_limits
from bqsim_jax.fitting.task import Task

FAR = 1e300  # files hold no infinity
# A survival quantile is borne out if this many of the rows with the nearest quantiles were followed until then.
FEWEST_FOLLOWED, NEIGHBOUR_SHARE, FEWEST_NEIGHBOURS = 2, 0.2, 20


def _within_limits(task: Task, fitted: np.ndarray) -> dict[str, Any]:
    """As far as the quantiles of the rows whose own lie within their limits."""
    below, above = at_limits(fitted, task.limits)
    within = fitted[~below & ~above]
    lowest = min(within.min(initial=FAR), task.limits[0][below].max()) if below.any() and len(within) else -FAR
    highest = max(within.max(initial=-FAR), task.limits[1][above].min()) if above.any() and len(within) else FAR
    ends = max(lowest, task.limits[0].min()), min(highest, task.limits[1].max())
    return {"share_beyond": float(np.mean(below | above)), "identified_range": ends if len(within) else (FAR, FAR)}


def _within_follow_up(task: Task, fitted: np.ndarray) -> dict[str, Any]:
    """As far as rows with such quantiles were followed, and no further than the last event."""
    order, is_event = np.argsort(fitted, kind="stable"), ~np.isfinite(task.limits[1])
    count = max(int(NEIGHBOUR_SHARE * len(order)), FEWEST_NEIGHBOURS)
    highest = -FAR
    for rows in np.array_split(order, max(len(order) // count, 1)):
        follow_up = np.sort(task.y[rows])[-FEWEST_FOLLOWED]
        highest = max(highest, follow_up) if fitted[rows].min() <= follow_up else highest
    highest = min(highest, task.y[is_event].max()) if not is_event.all() else FAR
    return {"share_beyond": float(np.mean(fitted > highest)), "identified_range": (-FAR, highest)}


def identified_range(task: Task, fitted: np.ndarray) -> dict[str, Any]:
    """On the standardised scale; and the share of the rows whose quantile is outside it."""
    return (_within_follow_up if task.extras.is_survival else _within_limits)(task, fitted)
