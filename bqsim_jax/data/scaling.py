"""What takes data to the model's scale and back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqsim_jax.numerics.arrays import TINY, Array, Scalar, Table, Vector, namespace
from bqsim_jax.numerics.control import branch, switch

# Cells handled at a time (8 MB), so that no pass over a large matrix makes a copy of it.
CHUNK_CELLS = 1_000_000


class Transform(NamedTuple):
    """A scale for the response."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the inverse, as a function of the response
    domain: str = "any number"
    ends: tuple[float, float] = (-np.inf, np.inf)  # of that domain


TRANSFORMS: dict[str | None, Transform] = {
    None: Transform(lambda y: y, lambda value: value, lambda y: namespace(y).ones_like(y)),
    "sqrt": Transform(
        lambda y: namespace(y).sqrt(y),
        lambda value: namespace(value).maximum(value, 0) ** 2,
        lambda y: 2 * y**0.5,
        "not negative",
        (0, np.inf),
    ),
    "log": Transform(
        lambda y: namespace(y).log(y),
        lambda value: namespace(value).exp(value.clip(-330, 330)),
        lambda y: y,
        "positive",
        (0, np.inf),
    ),
    "logit": Transform(
        lambda y: namespace(y).log(y) - namespace(y).log1p(-y),
        lambda value: 1 / (1 + namespace(value).exp(-value.clip(-330, 36))),
        lambda y: y * (1 - y),
        "strictly between 0 and 1",
        (0, 1),
    ),
}


ANY_SCALE = 0.5  # a value that every transform can take


class ResponseScale(NamedTuple):
    """The response's part of a scaling, in numbers alone, so that it can be traced."""

    transform: Scalar  # a place in TRANSFORMS
    mean: Scalar  # of the transformed response
    sd: Scalar
    floor: Scalar = -np.inf  # quantiles stop here, in the response's own units ...
    ceiling: Scalar = np.inf  # ... and here
    knee: Scalar = -np.inf  # below this transformed value quantiles decay exponentially, and so stay positive
    pivot: Scalar = -np.inf  # below this response the transform goes on as a line

    def _transformed(self, part: str, values: Array) -> Array:
        return switch(self.transform, [getattr(each, part) for each in TRANSFORMS.values()], values)

    def forward(self, y: Array) -> Array:
        """The transform."""

        def continued() -> Array:
            held = namespace(y).maximum(y, self.pivot)
            return self._transformed("forward", held) + namespace(y).minimum(y - self.pivot, 0) / self.slope(held)

        return branch(self.pivot > -np.inf, continued, lambda: self._transformed("forward", y))

    def inverse(self, value: Array) -> Array:
        """Of `forward`."""

        def continued() -> Array:
            xp, pivot = namespace(value), namespace(value).asarray(self.pivot)
            below = xp.minimum(value - self._transformed("forward", pivot), 0)
            return self._transformed("inverse", value - below) + below * self.slope(pivot)

        return branch(self.pivot > -np.inf, continued, lambda: self._transformed("inverse", value))

    def slope(self, y: Array) -> Array:
        """Of `inverse`, as a function of the response."""
        return self._transformed("slope", namespace(y).maximum(y, self.pivot))

    def standardise(self, y: Array) -> Array:
        """Responses on the model's scale."""
        return (self.forward(y) - self.mean) / self.sd

    def restore(self, standardised: Array) -> Array:
        """A standardised response or quantile in the response's own units."""
        xp = namespace(standardised)
        value = xp.asarray(self.mean + self.sd * standardised)

        def bent() -> Array:
            return xp.maximum(value, self.knee * xp.exp(xp.clip(value / (self.knee + TINY) - 1, -30, 0)))

        positive = branch((value < self.knee).any(), bent, lambda: value)
        return xp.clip(self.inverse(positive), self.floor, self.ceiling)


class Units(NamedTuple):
    """A whole scaling in numbers alone. The columns are the predictors and then the linear terms."""

    mean: Vector
    sd: Vector
    response: ResponseScale

    def standardise(self, table: Table) -> Table:
        """Raw columns on the model's scale."""
        return (table - self.mean) / self.sd


