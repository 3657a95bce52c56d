"""What a job asks of a runner.

A job is a generator. It yields a Run whenever its chains must advance, is sent what came of it, and at last returns its
result. It never touches a device or a thread.
"""

from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np


@dataclass(frozen=True)
class Program:
    """A pure function `block(shared, state, noise, *options) -> (state, trace)`; the trace has a row for each sweep."""

    block: Callable[..., Any]
    options: tuple[Hashable, ...] = ()

    def __call__(self, *arguments: Any) -> tuple[Any, Any]:
        return self.block(*arguments, *self.options)


@dataclass(frozen=True)
class Run:
    """Advance each chain by `blocks` blocks of `length` sweeps, and keep every `thin`-th sweep."""

    program: Program
    shared: Any  # a pytree of NumPy arrays, the same for all chains
    states: list[Any]
    noise: Callable[[int, int], Any]  # (chain, block) -> its random input. Called in order of block for each chain
    blocks: int
    length: int
    thin: int = 1

    def kept(self, block: int, trace: np.ndarray) -> np.ndarray:
        """The rows to keep of one block's trace."""
        return trace[-(block * self.length + 1) % self.thin :: self.thin].copy()


class Advanced(NamedTuple):
    """The chains' new states, and their traces as (chain, draw, column)."""

    states: list[Any]
    trace: np.ndarray


Result = TypeVar("Result")
Job = Generator[Run, Advanced, Result]
