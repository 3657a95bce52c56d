"""Terms: the quantile is their sum. The paper's model has an `index.Index` and a `Linear`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bqsim_jax.numerics.arrays import Array, Named
from bqsim_jax.runtime.pytrees import Node, static

DIFFERENCE = 1e-3  # the step of a central difference, on a standardised scale


@dataclass(frozen=True, eq=False)
class Term(Node):
    """A part of the quantile. Methods take reported draws, and a standardised table."""

    inputs: range = static()  # the columns of the table that it reads

    def read(self, table: Array) -> Array:
        """Its own columns."""
        return table[:, self.inputs.start : self.inputs.stop]

    def predict(self, values: Named, table: np.ndarray) -> np.ndarray:
        """Its part of the quantile as (draws, rows)."""
        raise NotImplementedError

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        """The derivative of `predict` in each of its inputs."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """z'theta, with theta_k ~ Normal(0, sd^2)."""

    sd: float = static()

    def features(self, table: Array) -> Array:
        """Its columns, as (columns, rows)."""
        return self.read(table).T

    def predict(self, values: Named, table: np.ndarray) -> np.ndarray:
        return values["theta"] @ self.features(table)

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        return (np.broadcast_to(theta[:, None], (len(theta), len(table))) for theta in values["theta"].T)
