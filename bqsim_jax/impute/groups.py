"""Random effects in the working model, with a block for each level, so that the cost is linear in their number.

    effects_l = stretch * unit_l,  unit_l ~ Normal(0, Psi),
    stretch_k ~ Normal(0, 1),  Psi ~ InverseWishart(q + 1, 2 I)

That is parameter expansion (Gelman, 2006). Each sd has a half-t prior, in sds of the response, and each correlation a
uniform one; and the chain does not stick when a variance is near 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

PSI_SCALE = 2.0


def draw_normal(rng: np.random.Generator, precision: np.ndarray, potential: np.ndarray) -> np.ndarray:
    """From the density proportional to exp(potential @ x - x @ precision @ x / 2)."""
    root = np.linalg.cholesky(precision)
    return np.linalg.solve(root.T, np.linalg.solve(root, potential) + rng.standard_normal(len(potential)))


@dataclass(frozen=True, eq=False)
class Grouping:
    """One term of random effects."""

    codes: np.ndarray  # (n,) each row's level
    levels: int
    columns: np.ndarray  # (n, q) what the effects multiply, each of mean square 1

    @cached_property
    def sums(self) -> sparse.csr_array:
        """The matrix that adds up each level's rows."""
        n = len(self.codes)
        return sparse.csr_array((np.ones(n), (self.codes, np.arange(n))), (self.levels, n))

    @cached_property
    def has_intercept(self) -> bool:
        """Whether its first column is all 1."""
        return bool((self.columns[:, 0] == 1).all())

    def part(self, effects: np.ndarray) -> np.ndarray:
        """What effects, (..., levels, q), add to each row."""
        return np.einsum("...nq,nq->...n", effects[..., self.codes, :], self.columns)

    def parents_in(self, outer: "Grouping") -> np.ndarray | None:
        """Each level's level in another term, if it is nested in that one and both have an intercept."""
        parents = np.zeros(self.levels, int)
        parents[self.codes] = outer.codes
        is_nested = outer is not self and (parents[self.codes] == outer.codes).all()
        return parents if is_nested and self.has_intercept and outer.has_intercept else None


class Effects(NamedTuple):
    """The state of one term."""

    units: np.ndarray  # (levels, q)
    stretch: np.ndarray  # (q,)
    precision: np.ndarray  # the inverse of Psi

    @classmethod
    def first(cls, grouping: Grouping) -> "Effects":
        """At 0, with a wide law."""
        q = grouping.columns.shape[1]
        return cls(np.zeros((grouping.levels, q)), np.full(q, 0.5), np.eye(q))

    @property
    def values(self) -> np.ndarray:
        """The effects themselves."""
        return self.units * self.stretch

    @property
    def covariance(self) -> np.ndarray:
        """Of a new level's effects."""
        return np.linalg.inv(self.precision) * np.outer(self.stretch, self.stretch)


def draw_with_curve(
    rng: np.random.Generator, grouping: Grouping, now: Effects, features: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, Effects]:
    """The standard normal coefficients of the features, with the effects integrated out; and then the effects.

    `y` is their sum plus noise, whose precisions are the weights.
    """
    columns, k = grouping.columns * now.stretch, features.shape[1]
    others = np.column_stack([features, y, columns])
    crossed = np.stack([grouping.sums @ (others * (weights * column)[:, None]) for column in columns.T], axis=1)
    whiteners = np.linalg.inv(np.linalg.cholesky(crossed[..., k + 1 :] + now.precision))
    white = whiteners @ crossed[..., : k + 1]
    flat = white.reshape(-1, k + 1)
    schur = (features.T * weights) @ others[:, : k + 1] - flat[:, :k].T @ flat
    coefficients = draw_normal(rng, schur[:, :k] + np.eye(k), schur[:, k])
    deviates = white[..., k] - white[..., :k] @ coefficients + rng.standard_normal(now.units.shape)
    return coefficients, now._replace(units=np.einsum("lji,lj->li", whiteners, deviates))


def draw_variances(
    rng: np.random.Generator, grouping: Grouping, now: Effects, y: np.ndarray, weights: np.ndarray
) -> Effects:
    """The stretch and Psi, where `y` is this term plus noise."""
    columns, (levels, q) = grouping.columns * now.units[grouping.codes], now.units.shape
    stretch = draw_normal(rng, (columns.T * weights) @ columns + np.eye(q), (weights * y) @ columns)
    root = np.linalg.inv(np.linalg.cholesky(PSI_SCALE * np.eye(q) + now.units.T @ now.units))
    bartlett = np.tril(rng.standard_normal((q, q)), -1) + np.diag(np.sqrt(rng.chisquare(q + 1 + levels - np.arange(q))))
    return _restretched(rng, Effects(now.units, stretch, root.T @ bartlett @ bartlett.T @ root))


def _restretched(rng: np.random.Generator, now: Effects) -> Effects:
    """The stretch again, given the effects and their covariance. Alone, either form would creep (Yu and Meng, 2011)."""
    q = len(now.stretch)
    rates = (1 + PSI_SCALE * now.precision.diagonal() / now.stretch**2) / 2
    ratios = np.sqrt(rng.gamma((q + 2) / 2, size=q) / rates) / np.abs(now.stretch)
    return Effects(now.units / ratios, now.stretch * ratios, now.precision * np.outer(ratios, ratios))


def draw_shifts(
    rng: np.random.Generator, outer: Effects, inner: Effects, parents: np.ndarray
) -> tuple[Effects, Effects]:
    """Move each outer level's intercept against those of the levels nested in it. No row's sum changes."""
    count = len(outer.units)
    precisions = outer.precision[0, 0] / outer.stretch[0] ** 2
    precisions += np.bincount(parents, minlength=count) * inner.precision[0, 0] / inner.stretch[0] ** 2
    potentials = np.bincount(parents, inner.units @ inner.precision[0], count) / inner.stretch[0]
    potentials -= outer.units @ outer.precision[0] / outer.stretch[0]
    shifts = rng.normal(potentials / precisions, precisions**-0.5)
    raised, lowered = outer.units.copy(), inner.units.copy()
    raised[:, 0] += shifts / outer.stretch[0]
    lowered[:, 0] -= shifts[parents] / inner.stretch[0]
    return outer._replace(units=raised), inner._replace(units=lowered)
