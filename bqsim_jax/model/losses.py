"""Losses. The log likelihood is -sum(weight * loss) / sigma, less n log(sigma) where sigma is unknown."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from bqsim_jax.model.arrays import Array, namespace
from bqsim_jax.runtime.pytrees import Node

# A logistic kernel stands in for normal noise, as it needs no error function. Its scale is this times the sd.
LOGISTIC_SCALE = 0.58
NARROWEST_BANDWIDTH = 1e-30  # stands in for 0


def check_loss(residual: Array, tau: Array) -> Array:
    """Koenker's check function."""
    return residual * (tau - (residual < 0))


@dataclass(frozen=True, eq=False)
class Loss(Node):
    """How badly fitted values suit the responses. Methods give a value for each row, before weighting.

    A field that is a vector has an entry for each row, unless it is marked as `shared`.
    """

    y: Array
    weight: Array
    tau: Array

    def value(self, fitted: Array) -> Array:
        """The loss."""
        raise NotImplementedError

    def score(self, fitted: Array, bandwidth: Array) -> Array:
        """Minus its derivative in the fitted value, with any kink rounded over at least `bandwidth` each way."""
        raise NotImplementedError

    def expected(self, fitted: Array, variance: Array) -> Array:
        """About the mean of the loss, if the fitted value is normal with this variance."""
        raise NotImplementedError

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        """The score and the curvature of `expected`."""
        raise NotImplementedError

    def map_rows(self, change: Callable[[Array], Array]) -> Self:
        """The loss with each of its vectors changed."""
        found = {each.name: getattr(self, each.name) for each in fields(self) if "shared" not in each.metadata}
        return replace(self, **{name: change(value) for name, value in found.items() if np.ndim(value)})


@dataclass(frozen=True, eq=False)
class CheckLoss(Loss):
    """The paper's loss: each row is asymmetric Laplace with scale sigma / weight."""

    def value(self, fitted: Array) -> Array:
        return check_loss(self.y - fitted, self.tau)

    def score(self, fitted: Array, bandwidth: Array) -> Array:
        xp = namespace(fitted, self.y)
        return self.tau - 0.5 + 0.5 * xp.clip((self.y - fitted) / xp.maximum(bandwidth, NARROWEST_BANDWIDTH), -1, 1)

    def _logistic_scale(self, variance: Array) -> Array:
        return LOGISTIC_SCALE * variance**0.5

    def expected(self, fitted: Array, variance: Array) -> Array:
        xp, residual, scale = namespace(fitted), self.y - fitted, self._logistic_scale(variance)
        return check_loss(residual, self.tau) + scale * xp.log1p(xp.exp(-abs(residual) / scale))

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        scale = self._logistic_scale(variance)
        lean = namespace(fitted).tanh((self.y - fitted) / (2 * scale))
        return self.tau - 0.5 + lean / 2, (1 - lean**2) / (4 * scale)


@dataclass(frozen=True, eq=False)
class SmoothedCheckLoss(CheckLoss):
    """The check loss convolved with a uniform kernel, of half-width `bandwidth` in each row."""

    bandwidth: Array

    def rounding(self, fitted: Array) -> Array:
        """What the convolution adds to the check loss."""
        inside = namespace(fitted, self.y).maximum(self.bandwidth - abs(self.y - fitted), 0)
        return inside**2 / (4 * self.bandwidth)

    def value(self, fitted: Array) -> Array:
        return super().value(fitted) + self.rounding(fitted)

    def score(self, fitted: Array, bandwidth: Array) -> Array:
        return super().score(fitted, namespace(fitted, self.y).maximum(self.bandwidth, bandwidth))

    def _logistic_scale(self, variance: Array) -> Array:
        return super()._logistic_scale(variance + self.bandwidth**2 / 3)


@dataclass(frozen=True, eq=False)
class CompositeLoss(SmoothedCheckLoss):
    """The mean of smoothed check losses at several levels (Zou and Yuan, 2008), whose curves move together."""

    kinks: Array = field(metadata={"shared": True})  # (levels, 3): a tau, and its offset and half-width in bandwidths

    def _mean(self, of: Callable[[SmoothedCheckLoss], Array]) -> Array:
        y, unit = self.y, self.bandwidth
        parts = [
            SmoothedCheckLoss(y - shift * unit, self.weight, tau, width * unit) for tau, shift, width in self.kinks
        ]
        return sum(map(of, parts)) / len(parts)

    def value(self, fitted: Array) -> Array:
        return self._mean(lambda part: part.value(fitted))

    def score(self, fitted: Array, bandwidth: Array) -> Array:
        return self._mean(lambda part: part.score(fitted, bandwidth))

    def expected(self, fitted: Array, variance: Array) -> Array:
        return self._mean(lambda part: part.expected(fitted, variance))

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        return tuple(self._mean(lambda part: namespace(fitted).array(part.expected_derivatives(fitted, variance))))
