"""Static plans for a pure fit: what each `effort` means, and which to try when one has failed."""

from dataclasses import dataclass
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.mixture import Resolution
from bqsim_jax.numerics.arrays import Array, namespace
from bqsim_jax.samplers.convergence import SMALLEST_ESS
from bqsim_jax.samplers.settings import Settings


class Problem(IntFlag):
    """Why a fit does not count as converged."""

    INPUT = 1
    MIXING = 2
    ROUGH_LINK = 4
    SHORT_INTERVAL = 8
    COARSE_GRID = 16
    RIVAL_MODE = 32
    APPROXIMATION = 64
    WRONG_ANSWER = 128

    def where(self, present: Array) -> Array:
        """The flag's number if it is present, and else 0."""
        return namespace(present).where(present, int(self), 0)


# A longer run cannot mend these.
OF_RESOLUTION = Problem.ROUGH_LINK | Problem.SHORT_INTERVAL | Problem.COARSE_GRID | Problem.RIVAL_MODE


class Lengths(NamedTuple):
    """How long the loops are. No shape depends on these."""

    warmup: Array  # sweeps
    thin: Array  # sweeps a draw
    steps: Array  # of a trajectory

    def sweeps(self, kept: int) -> Array:
        """Of a chain that keeps this many draws."""
        return self.warmup + kept * self.thin


@dataclass(frozen=True)
class Plan:
    """Every shape of a fit, but for those of its data."""

    sampler: str
    resolution: Resolution
    walkers: int  # the chains that run, ...
    kept: int  # ... and the draws of each
    chains: int  # the chains that are reported, which hold the walkers end to end, ...
    draws: int  # ... and the draws of each
    effort: int = 0  # of the default model, whose rounds are counted beforehand

    def as_chains(self, draws: Array) -> Array:
        """From (walker, draw) to (chain, draw)."""
        pooled = draws.reshape(self.walkers * self.kept, *draws.shape[2:])
        return pooled[np.arange(self.chains)[:, None] * (len(pooled) // self.chains) + np.arange(self.draws)]


SMALL = Resolution(terms=24, norms=26, modes=1, searches=8, steps=7, angle=0.25)
MEDIUM = Resolution(terms=48, norms=44, modes=2, searches=32, steps=9, angle=0.6)
LARGE = Resolution(terms=128, norms=104, modes=4, searches=128, steps=12, angle=1.6)
# Each further effort doubles the lengths of the last.
EFFORTS = (
    (SMALL, Lengths(warmup=4, thin=1, steps=3)),
    (SMALL, Lengths(warmup=12, thin=3, steps=8)),
    (MEDIUM, Lengths(warmup=16, thin=4, steps=10)),
    (MEDIUM, Lengths(warmup=48, thin=12, steps=14)),
    (LARGE, Lengths(warmup=48, thin=12, steps=14)),
)
WALKERS, SUPERCHAINS = 64, 4
DRAWS = 1024  # over all chains, unless the user names a number
WARMUP_SHARE = 0.25  # at least this, of the sweeps after it
DENSE_THIN = 16  # at the first effort. The paper's sampler makes an effective draw in about 30 sweeps
# A link that outgrows a grid which reaches this norm is turning into noise, and more terms seldom settle that. Far
# rows lengthen the interval, so that a grid reaches less far, and then more terms do help.
NOISY_NORM = 2.2


def _ceil(count: int, size: int) -> int:
    return -(-count // size)


def plan_for(settings: Settings, effort: int, draws: int | None = None) -> tuple[Plan, Lengths]:
    """The plan of an effort. `draws` is the number for each chain, if the settings name none."""
    resolution, lengths = EFFORTS[min(effort, len(EFFORTS) - 1)]
    chains, draws = settings.chains, settings.draws or draws or _ceil(DRAWS, settings.chains)
    if settings.model.calibrated:
        return Plan("auto", SMALL, chains, draws, chains, draws, effort), Lengths(0, 0, 0)
    if settings.dense:
        thin = (1 if settings.draws else DENSE_THIN) * 2**effort
        return Plan(settings.sampler, SMALL, chains, draws, chains, draws), Lengths(settings.warmup_sweeps, thin, 0)
    walkers = WALKERS * _ceil(chains, WALKERS)
    kept, longer = _ceil(chains * draws, walkers), 2 ** max(effort + 1 - len(EFFORTS), 0)
    thin = longer * lengths.thin
    asked = _ceil(chains * (settings.warmup or 0), walkers)  # a chain's walkers share its warm-up, as they do its draws
    warmup = max(longer * lengths.warmup, int(WARMUP_SHARE * kept * thin), asked)
    return Plan(settings.sampler, resolution, walkers, kept, chains, draws), Lengths(warmup, thin, lengths.steps)


def may_lengthen(settings: Settings) -> bool:
    """Whether more thinning could make a run converge. It cannot if the user has asked for few draws."""
    return settings.draws is None or settings.chains * settings.draws >= 2 * SMALLEST_ESS


def next_effort(settings: Settings, effort: int, problems: int, largest_norm: float) -> int | None:
    """The least effort that could mend a fit's problems, if there is one. `largest_norm` is the end of its grid."""
    resolution, lengths = EFFORTS[effort]
    is_noise = problems & Problem.ROUGH_LINK and resolution != SMALL and largest_norm > NOISY_NORM
    if settings.dense or is_noise or settings.model.calibrated:  # the host mends the default model's few failures
        return None
    later = list(enumerate(EFFORTS))[effort + 1 :]
    if problems & OF_RESOLUTION:
        return next((number for number, (other, _) in later if other != resolution), None)
    if problems & Problem.MIXING and may_lengthen(settings):
        return next((number for number, (_, other) in later if other != lengths), None)
    return None
