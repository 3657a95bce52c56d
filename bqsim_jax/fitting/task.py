"""Standardised data at one tau, and the posterior that a model makes of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bqsim_jax.data.extras import Extras
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.ties import NO_LIMITS, Limits
from bqsim_jax.estimation.extension import Growth
from bqsim_jax.estimation.observed import Observed, observe
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.units import growth_of, limits_of_masses
from bqsim_jax.impute.pooling import Departures
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, build


def streams(seed: tuple[int, ...], tau: float, count: int) -> list[np.random.Generator]:
    """Independent random streams that depend on these alone."""
    entropy = [len(seed), *seed, int(np.float64(tau).view(np.uint64))]
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(count)]


@dataclass(frozen=True, eq=False)
class Family:
    """What marks the tasks of one data set, which are fitted together."""

    rows: list[Any] = field(default_factory=list)  # see `Task.observed_rows`


@dataclass(frozen=True)
class Task:
    """One posterior. On a CPU its draws depend on these fields and the settings alone."""

    x: np.ndarray  # (n, p), columns of mean 0 and sd 1
    y: np.ndarray  # (n,), mean 0 and sd 1
    tau: float
    seed: tuple[int, ...]  # non-negative integers, such as (seed, replicate)
    z: np.ndarray | None = None  # (n, q) standardised linear terms
    weights: np.ndarray | None = None  # (n,) positive, of mean 1
    groups: np.ndarray | None = None  # (n,) cluster numbers from 0
    starts: np.ndarray | None = None  # (chains, p) starting directions, in place of the search's
    scaling: Scaling | None = None  # how y came to be standardised
    names: tuple[str, ...] = ()  # of the table's columns
    notes: tuple[tuple[str, str], ...] = ()  # on the raw data, each a code and a message
    extras: Extras = Extras()
    family: Family = field(default_factory=Family)
    # Where the rows have been completed by imputation:
    departures: Departures | None = None  # those of the other imputations
    imputation: dict[str, float] = field(default_factory=dict)  # how their chain ran
    observed: "Task | None" = None  # the rows as they were given

    @property
    def table(self) -> np.ndarray:
        """x and z side by side."""
        return self.x if self.z is None else np.hstack([self.x, self.z])

    @property
    def column_names(self) -> tuple[str, ...]:
        """`names`, or else x1, x2 and so on."""
        return self.names or tuple(f"x{j + 1}" for j in range(self.table.shape[1]))

    @property
    def row_weights(self) -> np.ndarray:
        """`weights`, or else ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def observed_rows(self) -> tuple[np.ndarray, Observed]:
        """The rows' numbers in an order that their values fix, and the rows in that order. Its family shares them."""
        if not self.family.rows:
            self.family.rows.extend(observe(self.table, self.y, self.row_weights, self.groups, self.limits))
        return self.family.rows[0], self.family.rows[1]

    @property
    def untied(self) -> np.ndarray:
        """y with its ties broken, but for those at a limit."""
        y, (order, rows) = np.empty(len(self.y)), self.observed_rows
        y[order] = rows.y
        return y

    @cached_property
    def limits(self) -> Limits:
        """The standardised floor and ceiling, where the response is censored or has a point mass."""
        if self.scaling is None:
            return NO_LIMITS
        floor, ceiling = limits_of_masses(self.y, self.row_weights > 0, self.scaling.response)
        if self.extras.limits is None:
            return floor, ceiling
        lower, upper = self.scaling.standardise_limits(self.extras.limits)
        return np.maximum(lower, floor), np.minimum(upper, ceiling)

    def streams(self, count: int) -> list[np.random.Generator]:
        """Its own `streams`."""
        return streams(self.seed, self.tau, count)

    @property
    def growth(self) -> Growth:
        """Of the response's scale."""
        return Growth() if self.scaling is None else growth_of(self.scaling.response, self.y)

    def structure(self, model: Model) -> Structure:
        """What the default model's estimator is to fit."""
        return Structure(model, self.x.shape[1], self.extras)

    def posterior(self, model: Model) -> Posterior:
        """What the paper's model makes of the data."""
        return build(model, self.table, self.x.shape[1], self.y, self.weights, float(self.tau))
