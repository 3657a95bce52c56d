"""An offset: a known part of the quantile. Like any other term, it is added on the scale of the model."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.data.scaling import TRANSFORMS


class OffsetScale(NamedTuple):
    """Takes an offset out of responses, and puts it back into quantiles. Both stay in the response's units."""

    transform: str | None = None
    origin: float = 0.0  # the offset that changes nothing. A square root needs the largest, or it would turn negative

    @classmethod
    def of(cls, transform: str | None, offset: np.ndarray) -> "OffsetScale":
        """For these fitted rows."""
        return cls(transform, float(offset.max()) if transform == "sqrt" else 0.0)

    def _shifted(self, y: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """A value outside the scale's range, such as an infinite limit, stays as it is."""
        scale = TRANSFORMS[self.transform]
        with np.errstate(all="ignore"):
            modelled = scale.forward(y)
            return np.where(np.isfinite(modelled), scale.inverse(modelled + shift), y + 0 * shift)

    def added(self, quantile: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Rows lie along the last axis."""
        return self._shifted(quantile, offset - self.origin) if self.transform else quantile + offset

    def removed(self, y: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The inverse of `added`."""
        return self._shifted(y, self.origin - offset) if self.transform else y - offset

    def slopes(self, quantile: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The derivatives of `added` in the quantile, and in the offset."""
        if not self.transform:
            return 1.0, 1.0
        before, after = map(TRANSFORMS[self.transform].slope, (quantile, self.added(quantile, offset)))
        return after / np.where(before > 0, before, np.inf), after
