"""Losses. The log likelihood is -sum(weight * loss) / sigma, less n log(sigma) where sigma is unknown."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.numerics.arrays import Array, namespace
from bqsim_jax.runtime.pytrees import Node

# A logistic kernel stands in for normal noise, as it needs no error function. Its scale is this times the sd.
LOGISTIC_SCALE = 0.58
NARROWEST_BANDWIDTH = 1e-30  # stands in for 0
LEAST_NOISE = 0.01  # in bandwidths. Any less would be lost to rounding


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

    @property
    def least_curvature(self) -> Array:
        """A floor for the mean curvature, over a row's weight. Far from the data there is none to steer by."""
        return 0.0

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

    def expected(self, fitted: Array, variance: Array) -> Array:
        xp, residual, scale = namespace(fitted), self.y - fitted, LOGISTIC_SCALE * variance**0.5
        return check_loss(residual, self.tau) + scale * xp.log1p(xp.exp(-abs(residual) / scale))

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        scale = LOGISTIC_SCALE * variance**0.5
        lean = namespace(fitted).tanh((self.y - fitted) / (2 * scale))
        return self.tau - 0.5 + lean / 2, (1 - lean**2) / (4 * scale)


@dataclass(frozen=True, eq=False)
class SmoothedCheckLoss(CheckLoss):
    """The check loss convolved with a uniform kernel, of half-width `bandwidth` in each row."""

    bandwidth: Array

    @property
    def least_curvature(self) -> Array:
        """Calibration makes the curvature about the score's variance times the rate. This is half of that."""
        return self.tau * (1 - self.tau) / (2 * FIXED_SIGMA)

    def rounding(self, fitted: Array) -> Array:
        """What the convolution adds to the check loss."""
        inside = namespace(fitted, self.y).maximum(self.bandwidth - abs(self.y - fitted), 0)
        return inside**2 / (4 * self.bandwidth)

    def value(self, fitted: Array) -> Array:
        return super().value(fitted) + self.rounding(fitted)

    def score(self, fitted: Array, bandwidth: Array) -> Array:
        return super().score(fitted, namespace(fitted, self.y).maximum(self.bandwidth, bandwidth))

    def _trapezoid(self, fitted: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Uniform noise of this variance makes the kernel a trapezoid.

        Returns how far each residual lies within its base and within its top, and the product of the two widths.
        """
        xp, distance = namespace(fitted, self.y), abs(self.y - fitted)
        noise = xp.maximum((3 * variance) ** 0.5, LEAST_NOISE * self.bandwidth)
        within_base = xp.maximum(self.bandwidth + noise - distance, 0)
        within_top = xp.maximum(abs(self.bandwidth - noise) - distance, 0)
        return within_base, within_top, 4 * self.bandwidth * noise

    def expected(self, fitted: Array, variance: Array) -> Array:
        base, top, area = self._trapezoid(fitted, variance)
        return check_loss(self.y - fitted, self.tau) + (base * base**2 - top * top**2) / (6 * area)

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        base, top, area = self._trapezoid(fitted, variance)
        side = namespace(fitted, self.y).sign(self.y - fitted)
        return self.tau - 0.5 + side * (1 - (base**2 - top**2) / area) / 2, (base - top) / area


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
