"""The basis of a link: where its resolution lies, and how smooth its prior is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.numerics.arrays import Array, Scalar, Table, Vector, namespace
from bqsim_jax.runtime.pytrees import Node, static

IDLE_SCALE = 64.0  # a warp of this scale bends an index by under a thousandth


class Warp(NamedTuple):
    """gain * asinh(t / scale): resolution is highest within `scale` of 0, and falls as 1 / |t| beyond."""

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


def no_warp(xp: Any) -> Warp | None:
    """None; or under a trace, where any basis may come to have a warp, one that does next to nothing."""
    return None if xp is np else Warp(xp.asarray(IDLE_SCALE), xp.asarray(IDLE_SCALE))


@dataclass(frozen=True, eq=False)
class Basis(Node):
    """`size` Chebyshev terms on [-half_width, half_width] in t = (x - shift)'direction, or in a warp of it.

    The direction has sd 1.
    """

    shift: Array
    half_width: Array
    size: int = static()
    clamped: Array = False  # far rows lie outside on purpose, and the link is constant there
    rough: Array = False  # the GP is Matérn 3/2 and not squared exponential
    warp: Warp | None = None
    on_device: Array = None  # `factors`, as an argument of a compiled program

    @property
    def is_warped(self) -> Scalar:
        """Whether it has a warp that does anything."""
        return np.False_ if self.warp is None else self.warp.scale != IDLE_SCALE

    @property
    def factors(self) -> Array:
        """The table of the coefficients' prior."""
        return chebyshev.table(self.size, bool(self.rough)) if self.on_device is None else self.on_device

    def prior_factor(self, log_width: Array, sd: Array) -> Array:
        """The Cholesky factor of the coefficients' prior, at this half-width in kernel units and this sd of the GP."""
        if self.on_device is None and namespace(self.rough) is not np:
            return chebyshev.of_either_kernel(log_width, sd, self.rough, size=self.size)
        return chebyshev.prior_factor(log_width, self.factors, sd)

    def features(self, x: Array) -> Array:
        """What `place` needs of the rows, as (columns, rows). It is linear in x."""
        return ((x - self.shift) / (self.half_width if self.warp is None else 1)).T.copy()

    def place(self, along: Array) -> Array:
        """From direction @ features to the place at which the interval is [-1, 1]."""
        return along if self.warp is None else (self.warp.of(along) / self.half_width).astype(along.dtype)

    def stretch(self, along: Array) -> Array:
        """The derivative of `place`."""
        return 1 if self.warp is None else (self.warp.slope(along) / self.half_width).astype(along.dtype)

    def rows_at(self, places: Vector, step: Vector) -> Table:
        """Rows at these places, given a step in x that raises t by 1."""
        xp, t = namespace(step), places * self.half_width
        return self.shift + xp.outer(t if self.warp is None else self.warp.scale * xp.sinh(t / self.warp.gain), step)
