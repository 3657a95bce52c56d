"""The draws at one tau, as the results read them, whichever model made them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bqsim_jax.data.extras import Curve
from bqsim_jax.model.losses import Loss
from bqsim_jax.numerics.arrays import Named

Thin = int | slice  # every so many draws, or these


def index_tag(number: int) -> str:
    """What ends the names of an index's values."""
    return f".{number}" if number else ""


@dataclass(frozen=True)
class Draws:
    """Plain NumPy on the standardised scale. Arrays are led by (chain, draw).

    `values` has `sigma` and `theta`, and for each index `beta`, `norm`, `gamma` and `lam`. Tables are standardised.
    """

    values: Named
    stats: Named  # `mode` among them
    info: dict[str, Any]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.values["sigma"].shape

    @property
    def count(self) -> int:
        """The number of draws in all chains."""
        return self.values["sigma"].size

    @property
    def index_count(self) -> int:
        """How many indices the quantile has."""
        return sum(name.partition(".")[0] == "beta" for name in self.values)

    @cached_property
    def pooled(self) -> Named:
        """The values with their chains end to end, and a standard normal `deviate` for what a draw leaves open."""
        pooled = {name: part.reshape(self.count, *part.shape[2:]) for name, part in self.values.items()}
        return pooled | {"deviate": np.random.default_rng(0).standard_normal(self.count)}

    def thinned(self, thin: Thin) -> Named:
        """Some of the pooled values."""
        chosen = thin if isinstance(thin, slice) else slice(None, None, thin)
        return {name: part[chosen] for name, part in self.pooled.items()}

    @property
    def components(self) -> list[Self]:
        """For each index, the same draws with it in the lead, so that what reports the leading index reports it."""
        return [self._led_by(number) if number else self for number in range(self.index_count)]

    def _swapped(self, number: int) -> tuple[Named, Named, dict[str, Any]]:
        values, tag = dict(self.values), index_tag(number)
        for name in (name for name in self.values if name.endswith(tag)):
            plain = name.removesuffix(tag)
            values[plain], values[name] = values[name], values[plain]
        return values, self.stats | {"mode": 0 * self.stats["mode"]}, self.info | {"modes": [{"weight": 1.0}]}

    def quantile(self, table: np.ndarray, thin: Thin = 1) -> np.ndarray:
        """The quantile at each row, as (draws, rows)."""
        first, *others = self.parts(table, thin)
        return sum(others, first)

    def _led_by(self, number: int) -> Self:
        raise NotImplementedError

    @property
    def shares_index(self) -> bool:
        """Whether they were drawn together with those of the fit's other taus."""
        raise NotImplementedError

    @property
    def samples_sigma(self) -> bool:
        """Whether sigma is a parameter of the likelihood, and not just a measure of the residuals."""
        raise NotImplementedError

    @property
    def loss(self) -> Loss | None:
        """Of the fitted rows, with rates for weights. A file of format 1 has none."""
        raise NotImplementedError

    @property
    def curves(self) -> dict[Curve, float]:
        """The smooth terms that have not vanished, each with its effective number of parameters."""
        raise NotImplementedError

    def curve(self, which: Curve, column: np.ndarray) -> np.ndarray:
        """One of those, without its gate, at these values of its column: (draws, values)."""
        raise NotImplementedError

    def parts(self, table: np.ndarray, thin: Thin = 1) -> list[np.ndarray]:
        """Parts of the quantile as (draws, rows): each link's, and then any others. The level goes with the first."""
        raise NotImplementedError

    def mean(self, table: np.ndarray) -> np.ndarray:
        """The mean of `quantile` over the draws."""
        raise NotImplementedError

    def slopes(self, table: np.ndarray, thin: int = 1) -> Iterator[np.ndarray]:
        """The quantile's derivative in each column, in a shape that broadcasts to (draws, rows)."""
        raise NotImplementedError
