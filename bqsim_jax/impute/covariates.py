"""Each predictor's law given the others, as in imputation by chained equations (van Buuren, 2007).

A number's normal score is a linear regression on the others. A factor's level follows from linear discriminant
analysis. Every drawn value is one that occurs in its column, so it suits any term that reads it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bqsim_jax.data.blocks import Sources

MOST_CODES = 5  # a number with no more values than this counts as a factor
MOST_INDICATORS = 30  # of a factor's commonest levels, where it predicts others
RIDGE_ROWS = 2.0  # each regression is shrunk as if by this many rows in which nothing is related
SWEEPS = 5  # over a new row's gaps


class Coding(NamedTuple):
    """Turns one variable into columns of numbers."""

    values: np.ndarray  # a factor's levels, commonest first; or all of a number's values, sorted
    is_factor: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Coding":
        """From a column with no gap."""
        if values.dtype != object and len(np.unique(values)) > MOST_CODES:
            return cls(np.sort(values), False)
        levels, counts = np.unique(values, return_counts=True)
        return cls(levels[np.argsort(-counts, kind="stable")], True)

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Indicators, or a normal score: (rows, columns)."""
        if self.is_factor:
            return 1.0 * (values[:, None] == self.values[1 : MOST_INDICATORS + 1])
        ranks = np.searchsorted(self.values, values, "left") + np.searchsorted(self.values, values, "right")
        return ndtri((ranks + 1) / (2 * len(self.values) + 2))[:, None]


class Conditional(NamedTuple):
    """One variable's law. Its linear predictor is that of its score, or the log odds of each level."""

    coding: Coding
    slopes: np.ndarray  # (the others' columns, 1 or levels)
    intercepts: np.ndarray
    sd: float

    def draw(self, others: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """The values at these quantiles, (..., rows), given the others' columns as (rows, columns)."""
        linear, values = others @ self.slopes + self.intercepts, self.coding.values
        if self.coding.is_factor:
            cumulative = np.cumsum(np.exp(linear - linear.max(axis=1, keepdims=True)), axis=1)
            return values[np.sum(cumulative < uniform[..., None] * cumulative[:, -1:], axis=-1)]
        places = ndtr(linear[:, 0] + self.sd * ndtri(uniform)) * len(values)
        return values[np.minimum(places.astype(int), len(values) - 1)]


class Covariates(NamedTuple):
    """Complete rows, coded and weighted."""

    values: Sources
    codings: dict[str, Coding]
    columns: dict[str, np.ndarray]
    weights: np.ndarray  # of sum 1

    @classmethod
    def of(cls, values: Sources, weights: np.ndarray) -> "Covariates":
        """From rows with no gap."""
        codings = {name: Coding.of(each) for name, each in values.items()}
        columns = {name: codings[name].columns(each) for name, each in values.items()}
        return cls(values, codings, columns, weights / weights.sum())

    def others(self, name: str, values: Sources | None = None) -> np.ndarray:
        """The columns of all other variables, in its own rows or in these."""
        columns = (
            self.columns if values is None else {key: self.codings[key].columns(values[key]) for key in self.codings}
        )
        return np.hstack([columns[name][:, :0], *(each for key, each in columns.items() if key != name)])

    def conditional(self, name: str) -> Conditional:
        """Fitted to its rows."""
        coding, others, weights = self.codings[name], self.others(name), self.weights
        centre = weights @ others
        others = others - centre
        covariance = (others.T * weights) @ others
        ridge = np.diag(covariance.diagonal() * RIDGE_ROWS / len(weights) + 1e-12)
        if coding.is_factor:
            members = weights * (self.values[name] == coding.values[:, None])
            shares = members.sum(axis=1)
            means = members @ others / shares[:, None]
            slopes = np.linalg.solve(covariance - (means.T * shares) @ means + ridge, means.T)
            return Conditional(coding, slopes, np.log(shares) - np.sum((centre + means / 2) * slopes.T, axis=1), 0.0)
        score = self.columns[name][:, 0]
        slopes = np.linalg.solve(covariance + ridge, (weights * score) @ others)
        spare_share = max(1 - len(slopes) / len(score), 0.5)
        sd = np.sqrt(weights @ (score - weights @ score - others @ slopes) ** 2 / spare_share)
        return Conditional(coding, slopes[:, None], weights @ score - centre @ slopes[:, None], float(sd))


def gaps_in(values: Sources) -> dict[str, np.ndarray]:
    """For each variable that has any, the rows in which it is missing."""
    masks = {name: pd.isna(each) for name, each in values.items()}
    return {name: mask for name, mask in masks.items() if mask.any()}


def filled(covariates: Covariates, values: Sources, count: int) -> Sources:
    """So many copies of rows with gaps, one copy after another, each completed from the other predictors alone.

    All rows share the random numbers, and those are stratified. So a row's result does not depend on its companions.
    """
    gaps, rows = gaps_in(values), len(next(iter(values.values())))
    copies = {name: np.tile(each, count) for name, each in values.items()}
    for name, mask in gaps.items():
        coding = covariates.codings[name]
        copies[name][np.tile(mask, count)] = coding.values[0 if coding.is_factor else len(coding.values) // 2]
    conditionals = {name: covariates.conditional(name) for name in gaps}
    for sweep in range(SWEEPS - 1 if len(gaps) == 1 else 0, SWEEPS):
        for name, mask in gaps.items():
            strata = np.random.default_rng((sweep, list(values).index(name))).permutation(count)
            chosen, uniform = np.tile(mask, count), np.repeat((strata + 0.5) / count, rows)
            others = covariates.others(name, {key: each[chosen] for key, each in copies.items()})
            copies[name][chosen] = conditionals[name].draw(others, uniform[chosen])
    return copies
