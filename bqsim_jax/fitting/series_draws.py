"""Draws whose links are Chebyshev series: the paper's model's, and the default's in files up to format 3."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from bqsim_jax.data.extras import Curve
from bqsim_jax.fitting.draws import Draws, Thin
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.index import Index
from bqsim_jax.model.losses import Loss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.retired import RetiredIndex, Smooths
from bqsim_jax.model.terms import Term
from bqsim_jax.numerics.arrays import Named


@dataclass(frozen=True)
class SeriesDraws(Draws):
    """The paper's model's. A draw's quantile is its `level` plus what each term makes of its values."""

    posterior: Posterior  # without its table

    @cached_property
    def _means(self) -> Named:
        return {name: part.mean(axis=0, keepdims=True) for name, part in self.pooled.items()}

    @property
    def _terms(self) -> list[Term]:
        """The index comes first."""
        return [term for term in (self.posterior.index, self.posterior.linear) if term.inputs]

    @property
    def shares_index(self) -> bool:
        return False

    @property
    def samples_sigma(self) -> bool:
        return True

    @property
    def loss(self) -> Loss | None:
        loss, sigma = self.posterior.loss, self._means["sigma"] if self.samples_sigma else FIXED_SIGMA
        return loss and replace(loss, y=loss.y + self._means["level"], weight=loss.weight / sigma)

    @property
    def curves(self) -> dict[Curve, float]:
        return {}

    def parts(self, table: np.ndarray, thin: Thin = 1) -> list[np.ndarray]:
        values = self.thinned(thin)
        first, *others = (term.predict(values, table) for term in self._terms)
        first += values["level"][:, None]
        return [first, *others]

    def mean(self, table: np.ndarray) -> np.ndarray:
        def of(term: Term) -> np.ndarray:
            if isinstance(term, Index):
                return term.links(self.pooled).mean(term.read(table))
            return term.predict(self._means, table)[0]

        return sum(map(of, self._terms), self._means["level"])

    def slopes(self, table: np.ndarray, thin: int = 1) -> Iterator[np.ndarray]:
        values = self.thinned(thin)
        each = [(term.inputs, term.slopes(values, table)) for term in self._terms]
        for j in range(table.shape[1]):
            first, *others = [next(slopes) for inputs, slopes in each if j in inputs]
            yield sum(others, first)


@dataclass(frozen=True)
class RetiredDraws(SeriesDraws):
    """The default model's, in files up to format 3. Its posterior only holds the leading terms and the loss."""

    further: tuple[RetiredIndex, ...]
    smooths: Smooths | None

    @property
    def _terms(self) -> list[Term]:
        terms = self.posterior.index, *self.further, self.posterior.linear, self.smooths
        return [term for term in terms if term and term.inputs]

    def _led_by(self, number: int) -> Self:
        leading, further = cast(RetiredIndex, self.posterior.index), list(self.further)
        chosen = further[number - 1]
        further[number - 1] = replace(leading, tag=chosen.tag)
        posterior = replace(self.posterior, index=replace(chosen, tag=""))
        return type(self)(*self._swapped(number), posterior, tuple(further), self.smooths)

    @property
    def shares_index(self) -> bool:
        return "offset" in self.values

    @property
    def samples_sigma(self) -> bool:
        return False

    @property
    def curves(self) -> dict[Curve, float]:
        return self.smooths.present if self.smooths else {}

    def curve(self, which: Curve, column: np.ndarray) -> np.ndarray:
        assert self.smooths is not None
        return self.smooths.curve(self.pooled, which, column)
