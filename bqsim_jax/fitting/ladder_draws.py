"""The default model's draws: deviations of the coefficients from their mean, in which predictions are linear."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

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


class OneCurve(NamedTuple):
    """The curve of this number in a smooth term."""

    term: Smooth
    number: int
    of_term: slice  # the place of the term's coefficients

    @property
    def place(self) -> slice:
        """Of its own coefficients."""
        return slice(self.of_term.start + self.number, self.of_term.stop, len(self.term.columns))

    @property
    def curve(self) -> Curve:
        """What it is a curve of."""
        column, gate = int(self.term.columns[self.number]), self.term.gates[self.number]
        return Curve(column, self.term.variant, tuple(gate) if gate[:-1].any() else (), self.term.period)

    def functions(self, values: np.ndarray) -> np.ndarray:
        """At these values of its column."""
        return self.term.functions(np.tile(values, (len(self.term.columns), 1)))[self.number]

    def is_clear(self, gaussian: Gaussian) -> bool:
        """Whether it stands out from 0."""
        lowest, highest = self.term.ends[self.number]
        functions = self.functions(np.linspace(lowest, highest, CURVE_POINTS))
        variances = ((gaussian.deviations[:, self.place] @ functions) ** 2).sum(axis=0)
        return np.mean((gaussian.mean[self.place] @ functions) ** 2 / variances) > CLEAR_CURVE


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
    def _curves(self) -> dict[Curve, OneCurve]:
        smooths = [(term, place) for term, place in self._terms if isinstance(term, Smooth)]
        found = [OneCurve(term, number, place) for term, place in smooths for number in range(len(term.columns))]
        return {each.curve: each for each in found}

    @cached_property
    def curves(self) -> dict[Curve, float]:
        return {
            curve: float(self.gaussian.degrees[each.place].sum())
            for curve, each in self._curves.items()
            if not each.term.is_sought or each.is_clear(self.gaussian)
        }

    def curve(self, which: Curve, column: np.ndarray) -> np.ndarray:
        each = self._curves[which]
        return (self.gaussian.mean[each.place] + self.pooled["deviations"][:, each.place]) @ each.functions(column)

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
