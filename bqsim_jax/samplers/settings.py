"""What a sampler is told, and what it hands back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.data.checks import require_count
from bqsim_jax.errors import InputError
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, resolve
from bqsim_jax.numerics.arrays import Array, Named

# Each sampler's sweeps of warm-up.
WARMUP = {"auto": 200, "variational": 0, "nuts": 300, "collapsed": 2000, "uncollapsed": 2000}
DENSE = ("collapsed", "uncollapsed")  # the samplers that hold n-by-n matrices
# Draws kept over all chains when the user names no number. Past LARGE_N sweeps are dear and mix well, so fewer are.
KEPT, FEWER_KEPT, LARGE_N = 2000, 1000, 20_000
FEWEST_KEPT = 250
# Chains start this many posterior sds from their mode, so that R-hat has something to see.
OVERDISPERSION = 2.0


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
    brief: bool = False  # for studies: keep fewer draws, and do not wait for the hyperparameters to converge

    def __post_init__(self) -> None:
        if not isinstance(self.sampler, str) or self.sampler not in WARMUP:
            raise InputError(f"Unknown sampler {self.sampler!r}. Use one of {', '.join(WARMUP)}.")
        if self.dtype not in ("float64", "float32"):
            raise InputError(f'dtype must be "float64" or "float32", not {self.dtype!r}.')
        if self.dtype == "float32" and self.sampler != "auto":
            raise InputError(f'sampler="{self.sampler}" needs float64. Leave dtype out, or use sampler="auto".')
        if self.dense and self.model.calibrated:
            raise InputError(
                f"sampler=\"{self.sampler}\" is one of the paper's samplers, and fits only the paper's model. "
                "Leave model out, or pass Model(..., calibrated=False). "
                'For chains under the default model, use sampler="nuts".'
            )
        if self.sampler == "nuts" and not self.model.calibrated:
            raise InputError('sampler="nuts" is for the default model. Use model="calibrated", or sampler="auto".')
        require_count("chains", self.chains, 1)
        if self.warmup is not None:
            require_count("warmup", self.warmup, 0)
        if self.draws is not None:
            require_count("draws", self.draws, 1)

    @property
    def dense(self) -> bool:
        """Whether the sampler holds n-by-n matrices."""
        return self.sampler in DENSE

    @property
    def warmup_sweeps(self) -> int:
        """Sweeps before the first draw."""
        return WARMUP[self.sampler] if self.warmup is None else self.warmup

    def kept_draws(self, n: int) -> int:
        """Draws kept of each chain. A run that has to go on thins, so this is the same at every tau."""
        if self.draws is not None:
            return self.draws
        total = FEWER_KEPT if self.brief or n > LARGE_N else KEPT
        return max(FEWEST_KEPT, 50 * -(-total // (50 * self.chains)))


def model_for(model: Model | str | None, sampler: str) -> Model:
    """A user's `model=`. Left out, it is the default model, or the paper's under one of the paper's samplers."""
    return resolve(("paper" if sampler in DENSE else "calibrated") if model is None else model)


def starting_directions(fit: Approximation, rngs: list[np.random.Generator], asked: Array) -> list[np.ndarray]:
    """A direction of sd 1 for each chain. If none are given, the chains take the Gaussians in turn."""
    posterior, gaussians = fit
    if asked is not None:
        return list(normalise(asked, posterior.index.gram))
    normals = [OVERDISPERSION * rng.standard_normal(len(posterior.index.inputs)) for rng in rngs]
    return [gaussians[k % len(gaussians)].directions(posterior, normal) for k, normal in enumerate(normals)]


class Output(NamedTuple):
    """Draws led by (chain, draw), with their signs aligned."""

    posterior: Posterior  # in the basis that the sampler ended with
    values: Named
    stats: Named  # `mode` and `kernel_error` among them
    info: dict[str, Any]  # `converged`, `basis_suffices`, `modes_mixed`, and the sampler's own diagnostics
    notes: list[tuple[str, str]]  # its warnings, each a code and a message
