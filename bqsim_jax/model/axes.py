"""Each draw of a link has an interval of its own."""

from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.model.basis import Warp
from bqsim_jax.numerics.arrays import Array


class Axes(NamedTuple):
    """What takes each draw's t = x'beta to its place, at which the draw's interval is [-1, 1]."""

    numbers: Array  # (draws, 3): the interval's centre and half-width, and the sd of t
    warp: Warp | None

    def take(self, draws: Any) -> "Axes":
        """Those of some draws."""
        return Axes(self.numbers[draws], self.warp)

    def place(self, t: Array) -> Array:
        """Of each draw's row of t. It rises with t."""
        centre, half_width, norm = self.numbers.T[..., None]
        if self.warp is None:
            return (t - centre) * (1 / half_width)
        return self.warp.of((t - centre) * (1 / norm)) * (norm / half_width)

    def stretch(self, t: Array) -> Array:
        """The derivative of `place`."""
        centre, half_width, norm = self.numbers.T[..., None]
        return (1 if self.warp is None else self.warp.slope((t - centre) * (1 / norm))) / half_width

    def reach(self, t: np.ndarray) -> np.ndarray:
        """Each draw's least and greatest place, as (draws, 2)."""
        return self.place(np.stack([end.reduce(t, axis=1, initial=np.nan) for end in (np.fmin, np.fmax)], axis=1))
