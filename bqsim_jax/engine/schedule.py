"""How long chains run, and when they have run long enough."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from bqsim_jax.engine import diagnostics
from bqsim_jax.engine.task import Settings, Task
from bqsim_jax.engine.threads import thread_count

LARGEST_RHAT = 1.01
SMALLEST_ESS = 400
# A run goes on until it clears those by a margin, so that quantities derived from the watched ones pass too.
RHAT_MARGIN = 0.002
ESS_MARGIN = 1.1
# Draws kept over all chains when the user names no number. Past LARGE_N sweeps are dear and mix well, so fewer are.
KEPT, FEWER_KEPT, LARGE_N = 2000, 1000, 20_000
FEWEST_KEPT = 250
LONG_RUN = 10_000  # draws over all chains
WARMUP = {"auto": 200, "collapsed": 2000, "uncollapsed": 2000}


class Verdict(NamedTuple):
    """The worst diagnostics over the watched quantities."""

    rhat: float
    ess: float
    index_ess: float

    @property
    def converged(self) -> bool:
        """Whether the draws meet the stated standard."""
        return self.rhat <= LARGEST_RHAT and self.ess >= SMALLEST_ESS

    def ends(self, settings: Settings) -> bool:
        """Whether a run may stop here."""
        if settings.draws is not None:
            return True
        if settings.brief:
            return self.converged
        return self.rhat <= LARGEST_RHAT - RHAT_MARGIN and self.ess >= SMALLEST_ESS * ESS_MARGIN


def _diagnose(watched: np.ndarray) -> np.ndarray:
    """ESS and R-hat of each quantity. Long runs use every core, as NumPy releases the interpreter on large arrays."""
    if watched[..., 0].size < LONG_RUN:
        return np.array(diagnostics.ess_and_rhat(watched))
    with ThreadPoolExecutor(thread_count()) as pool:
        return np.hstack(list(pool.map(diagnostics.ess_and_rhat, np.split(watched, watched.shape[-1], axis=-1))))


def judge(values: dict[str, np.ndarray], brief: bool = False) -> Verdict:
    """Diagnose sign-aligned values: the unit index, the scales, the linear terms and the link's level."""
    beta = values["beta"]
    scalars = [values[name] for name in (("sigma",) if brief else ("sigma", "spread", "gamma", "lam"))]
    level = values["link"][..., ::4].sum(axis=-1) - values["link"][..., 2::4].sum(axis=-1)
    index = beta / np.linalg.norm(beta, axis=-1, keepdims=True)
    watched = np.concatenate([index, np.log(np.stack(scalars, axis=-1)), level[..., None], values["theta"]], axis=-1)
    if not np.isfinite(watched).all():
        return Verdict(np.inf, 0.0, 0.0)
    ess, rhat = _diagnose(watched)
    return Verdict(float(rhat.max()), float(ess.min()), float(ess[: beta.shape[-1]].min()))


def kept_draws(settings: Settings, n: int) -> int:
    """Draws kept of each chain. A run that has to go on thins, so this is the same at every tau."""
    if settings.draws is not None:
        return settings.draws
    total = FEWER_KEPT if settings.brief or n > LARGE_N else KEPT
    return max(FEWEST_KEPT, 50 * -(-total // (50 * settings.chains)))


def warmup_sweeps(settings: Settings) -> int:
    """Sweeps of warm-up before the first draw."""
    return WARMUP[settings.sampler] if settings.warmup is None else settings.warmup


def streams(task: Task, count: int) -> list[np.random.Generator]:
    """Independent random streams that depend on the task's seed and tau alone."""
    entropy = [len(task.seed), *task.seed, int(np.float64(task.tau).view(np.uint64))]
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(count)]


def lengthen(kept: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Join a trace to one as long that follows it, and keep every second draw."""
    return np.concatenate([kept, more], axis=1)[:, 1::2]
