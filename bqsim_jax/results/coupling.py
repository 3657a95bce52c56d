"""Ties the draws of separately fitted taus together, as their estimates are tied by the rows that they share.

At each tau the fitted values' draws are reduced to principal components of variance 1. Each row, or cluster, has an
influence on those: the posterior covariance times its score (the infinitesimal jackknife). The influences' cross
products give the correlation between two taus' errors. The components are then mixed to have that correlation, and any
answer follows them through its regression on them. Each tau keeps its mean and, up to Monte Carlo error, its variance.
"""

from typing import NamedTuple

import numpy as np

from bqsim_jax.data.ordering import evenly_spread, subsample
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.results.record import Record

COMPONENT_ROWS, CHUNK_ROWS = 500, 500
# A component needs this share of the largest one's variance. There is at most one for this many draws ...
LEAST_VARIANCE, DRAWS_A_COMPONENT = 1e-5, 5
# ... and all taus together have at most this many.
MOST_COMPONENTS = 3000
# Influences come from whole clusters: about this many rows, but at least this many clusters.
INFLUENCE_ROWS, FEWEST_CLUSTERS = 4000, 100
# In directions that too few clusters leave open, the single rows decide. Elsewhere they count for this little.
ROW_SHARE = 0.05


def _components(record: Record, draws: Draws, most: int) -> np.ndarray:
    """(draws, components), each of mean 0 and variance 1."""
    some = subsample(len(record.tamed), max(COMPONENT_ROWS, 4 * len(record.terms)))
    fitted = (
        draws.pooled["unpooled"]
        if "unpooled" in draws.pooled
        else draws.quantile(record.standardise(record.tamed[some]))
    )
    fitted = fitted - fitted.mean(axis=0)
    variances, axes = np.linalg.eigh(fitted.T @ fitted / draws.count)
    kept = np.flatnonzero(variances > LEAST_VARIANCE * variances[-1])[::-1][:most]
    return fitted @ axes[:, kept] / np.sqrt(variances[kept])


def _influence_rows(record: Record) -> np.ndarray:
    groups, n = record.design.groups, len(record.design.y)
    if groups is None:
        return subsample(n, INFLUENCE_ROWS)
    count = groups.max() + 1
    return np.flatnonzero(evenly_spread(count)[groups] < max(INFLUENCE_ROWS / n, FEWEST_CLUSTERS / count))


def _influences(record: Record, draws: Draws, components: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of these rows on the components' estimates, (rows, components)."""
    chunks = np.array_split(record.standardise(record.tamed[rows]), -(-len(rows) // CHUNK_ROWS))
    with_mean = np.column_stack([np.ones(draws.count), components]) / draws.count
    fitted, gradients = np.hsplit(np.vstack([draws.quantile(chunk).T @ with_mean for chunk in chunks]), [1])
    tau, loss, fitted = draws.info["tau"], draws.loss, fitted[:, 0]
    if loss is None:
        y = record.design.scaling.standardise_y(record.design.y)
        loss = CheckLoss(
            y, record.weights / (draws.pooled["sigma"].mean() if draws.samples_sigma else FIXED_SIGMA), tau
        )
    loss = loss.map_rows(lambda values: values[rows])
    rate = loss.weight
    score, curvature = loss.expected_derivatives(fitted, np.sum(gradients**2, axis=1) + 1e-300)

    # Draws that the sandwich has stretched spread further than their likelihood lets a row move them.
    information = (gradients.T * rate * curvature) @ gradients * len(record.design.y) / len(rows)
    precisions, axes = np.linalg.eigh(information)
    of_shape = (rate * score)[:, None] * gradients @ (axes / np.maximum(precisions, 1)) @ axes.T

    # The curve's level is the residuals' own quantile, and so follows their signs and not the smoothed score.
    signs = tau - (loss.y < fitted + np.quantile(loss.y - fitted, tau))
    raises_level = np.linalg.lstsq(gradients, np.ones(len(rows)), rcond=None)[0]
    of_level = rate * (signs - score) / (rate @ curvature + 1e-300) * len(rows) / len(record.design.y)
    return of_shape + np.outer(of_level, raises_level)


def _orthonormal(influences: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The nearest matrix of the units' influences whose columns are orthonormal, as the components are."""
    influences = influences - influences.mean(axis=0)
    if groups is not None:
        of_clusters = np.zeros((groups.max() + 1, influences.shape[1]))
        np.add.at(of_clusters, groups, influences)
        influences = np.vstack([of_clusters, ROW_SHARE**0.5 * influences])
    left, sizes, right = np.linalg.svd(influences, full_matrices=False)
    return left * (sizes > 1e-9 * sizes.max(initial=0)) @ right


class Coupling(NamedTuple):
    """For each tau, (draws, components)."""

    components: list[np.ndarray]
    moves: list[np.ndarray]

    @classmethod
    def of(cls, record: Record) -> "Coupling":
        count, taus = record.draws[0].count, len(record.taus)
        if taus == 1 or record.shares_index or count < DRAWS_A_COMPONENT:  # they come from one posterior already
            return cls([np.zeros((count, 0))] * taus, [np.zeros((count, 0))] * taus)
        most, rows = min(count // DRAWS_A_COMPONENT, MOST_COMPONENTS // taus), _influence_rows(record)
        groups = None if record.design.groups is None else record.design.groups[rows]
        components = [_components(record, draws, most) for draws in record.draws]

        order = np.argsort(np.abs(np.subtract(record.taus, 0.5)), kind="stable")  # the first is left as it is
        units = np.hstack(
            [_orthonormal(_influences(record, record.draws[k], components[k], rows), groups) for k in order]
        )
        correlation = (1 - 1e-6) * units.T @ units
        ends = np.cumsum([components[k].shape[1] for k in order])
        for start, end in zip([0, *ends], ends, strict=False):
            correlation[start:end, start:end] = np.eye(end - start)
        independent = np.hstack([components[k] for k in order])
        moves = np.hsplit(independent @ np.linalg.cholesky(correlation).T - independent, ends[:-1])
        return cls(components, [moves[place] for place in np.argsort(order)])

    def tied(self, k: int, values: np.ndarray) -> np.ndarray:
        """Draws of any quantities at the k-th tau, (draws, quantities), with their dependence on the other taus'."""
        return values + self.moves[k] @ (self.components[k].T @ values) / len(values)
