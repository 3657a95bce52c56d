"""The default model's draws: deviations of the coefficients from their mean, in which predictions are linear."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bqsim_jax.data.extras import Curve
from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.link import Link
from bqsim_jax.estimation.smooth import Smooth
from bqsim_jax.estimation.terms import Term
from bqsim_jax.fitting.draws import Draws, Thin, index_tag
from bqsim_jax.fitting.tabulated import Tabulated
from bqsim_jax.model.losses import Loss, SmoothedCheckLoss

# A curve that nobody asked for is reported if its mean square over its posterior variance is above this.
CLEAR_CURVE = 3.5
CURVE_POINTS = 20  # at which that is measured
MEAN_CELLS = 2**20  # draws times rows, at a time


@dataclass(frozen=True)
class LadderDraws(Draws):
    """`values` also has the `deviations`, and a `table` for each link that is `Tabulated`."""

    gaussian: Gaussian  # with its rows in the data's own order
    lead: int = 0  # the number of the link that is reported

    def _led_by(self, number: int) -> Self:
        return type(self)(*self._swapped(number), self.gaussian, number)

    @property
    def shares_index(self) -> bool:
        return self.info["shares_index"]

    @property
    def samples_sigma(self) -> bool:
        return False

    @property
    def loss(self) -> Loss:
        loss = self.gaussian.loss
        return SmoothedCheckLoss(self.gaussian.y, loss.rate, loss.level, loss.bandwidth)

    @cached_property
    def _terms(self) -> list[tuple[Term, slice]]:
        """All but the level, with their places. The links come first, in the order of their values."""
        model = self.gaussian.model
        terms = list(zip(model.terms, model.places, strict=True))[1:]
        if self.lead:
            terms[0], terms[self.lead] = terms[self.lead], terms[0]
        return terms

    @cached_property
    def _curves(self) -> dict[Curve, tuple[Smooth, int, np.ndarray]]:
        """Each one's term, its number there, and the places of its coefficients."""
        return {
            Curve(int(column), term.variant): (
                term,
                number,
                np.arange(place.start, place.stop)[number :: len(term.columns)],
            )
            for term, place in self._terms
            if isinstance(term, Smooth)
            for number, column in enumerate(term.columns)
        }

    def _functions(self, which: Curve, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        term, number, places = self._curves[Curve(which.column, which.variant)]
        return term.functions(np.tile(column, (len(term.columns), 1)))[number], places

    def _is_clear(self, which: Curve) -> bool:
        term, number, _ = self._curves[which]
        functions, places = self._functions(
            which, np.linspace(term.ends[number, 0], term.ends[number, 1], CURVE_POINTS)
        )
        variances = ((self.gaussian.deviations[:, places] @ functions) ** 2).sum(axis=0)
        return np.mean((self.gaussian.mean[places] @ functions) ** 2 / variances) > CLEAR_CURVE

    @cached_property
    def curves(self) -> dict[Curve, float]:
        return {
            which._replace(
                gate=tuple(term.gates[number]) * bool(term.gates[number, :-1].any()), period=term.period
            ): float(self.gaussian.degrees[places].sum())
            for which, (term, number, places) in self._curves.items()
            if not term.is_sought or self._is_clear(which)
        }

    def curve(self, which: Curve, column: np.ndarray) -> np.ndarray:
        functions, places = self._functions(which, column)
        return (self.gaussian.mean[places] + self.pooled["deviations"][:, places]) @ functions

    def _tabulated(self, number: int, thin: Thin) -> Tabulated | None:
        (term, place), values = self._terms[number], self.thinned(thin)
        if not isinstance(term, Link) or (table := values.get("table" + index_tag(number))) is None:
            return None
        return Tabulated.of(term, self.gaussian.mean[place] + values["deviations"][:, place], table)

    def parts(self, table: np.ndarray, thin: Thin = 1) -> list[np.ndarray]:
        mean, deviations, parts = self.gaussian.mean, self.thinned(thin)["deviations"], []
        for number, (term, place) in enumerate(self._terms):
            if tabulated := self._tabulated(number, thin):
                parts.append(tabulated.at(table))
            else:
                value, columns = term.linearise(mean[place], term.features(table))
                parts.append(value + deviations[:, place] @ columns)
        first, *others = parts or [np.zeros((1, len(table)))]
        return [first + (mean[0] + deviations[:, :1]), *others]

    def quantile(self, table: np.ndarray, thin: Thin = 1) -> np.ndarray:
        if "table" in self.values:
            return super().quantile(table, thin)
        model = self.gaussian.model
        fitted, columns = model.linearise(self.gaussian.mean, model.features(table))
        drawn = self.thinned(thin)["deviations"] @ columns
        drawn += fitted
        return drawn

    def mean(self, table: np.ndarray) -> np.ndarray:
        if "table" in self.values:
            chunks = np.array_split(table, len(table) * self.count // MEAN_CELLS + 1)
            return np.concatenate([self.quantile(chunk).mean(axis=0) for chunk in chunks])
        return self.gaussian.model.value(self.gaussian.mean, self.gaussian.model.features(table))

    def slopes(self, table: np.ndarray, thin: int = 1) -> Iterator[np.ndarray]:
        mean, deviations, of_terms = self.gaussian.mean, self.thinned(thin)["deviations"], []
        for number, (term, place) in enumerate(self._terms):
            tabulated = self._tabulated(number, thin)
            of_terms.append(
                tabulated.slopes(table) if tabulated else term.slopes(mean[place], deviations[:, place], table)
            )
        return (sum(others, first) for first, *others in zip(*of_terms, strict=True))
