"""What the engine is asked to do."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from bqsim_jax.errors import InputError
from bqsim_jax.model.spec import Model

SAMPLERS = ("auto", "collapsed", "uncollapsed")


@dataclass(frozen=True)
class Task:
    """One posterior: standardised data at one tau. Its draws depend on these fields and the settings alone."""

    x: np.ndarray  # (n, p), columns of mean 0 and sd 1
    y: np.ndarray  # (n,), mean 0 and sd 1
    tau: float
    seed: tuple[int, ...]  # non-negative integers, such as (seed, replicate)
    z: np.ndarray | None = None  # (n, q) standardised linear terms
    weights: np.ndarray | None = None  # (n,) positive, of mean 1
    groups: np.ndarray | None = None  # (n,) cluster numbers from 0
    starts: np.ndarray | None = None  # (chains, p) starting directions, in place of the search


def require_count(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


@dataclass(frozen=True)
class Settings:
    """How to sample. With `draws=None` a run lasts until it converges or has spent its budget."""

    model: Model
    sampler: str = "auto"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    dtype: str = "float64"
    budget: int = 128  # with draws=None, the most work for each draw kept, in sweeps of an easy posterior
    largest_basis: int = 128
    brief: bool = False  # for studies: keep fewer draws, and do not wait for the norm, gamma and lam to converge

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise InputError(f"Unknown sampler {self.sampler!r}. Use one of {', '.join(SAMPLERS)}.")
        if self.dtype not in ("float64", "float32"):
            raise InputError(f'dtype must be "float64" or "float32", not {self.dtype!r}.')
        if self.dtype == "float32" and self.sampler != "auto":
            raise InputError('The dense samplers need float64. Leave dtype out, or use sampler="auto".')
        require_count("chains", self.chains, 1)
        if self.warmup is not None:
            require_count("warmup", self.warmup, 0)
        if self.draws is not None:
            require_count("draws", self.draws, 1)