def row_chunks(x: np.ndarray) -> list[np.ndarray]:
    """Views that cover the rows of a matrix in order."""
    step = max(1, CHUNK_CELLS // max(1, x.shape[1]))
    return [x[start : start + step] for start in range(0, len(x), step)]


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and sample standard deviation (divisor n - 1)."""
    mean = x.mean(axis=0)
    squares = np.zeros(x.shape[1])
    for chunk in row_chunks(x):
        squares += np.square(chunk - mean).sum(axis=0)
    return mean, np.sqrt(squares / (len(x) - 1))


def _standardise(values: np.ndarray, mean: np.ndarray | float, sd: np.ndarray | float) -> np.ndarray:
    centred = np.subtract(values, mean, dtype=np.float64)
    centred /= sd
    return centred


@dataclass(frozen=True)
class Scaling:
    """Unweighted centres and scales of the predictors x, the linear terms z and the transformed response y."""

    x_mean: np.ndarray
    x_sd: np.ndarray
    z_mean: np.ndarray
    z_sd: np.ndarray
    y_mean: float
    y_sd: float
    transform: str | None = None  # a key of TRANSFORMS
    floor: float | None = None  # these three are as in ResponseScale
    ceiling: float | None = None
    knee: float | None = None
    limits: np.ndarray | None = None  # (2, p + q + 1): cells of x, z and y beyond these are taken to be false
    pivot: float | None = None  # as in ResponseScale

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, z: np.ndarray | None = None) -> "Scaling":
        """The plain means and sds of x (n, p), y (n,) and z (n, q)."""
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
        z = np.empty((len(x), 0)) if z is None else np.asarray(z, np.float64)
        return cls(*moments(x), *moments(z), float(y.mean()), float(y.std(ddof=1)))

    @classmethod
    def from_units(cls, units: Units, predictors: int, limits: np.ndarray) -> "Scaling":
        """The same scaling with names, as a fit keeps it."""
        (x_mean, z_mean), (x_sd, z_sd) = np.split(units.mean, [predictors]), np.split(units.sd, [predictors])
        number, y_mean, y_sd, *bounds = units.response
        floor, ceiling, knee, pivot = (float(bound) if np.isfinite(bound) else None for bound in bounds)
        transform = list(TRANSFORMS)[number]
        return cls(x_mean, x_sd, z_mean, z_sd, y_mean, y_sd, transform, floor, ceiling, knee, limits, pivot)

    @property
    def response(self) -> ResponseScale:
        """The response's part."""
        names = "floor", "ceiling", "knee", "pivot"
        bounds = {name: value for name in names if (value := getattr(self, name)) is not None}
        return ResponseScale(list(TRANSFORMS).index(self.transform), self.y_mean, self.y_sd, **bounds)

    def standardise_x(self, x: np.ndarray) -> np.ndarray:
        """Raw predictors on the model's scale."""
        return _standardise(x, self.x_mean, self.x_sd)

    def standardise_z(self, z: np.ndarray) -> np.ndarray:
        """Raw linear terms on the model's scale."""
        return _standardise(z, self.z_mean, self.z_sd)

    @property
    def column_sd(self) -> np.ndarray:
        """Of the predictors, and then of the linear terms."""
        return np.r_[self.x_sd, self.z_sd]

    def standardise_columns(self, columns: np.ndarray) -> np.ndarray:
        """Raw predictors and linear terms, side by side, on the model's scale."""
        return _standardise(columns, np.r_[self.x_mean, self.z_mean], self.column_sd)

    def tamed(self, values: np.ndarray, columns: slice | int) -> np.ndarray:
        """Some of the raw columns of x, z and y, with the nearest true value standing in for a false one."""
        return values if self.limits is None else np.clip(values, *self.limits[:, columns])

    def standardise_y(self, y: np.ndarray) -> np.ndarray:
        """The raw fitted response on the model's scale."""
        return self.response.standardise(np.asarray(self.tamed(y, -1), np.float64))

    def standardise_limits(self, limits: np.ndarray) -> np.ndarray:
        """Limits of the response on the model's scale. One outside the transform's domain is infinite."""
        lowest, highest = TRANSFORMS[self.transform if self.pivot is None else None].ends
        with np.errstate(divide="ignore"):
            mapped = self.response.forward(np.clip(limits, lowest, highest))
        return _standardise(np.where(limits < lowest, -np.inf, mapped), self.y_mean, self.y_sd)

    def restore_y(self, standardised: np.ndarray) -> np.ndarray:
        """A standardised response or quantile in the response's own units."""
        return self.response.restore(standardised)

    def invert_y(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `restore_y` within any floor and ceiling. It is infinite outside the scale's range."""
        modelled = self.y_mean + self.y_sd * self.standardise_limits(y)
        if self.knee is not None:
            with np.errstate(divide="ignore"):
                bent = self.knee * (1 + np.log(np.maximum(modelled, 0) / self.knee))
            modelled = np.where(modelled < self.knee, bent, modelled)
        return _standardise(modelled, self.y_mean, self.y_sd)

    def slope_y(self, standardised: np.ndarray) -> np.ndarray:
        """The derivative of `restore_y`."""
        y, scale = self.restore_y(standardised), self.response
        bend = 1 if self.knee is None else np.minimum(scale.forward(y) / self.knee, 1)
        moving = [y != limit for limit in (self.floor, self.ceiling) if limit is not None]
        return math.prod(moving, start=self.y_sd * bend * scale.slope(y))
