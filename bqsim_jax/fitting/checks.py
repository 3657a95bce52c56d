"""A finished fit's residuals, checked for a wrong share under the curve and for neighbours that are alike."""

from statistics import NormalDist
from typing import Any

import numpy as np

from bqsim_jax.data.ordering import GOLDEN_RATIO, projection, subsample
from bqsim_jax.fitting.task import Task

# A finding would arise by chance at most this often, ...
CHANCE = 0.01
# ... and is large enough to matter: a share off by this many times sqrt(tau (1 - tau)), or a correlation this high.
SHARE_ERROR, CORRELATION = 0.12, 0.15
# Rows go in up to this many stretches, each with at least this many expected beyond the quantile.
STRETCHES, FEWEST_BEYOND = 5, 8
FEWEST_PAIRS = 5  # of neighbours both beyond the quantile
# A file in which the response moves one way in this share of its steps has been sorted by it.
SORTED_SHARE = 0.85
# A second index is sought among this many directions, with this many steps over 4 sds.
DIRECTIONS, STEPS = 60, 8
MOST_ROWS = 20_000


def _halves(x: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """A half for each row, as True or False. Equal rows, and the rows of a cluster, share one."""
    keys = projection(x)
    if groups is not None:
        keys = np.bincount(groups, keys)[groups]
    return np.unique(keys, return_inverse=True)[1] * GOLDEN_RATIO % 1 < 0.5


def _second_index(x: np.ndarray, residual: np.ndarray, score: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Projection pursuit: what the best step function of one more index says of each row's residual.

    Each half of the rows takes the other's function, so that chance leaves no pattern.
    """
    variances, vectors = np.linalg.eigh(x.T @ x / len(x))
    white, predicted = np.clip(x @ (vectors / np.sqrt(np.maximum(variances, 0) + 0.05)), -3, 3), np.empty(len(x))
    signal = 12**0.5 * np.argsort(np.argsort(residual)) / len(x) - score / (2 * score.std() + 1e-3)
    random = np.random.default_rng(0).standard_normal((DIRECTIONS, x.shape[1]))
    for half in (halves, ~halves):
        rows, centred = white[half], signal[half] - signal[half].mean()
        directions = np.r_[random, np.linalg.eigh(rows.T * centred @ rows)[1].T[[0, -1]]]  # with principal Hessian ones
        steps = (STEPS / 2 + STEPS / 4 * white @ directions.T / np.linalg.norm(directions, axis=1)).astype(int)
        steps = np.clip(steps, 0, STEPS - 1) + STEPS * np.arange(len(directions))
        cells, size = steps[half].ravel(), STEPS * len(directions)
        sums, counts = (np.bincount(cells, each, size) for each in (centred.repeat(len(directions)), None))
        best = np.argmax(np.reshape(sums**2 / (counts + 2), (-1, STEPS)).sum(axis=1))
        predicted[~half] = (sums / (counts + 2))[steps[~half, best]]
    return predicted


def _stretches(axis: np.ndarray, score: np.ndarray, weight: np.ndarray, groups: Any, tau: float) -> tuple[float, float]:
    """Pearson's chi-square over stretches of an axis, as a normal deviate; and the worst stretch's mean score."""
    count = int(np.clip(len(axis) * min(tau, 1 - tau) // FEWEST_BEYOND, 1, STRETCHES))
    stretch = np.searchsorted(np.quantile(axis, np.arange(1, count) / count), axis)
    sums, mass, squares = (np.bincount(stretch, each, count) for each in (weight * score, weight, weight**2))
    variances = tau * (1 - tau) * squares
    if groups is not None:
        by_group = np.bincount(groups * count + stretch, weight * score, count * (groups.max() + 1))
        variances = np.maximum(variances, np.sum(by_group.reshape(-1, count) ** 2, axis=0))
    full = mass**2 * min(tau, 1 - tau) > FEWEST_BEYOND / 2 * squares
    if not full.any():
        return 0.0, 0.0
    squared, degrees = sums[full] ** 2 / variances[full], max(int(full.sum()) - 1, 1)  # the fit has set the mean share
    sd = np.sqrt(2 / 9 / degrees)  # of the cube root, which is nearly normal (Wilson and Hilferty)
    deviate = (np.cbrt(squared.sum() / degrees) - 1) / sd + sd
    return float(deviate), float((sums[full] / mass[full])[np.argmax(squared)])


def _shares(task: Task, index: np.ndarray, residual: np.ndarray, score: np.ndarray, rows: np.ndarray) -> dict[str, Any]:
    rows = rows[subsample(len(rows), MOST_ROWS)]
    weight, groups = task.row_weights[rows], None if task.groups is None else task.groups[rows]
    axes = {"the index" if task.x.size else "the fitted curve": index[rows]}
    skipped = task.x.shape[1] == 1  # that predictor is the index
    axes |= {
        repr(name): column for name, column in list(zip(task.column_names, task.table[rows].T, strict=True))[skipped:]
    }
    halves = _halves(task.x[rows], groups)
    if 1 < task.x.shape[1] < len(rows) / 10 and not halves.all():
        second = _second_index(task.x[rows], residual[rows], score[rows], halves)
        axes["a second combination of the predictors"] = second
    by_axis = {name: _stretches(axis, score[rows], weight, groups, task.tau) for name, axis in axes.items()}
    limit, least = NormalDist().inv_cdf(1 - CHANCE / len(axes)), SHARE_ERROR * np.sqrt(task.tau * (1 - task.tau))
    failing = [name for name, (deviate, error) in by_axis.items() if deviate > limit and abs(error) > least]
    worst = max(failing or by_axis, key=by_axis.__getitem__)
    return {"shares_pass": not failing, "worst_share": task.tau + by_axis[worst][1], "along": worst}


def _neighbours(task: Task, score: np.ndarray) -> dict[str, Any]:
    """The lag-one autocorrelation of the scores, leaving out pairs within a group."""
    steps = np.sign(np.diff(task.y))
    if max(np.mean(steps >= 0), np.mean(steps <= 0)) > SORTED_SHARE or not score.min() < 0 < score.max():
        return {"neighbours_pass": True, "neighbour_correlation": 0.0}
    score = np.where(score == 0, 0, score - score[score != 0].mean()) * np.sqrt(task.row_weights)
    apart = True if task.groups is None else np.diff(task.groups) != 0
    products = score[1:] * score[:-1] * apart
    correlation = float(products.sum() / (score @ score + 1e-300))
    both_beyond = np.sum((products > 0) & (score[1:] * (0.5 - task.tau + 1e-9) > 0))
    limit = max(CORRELATION, NormalDist().inv_cdf(1 - CHANCE / 10) / np.sqrt(np.count_nonzero(score) + 1))
    return {
        "neighbours_pass": bool(correlation < limit or both_beyond < FEWEST_PAIRS),
        "neighbour_correlation": correlation,
    }


def check(task: Task, index: np.ndarray, fitted: np.ndarray) -> dict[str, Any]:
    """What the signs of the residuals say. A row whose quantile lies on a point mass says nothing."""
    floor, ceiling = task.limits
    inside = (fitted > floor) & (fitted < ceiling)
    residual = task.untied - fitted
    score = inside * ((residual < 0) - task.tau)
    order = task.observed_rows[0]
    rows = order[inside[order]] if inside.sum() > 1 else order
    return _shares(task, index, residual, score, rows) | _neighbours(task, score)
