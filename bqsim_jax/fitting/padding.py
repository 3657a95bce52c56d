"""One data set as a pure fit takes it, in arrays whose shapes may be shared with others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.fitting.task import Task
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, build
from bqsim_jax.numerics.arrays import Rows, Scalar, Table, namespace

FEWEST_PADDED = 128


class Dataset(NamedTuple):
    """One data set at one tau. Once it is standardised, rows of weight 0 are all 0, and the rest weigh 1 on average."""

    x: Table
    y: Rows
    z: Table
    weights: Rows
    tau: Scalar
    groups: Rows | None = None

    @property
    def table(self) -> Table:
        """x and z side by side."""
        return namespace(self.x).hstack([self.x, self.z])

    def with_rows(self, rows: int) -> "Dataset":
        """Padded to this many, with rows of weight 0."""
        x, y, z, weights = (padded(part, rows) for part in (self.x, self.y, self.z, self.weights))
        return Dataset(x, y, z, weights, self.tau, None if self.groups is None else padded(self.groups, rows))


def padded_rows(n: int) -> int:
    """A power of two or one and a half times it, so that data sets of like size share a compiled program."""
    grain = 1 << max((n - 1).bit_length() - 2, 0)
    return max(FEWEST_PADDED, n + -n % grain)


def padded(array: np.ndarray, rows: int) -> np.ndarray:
    """With zeros up to this many rows."""
    return np.concatenate([array, np.zeros((rows - len(array), *array.shape[1:]), array.dtype)])


def dataset_of(task: Task) -> Dataset:
    """A task's standardised data."""
    z = task.x[:, :0] if task.z is None else task.z
    return Dataset(task.x, task.y, z, task.row_weights, np.asarray(task.tau), task.groups)


def posterior_of(model: Model, data: Dataset) -> Posterior:
    """What the model makes of standardised data."""
    posterior = build(model, data.table, data.x.shape[1], data.y, data.weights, data.tau)
    return replace(posterior, row_count=(data.weights > 0).sum().astype(data.y.dtype))
