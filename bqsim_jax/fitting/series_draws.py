"""Draws whose links are Chebyshev series: the paper's model's, and the default's in files up to format 3."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bqsim_jax.data.extras import Curve
from bqsim_jax.fitting.draws import Draws, Thin
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.index import Index
from bqsim_jax.model.losses import Loss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.terms import Term
from bqsim_jax.numerics.arrays import Named


@dataclass(frozen=True)
class SeriesDraws(Draws):
    """A draw's quantile is its `level` plus what each term makes of its values."""

    posterior: Posterior  # without its table

    @cached_property
    def _means(self) -> Named:
        return {name: part.mean(axis=0, keepdims=True) for name, part in self.pooled.items()}

    @property
    def _terms(self) -> list[Term]:
        return sorted(
            (term for term in self.posterior.terms if term.inputs), key=lambda term: not isinstance(term, Index)
        )

    def _led_by(self, number: int) -> Self:
        (k, term), terms = self.posterior.indices[number], list(self.posterior.terms)
        terms[0], terms[k] = replace(term, tag=""), replace(self.posterior.index, tag=term.tag)
        return type(self)(*self._swapped(number), replace(self.posterior, terms=tuple(terms)))

    @property
    def shares_index(self) -> bool:
        return "offset" in self.values

    @property
    def samples_sigma(self) -> bool:
        return self.posterior.sigma_prior is not None

    @property
    def loss(self) -> Loss | None:
        loss, sigma = self.posterior.loss, self._means["sigma"] if self.samples_sigma else FIXED_SIGMA
        return loss and replace(loss, y=loss.y + self._means["level"], weight=loss.weight / sigma)

    @property
    def curves(self) -> dict[Curve, float]:
        return self.posterior.smooths.present if self.posterior.smooths else {}

    def curve(self, which: Curve, column: np.ndarray) -> np.ndarray:
        assert self.posterior.smooths is not None
        return self.posterior.smooths.curve(self.pooled, which, column)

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
        each = [(term.inputs, term.slopes(values, table)) for term in self.posterior.terms]
        for j in range(table.shape[1]):
            first, *others = [next(slopes) for inputs, slopes in each if j in inputs]
            yield sum(others, first)
