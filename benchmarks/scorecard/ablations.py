"""The estimator's steps, each of which can be switched off to see what it buys."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

# A step -> the name to replace, and what stands in for it.
STEPS: dict[str, tuple[str, Any]] = {}


def switched_off(step: str | None) -> AbstractContextManager[Any]:
    """Within this, fits in this process go without the step."""
    return nullcontext() if step is None else patch(*STEPS[step])
