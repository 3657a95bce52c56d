"""Pools a fit over the imputations, as Rubin's rules do, without fitting each.

One typical imputation is fitted in full. For each of the others, a few steps of Fisher scoring say how far the
coefficients would have moved. Each draw is then moved as one of the imputations moves it.
"""

from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.impute.groups import Grouping

STEPS = 4
UNPOOLED_ROWS = 48
BATCH_CELLS = 1_000_000  # imputations times rows


class Departures(NamedTuple):
    """How each imputation differs from the one that is fitted. Arrays are led by the imputation."""

    censored_rows: np.ndarray
    censored: np.ndarray  # the change in those responses
    gap_rows: np.ndarray
    tables: np.ndarray  # those rows themselves
    groupings: tuple[Grouping, ...]
    effects: list[np.ndarray]  # the change in each term's

    def of_groups(self, some: slice, rows: int) -> np.ndarray:
        """The change in the responses, once the groups' effects are taken off: (imputations, rows)."""
        parts = (grouping.part(each[some]) for grouping, each in zip(self.groupings, self.effects, strict=True))
        return -sum(parts, np.zeros((len(self.censored[some]), rows)))


def imputation_of_draws(draws: int, imputations: int) -> np.ndarray:
    """Which one goes with each draw. It is the same at every tau, so that the taus share its errors."""
    return np.random.default_rng(0).permutation(np.arange(draws) * imputations // draws)


def _moves(gaussian: Gaussian, table: np.ndarray, departures: Departures) -> np.ndarray:
    """Of the coefficients from their mode, under each imputation: (imputations, coefficients)."""
    model, loss, root, gaps = gaussian.model, gaussian.loss, gaussian.root, departures.gap_rows

    def linearised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In coefficients whose posterior is standard normal."""
        fitted, columns = model.linearise(gaussian.mode, model.features(rows))
        return fitted, (root @ columns).T

    fitted, features = linearised(table)
    prior_precision = root / gaussian.prior_variances @ root.T
    at_fit = loss.score(gaussian.y - fitted) @ features

    def of_some(some: slice) -> np.ndarray:
        of_groups = departures.of_groups(some, len(fitted))
        y, centres = gaussian.y + of_groups, np.tile(fitted, (len(of_groups), 1))
        y[:, departures.censored_rows] += departures.censored[some]
        changes = np.zeros((len(y), len(gaps), features.shape[1]))  # of the features, in the rows with gaps
        if len(gaps):
            of_gaps, gap_features = linearised(departures.tables[some].reshape(len(y) * len(gaps), -1))
            centres[:, gaps] = of_gaps.reshape(len(y), -1)
            changes = gap_features.reshape(changes.shape) - features[gaps]
        moves = loss.information * of_groups @ features  # they may move the curve far beyond its window
        for _ in range(STEPS):
            curves = centres + moves @ features.T
            curves[:, gaps] += np.einsum("mgk,mk->mg", changes, moves)
            scores = loss.score(y - curves)
            moves += (
                scores @ features + np.einsum("mg,mgk->mk", scores[:, gaps], changes) - at_fit - moves @ prior_precision
            )
        return moves @ root

    step = max(1, BATCH_CELLS // (len(fitted) + len(gaps) * features.shape[1]))
    return np.vstack([of_some(slice(first, first + step)) for first in range(0, len(departures.censored), step)])


def pooling_moves(gaussian: Gaussian, table: np.ndarray, departures: Departures, draws: int) -> np.ndarray:
    """What its imputation adds to each of so many draws of the coefficients."""
    return _moves(gaussian, table, departures)[imputation_of_draws(draws, len(departures.censored))]
