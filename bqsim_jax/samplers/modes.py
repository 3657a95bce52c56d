"""Modes among draws of the direction, which has no sign."""

from typing import Any

import numpy as np

from bqsim_jax.model.link import mirrored
from bqsim_jax.numerics.arrays import Array, Named, namespace
from bqsim_jax.numerics.linalg import eigh, square_root

# Two clusters are distinct modes when their means lie this many times the sum of their sds apart. Cutting a normal
# distribution in two gives 1.3, and a uniform one 1.7.
MODE_GAP = 2.1
# A cluster needs this share of the draws, and this many.
SMALLEST_SHARE = 0.01
FEWEST_DRAWS = 15
MOST_CLUSTERS = 8
# Modes are sought among this many draws at most.
CLUSTERED_DRAWS = 5000


def on_sphere(directions: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Unit vectors whose dot products are the correlations between the directions' indices."""
    white = directions @ square_root(gram)
    return white / np.linalg.norm(white, axis=-1, keepdims=True)


def principal_axis(points: Array) -> Array:
    """The unit vector closest to the rows, whatever their signs."""
    return eigh(points.T @ points)[1][:, -1]


def signs(points: Array, axis: Array) -> Array:
    """For each row, the sign that turns it towards the axis."""
    return namespace(points).where(points @ axis < 0, -1.0, 1.0)


def aligned_index(beta: Array) -> Array:
    """Unit directions, turned towards their principal axis, whose largest component is positive."""
    xp = namespace(beta)
    index = beta / xp.linalg.norm(beta, axis=-1, keepdims=True)
    axis = principal_axis(index.reshape(-1, index.shape[-1]))
    return index * signs(index, axis * xp.sign(axis[abs(axis).argmax()]))[..., None]


def in_units(index: Array, x_sd: Array) -> Array:
    """Unit directions of standardised predictors, as unit directions of the raw ones."""
    raw = index * (x_sd.min() / x_sd)
    return raw / namespace(raw).linalg.norm(raw, axis=-1, keepdims=True)


def _angles(points: np.ndarray, axis: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.arctan2(points @ across * signs(points, axis), np.abs(points @ axis))


def _separation(first: np.ndarray, second: np.ndarray) -> float:
    """The angle between two clusters' axes, over the sum of their sds along the arc that joins them."""
    one, other = principal_axis(first), principal_axis(second)
    cosine, sds = one @ other, 0.0
    for points, axis, toward in ((first, one, other), (second, other, one)):
        across = toward - cosine * axis
        sds += _angles(points, axis, across / (np.linalg.norm(across) + 1e-300)).std()
    return float(np.arccos(min(abs(cosine), 1.0)) / (sds + 1e-12))


def best_cut(ordered: np.ndarray, fewest: int) -> int:
    """How many sorted values lie left of the cut that leaves the least variance within its two sides."""
    left = np.arange(fewest, len(ordered) - fewest + 1)
    return int(left[np.argmax(np.cumsum(ordered - ordered.mean())[left - 1] ** 2 / (left * (len(ordered) - left)))])


def _split(points: np.ndarray, fewest: int, gap: float) -> np.ndarray | None:
    """One side of the cleanest cut along the cluster's two widest axes, if a cut is clean enough."""
    count = len(points)
    if count < 2 * fewest:
        return None
    axes = np.linalg.eigh(points.T @ points)[1].T[::-1]
    for across in axes[1:3]:
        angles = _angles(points, axes[0], across)
        ordered = np.sort(angles)
        side = angles <= ordered[best_cut(ordered, fewest) - 1]
        if fewest <= side.sum() <= count - fewest and _separation(points[side], points[~side]) > gap:
            return side
    return None


def clusters(points: np.ndarray, labels: np.ndarray, gap: float = MODE_GAP) -> list[np.ndarray]:
    """The rows of each cluster of whitened directions, largest first. `labels` is a first guess at the partition."""
    fewest = max(FEWEST_DRAWS, int(SMALLEST_SHARE * len(points)))
    waiting = [rows for label in np.unique(labels) if len(rows := np.flatnonzero(labels == label)) >= fewest]
    members: list[np.ndarray] = []
    while waiting:
        rows = waiting.pop()
        side = _split(points[rows], fewest, MODE_GAP) if len(members) + len(waiting) < MOST_CLUSTERS else None
        if side is None:
            members.append(rows)
        else:
            waiting += [rows[side], rows[~side]]
    while len(members) > 1:
        pairs = [(a, b) for b in range(len(members)) for a in range(b)]
        least, a, b = min((_separation(points[members[a]], points[members[b]]), a, b) for a, b in pairs)
        if least > gap:
            break
        members[a] = np.concatenate([members[a], members.pop(b)])
    return sorted(members, key=len, reverse=True) or [np.arange(len(points))]


def align(values: Named, gram: np.ndarray, labels: np.ndarray) -> tuple[Named, np.ndarray]:
    """Give each draw a mode, heaviest first, and turn it towards its mode's axis. Returns the values and the modes.

    The heaviest mode's axis has its largest component positive, and the others' axes lean towards it.
    """
    beta = values["beta"].reshape(-1, len(gram))
    index, white = beta / np.linalg.norm(beta, axis=1, keepdims=True), on_sphere(beta, gram)
    some = slice(None, None, -(-len(beta) // CLUSTERED_DRAWS))
    centres = [principal_axis(white[some][rows]) for rows in clusters(white[some], labels.ravel()[some])]
    mode = np.argmax(np.abs(white @ np.transpose(centres)), axis=1)
    mode = np.argsort(np.argsort(-np.bincount(mode), kind="stable"))[mode]
    axes = np.array([principal_axis(index[mode == k]) for k in range(mode.max() + 1)])
    axes[0] *= np.sign(axes[0, np.argmax(np.abs(axes[0]))])
    axes *= signs(axes, axes[0])[:, None]
    sign = np.where(np.sum(index * axes[mode], axis=1) < 0, -1.0, 1.0)
    return mirrored(values, sign.reshape(labels.shape)), mode.reshape(labels.shape)


def describe(beta: np.ndarray, mode: np.ndarray, gram: np.ndarray) -> tuple[list[dict[str, Any]], float]:
    """Each mode's weight and direction; and the share of its variance that a draw's index has in its mode's."""
    index, white = beta / np.linalg.norm(beta, axis=-1, keepdims=True), on_sphere(beta, gram)
    described, agreement = [], 0.0
    for k in range(mode.max() + 1):
        mean, share = index[mode == k].mean(axis=0), float(np.mean(mode == k))
        described.append({"weight": share, "direction": (mean / np.linalg.norm(mean)).tolist()})
        agreement += share * np.mean((white[mode == k] @ principal_axis(white[mode == k])) ** 2)
    return described, float(agreement)
