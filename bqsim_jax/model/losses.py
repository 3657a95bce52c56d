"""Losses. The paper's log likelihood is -sum(weight * loss) / sigma - n log(sigma)."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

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

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        """The score and the curvature of the loss's mean, if the fitted value is normal with this variance."""
        raise NotImplementedError

    def map_rows(self, change: Callable[[Array], Array]) -> Self:
        """The loss with each of its vectors changed."""
        found = {each.name: getattr(self, each.name) for each in fields(self) if "shared" not in each.metadata}
        return replace(self, **{name: change(value) for name, value in found.items() if np.ndim(value)})


@dataclass(frozen=True, eq=False)
class CheckLoss(Loss):
    """The paper's loss: each row is asymmetric Laplace with scale sigma / weight."""

    def value(self, fitted: Array) -> Array:
        """The loss."""
        return check_loss(self.y - fitted, self.tau)

    def score(self, fitted: Array, bandwidth: Array) -> Array:
        """Minus its derivative in the fitted value, with the kink rounded over `bandwidth` each way."""
        xp = namespace(fitted, self.y)
        return self.tau - 0.5 + 0.5 * xp.clip((self.y - fitted) / xp.maximum(bandwidth, NARROWEST_BANDWIDTH), -1, 1)

    def expected(self, fitted: Array, variance: Array) -> Array:
        """About the mean of the loss, if the fitted value is normal with this variance."""
        xp, residual, scale = namespace(fitted), self.y - fitted, LOGISTIC_SCALE * variance**0.5
        return check_loss(residual, self.tau) + scale * xp.log1p(xp.exp(-abs(residual) / scale))

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        scale = LOGISTIC_SCALE * variance**0.5
        lean = namespace(fitted).tanh((self.y - fitted) / (2 * scale))
        return self.tau - 0.5 + lean / 2, (1 - lean**2) / (4 * scale)


@dataclass(frozen=True, eq=False)
class SmoothedCheckLoss(Loss):
    """The check loss convolved with a uniform kernel, of half-width `bandwidth` in each row. No sampler takes it."""

    bandwidth: Array

    def expected_derivatives(self, fitted: Array, variance: Array) -> tuple[Array, Array]:
        # Uniform noise of this variance makes the kernel a trapezoid.
        residual = self.y - fitted
        noise = np.maximum((3 * variance) ** 0.5, LEAST_NOISE * self.bandwidth)
        within_base = np.maximum(self.bandwidth + noise - abs(residual), 0)
        within_top = np.maximum(abs(self.bandwidth - noise) - abs(residual), 0)
        area = 4 * self.bandwidth * noise
        score = self.tau - 0.5 + np.sign(residual) * (1 - (within_base**2 - within_top**2) / area) / 2
        return score, (within_base - within_top) / area
