"""Arrays that many runs read, and that go to a device only once."""

import threading
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np


def constant(leaf: Any) -> bool:
    """Whether a leaf of a Run's `shared` may serve other jobs too."""
    return isinstance(leaf, np.ndarray) and leaf.flags.owndata and not leaf.flags.writeable


class Resident:
    """The constants that have been put on devices."""

    def __init__(self) -> None:
        self._copies: dict[Hashable, tuple[np.ndarray, jax.Array]] = {}
        self._lock = threading.Lock()

    def copy(self, leaf: np.ndarray, place: Any) -> jax.Array:
        """The constant's one copy on this device."""
        with self._lock:
            if (key := (id(leaf), place)) not in self._copies:  # holding the leaf keeps its id its own
                self._copies[key] = leaf, jax.device_put(leaf, place)
        return self._copies[key][1]
