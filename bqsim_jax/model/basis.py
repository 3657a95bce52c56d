"""The basis of a link: its interval, and the prior of its coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.numerics.arrays import Array, Table, Vector, namespace
from bqsim_jax.runtime.pytrees import Node, static


class Warp(NamedTuple):
    """gain * asinh(t / scale), of which a link in a file up to format 3 may be a series."""

    scale: Array
    gain: Array  # gives the warped index an sd of about 1

    def of(self, t: Array) -> Array:
        """The warped index."""
        if (xp := namespace(u := t / self.scale)) is np:
            return self.gain * np.arcsinh(u)
        sign = xp.where(u < 0, -1, 1).astype(u.dtype)
        return self.gain * sign * xp.log(sign * u + xp.sqrt(1 + u * u))  # XLA's arcsinh takes three times as long

    def slope(self, t: Array) -> Array:
        """Its derivative."""
        return self.gain / namespace(t, self.scale).sqrt(self.scale**2 + t**2)


@dataclass(frozen=True, eq=False)
class Basis(Node):
    """`size` Chebyshev terms on [-half_width, half_width] in t = (x - shift)'direction. The direction has sd 1."""

    shift: Array
    half_width: Array
    size: int = static()
    clamped: Array = False  # far rows lie outside on purpose, and the link is constant there
    on_device: Array = None  # `factors`, as an argument of a compiled program
    # These two come from files up to format 3. Only `Links` reads them, and no sampler does.
    rough: bool = static(default=False)  # the GP is Matérn 3/2 and not squared exponential
    warp: Warp | None = None

    @property
    def factors(self) -> Array:
        """The table of the coefficients' prior."""
        return chebyshev.table(self.size) if self.on_device is None else self.on_device

    def prior_factor(self, log_width: Array, sd: Array) -> Array:
        """The Cholesky factor of the coefficients' prior, at this half-width in kernel units and this sd of the GP."""
        return chebyshev.prior_factor(log_width, self.factors, sd)

    def features(self, x: Array) -> Array:
        """The rows as (columns, rows). A direction times these gives their places, at which the interval is [-1, 1]."""
        return ((x - self.shift) / self.half_width).T.copy()

    def rows_at(self, places: Vector, step: Vector) -> Table:
        """Rows at these places, given a step in x that raises t by 1."""
        return self.shift + np.outer(places * self.half_width, step)
