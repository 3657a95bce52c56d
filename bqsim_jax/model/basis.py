"""The basis of a link: where its resolution lies, and how smooth its prior is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Array, namespace
from bqsim_jax.runtime.pytrees import Node, static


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
    def factors(self) -> Array:
        """The table of the coefficients' prior."""
        return chebyshev.table(self.size, bool(self.rough)) if self.on_device is None else self.on_device

    def features(self, x: Array) -> Array:
        """What `place` needs of the rows, as (columns, rows). It is linear in x."""
        return ((x - self.shift) / (self.half_width if self.warp is None else 1)).T.copy()

    def place(self, along: Array) -> Array:
        """From direction @ features to the place at which the interval is [-1, 1]."""
        return along if self.warp is None else (self.warp.of(along) / self.half_width).astype(along.dtype)

    def stretch(self, along: Array) -> Array:
        """The derivative of `place`."""
        return 1 if self.warp is None else (self.warp.slope(along) / self.half_width).astype(along.dtype)

    def rows_at(self, places: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Rows at these places, given a step in x that raises t by 1."""
        t = places * self.half_width
        return self.shift + np.outer(t if self.warp is None else self.warp.scale * np.sinh(t / self.warp.gain), step)
