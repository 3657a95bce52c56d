"""One data set as a pure fit takes it, in arrays whose shapes may be shared with others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.fitting.task import Task
from bqsim_jax.model.arrays import Array, namespace
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, build

FEWEST_PADDED = 128


class Standardised(NamedTuple):
    """One data set. Columns have mean 0 and sd 1 over the rows that count; the others have weight 0 and are all 0."""

    x: Array
    y: Array
    z: Array
    weights: Array  # of mean 1 over the rows that count
    tau: Array


def padded_rows(n: int) -> int:
    """A power of two or one and a half times it, so that data sets of like size share a compiled program."""
    grain = 1 << max((n - 1).bit_length() - 2, 0)
    return max(FEWEST_PADDED, n + -n % grain)


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    """With zeros up to this many rows."""
    return np.concatenate([array, np.zeros((rows - len(array), *array.shape[1:]))])


def of_task(task: Task, rows: int) -> Standardised:
    """A task's data, padded to this many rows."""
    z = task.x[:, :0] if task.z is None else task.z
    x, y, z, weights = (padded(array, rows) for array in (task.x, task.y, z, task.row_weights))
    return Standardised(x, y, z, weights, np.asarray(task.tau))


def posterior_of(model: Model, data: Standardised) -> Posterior:
    """What the model makes of the data."""
    xp = namespace(data.x)
    posterior = build(model, xp.hstack([data.x, data.z]), data.x.shape[1], data.y, data.weights, data.tau)
    rows = (data.weights > 0).sum().astype(data.y.dtype)
    return replace(posterior, counted=rows).with_index(gram=data.x.T @ data.x / (rows - 1))
