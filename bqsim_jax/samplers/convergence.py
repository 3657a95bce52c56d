"""When chains have run long enough."""

from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime.machine import thread_count
from bqsim_jax.runtime.pools import thread_pool
from bqsim_jax.samplers import diagnostics
from bqsim_jax.samplers.settings import Settings

LARGEST_RHAT = 1.01
SMALLEST_ESS = 400
# A run goes on until it clears those by a margin, so that quantities derived from the watched ones pass too.
RHAT_MARGIN = 0.002
ESS_MARGIN = 1.1
# Modes have trustworthy weights once membership of the heaviest has this many effective draws.
MODE_ESS = 100
# A diverging trajectory is rejected, which does no harm unless it happens often.
DIVERGENT_SHARE = 0.01
LONG_RUN = 10_000  # draws over all chains
LONGEST_ADVISED = 200_000  # draws in each chain
LARGEST_REPORTED_RHAT = 99.0  # files hold no infinity


class Verdict(NamedTuple):
    """The worst diagnostics over the watched quantities."""

    rhat: float
    ess: float
    index_ess: float
    tail_ess: float | None = None  # of the estimates, whose intervals it bears on. A brief run does without

    @property
    def least_ess(self) -> float:
        """In the bulk or the tails."""
        return self.ess if self.tail_ess is None else min(self.ess, self.tail_ess)

    @property
    def converged(self) -> bool:
        """Whether the draws meet the stated standard."""
        return self.rhat <= LARGEST_RHAT and self.least_ess >= SMALLEST_ESS

    def ends(self, settings: Settings) -> bool:
        """Whether a run may stop here."""
        if settings.draws is not None:
            return True
        if settings.brief:
            return self.converged
        return self.rhat <= LARGEST_RHAT - RHAT_MARGIN and self.least_ess >= SMALLEST_ESS * ESS_MARGIN

    def _cure(self, sweeps: int) -> str:
        """The ESS grows with the length of a run, if the chains move at all."""
        needed = sweeps * max(SMALLEST_ESS * ESS_MARGIN / max(self.least_ess, 1), 2)
        if needed > LONGEST_ADVISED:
            return "A longer run is unlikely to mend it. Use fewer indices or predictors, or a tau nearer 0.5."
        return (
            f"Ask for a longer run, with draws={1000 * -int(-needed // 1000)} and more warmup, and look at the traces."
        )

    def record(self, stats: Named, sweeps: int, thin: float, basis_suffices: bool) -> tuple[dict[str, Any], list]:
        """The `info` and the `notes` of a run whose chains each made this many sweeps."""
        info = self._asdict() | {"rhat": min(self.rhat, LARGEST_REPORTED_RHAT), "converged": self.converged}
        info |= {
            "sweeps": sweeps,
            "warmup": sweeps - round(thin * stats["mode"].shape[1]),
            "basis_suffices": basis_suffices,
        }
        heaviest = stats["mode"] == 0
        info["modes_mixed"] = bool(heaviest.all() or diagnostics.ess(1.0 * heaviest[..., None])[0] >= MODE_ESS)
        notes = []
        if not self.converged:
            message = (
                f"The chains have not converged: R-hat is {info['rhat']:.3f} (at most {LARGEST_RHAT} is wanted) and "
                f"the smallest ESS is {self.least_ess:.0f} (at least {SMALLEST_ESS}). Do not rely on this answer. "
                f"{self._cure(sweeps)}"
            )
            notes.append(("not_converged", message))
        if "diverging" in stats:
            info["divergences"] = int(stats["diverging"].sum())
            if stats["diverging"].mean() > DIVERGENT_SHARE:
                message = (
                    f"{info['divergences']:,} of {heaviest.size:,} trajectories diverged, so the chains may miss a "
                    "part of the posterior. Ask for more warmup, and transform predictors with far outliers."
                )
                notes.append(("divergences", message))
        return info, notes


def _diagnose(watched: np.ndarray) -> np.ndarray:
    """ESS and R-hat of each quantity. Long runs use every core, as NumPy releases the interpreter on large arrays."""
    if watched[..., 0].size < LONG_RUN:
        return np.array(diagnostics.ess_and_rhat(watched))
    with thread_pool(thread_count()) as pool:
        return np.hstack(list(pool.map(diagnostics.ess_and_rhat, np.split(watched, watched.shape[-1], axis=-1))))


def of_estimates(estimates: np.ndarray, others: list[np.ndarray], index_size: int, brief: bool) -> Verdict:
    """Of draws as (chain, draw, quantity), of which the first are the index. The others' tails do not matter."""
    watched = np.dstack([estimates, *others])
    if not np.isfinite(watched).all():
        return Verdict(np.inf, 0.0, 0.0)
    ess, rhat = _diagnose(watched)
    tail = None if brief else float(diagnostics.tail_ess(estimates).min())
    return Verdict(float(rhat.max()), float(ess.min()), float(ess[:index_size].min()), tail)


def judge(posterior: Posterior, values: Named, brief: bool = False) -> Verdict:
    """Diagnose the unit index, the link at the middle of its interval, the linear terms, and what lies behind them."""
    index = values["beta"] / np.linalg.norm(values["beta"], axis=-1, keepdims=True)
    middle = values["link"] @ chebyshev.basis(np.zeros(()), values["link"].shape[-1])
    estimates = [index, middle, values["theta"]]
    others = [values[name] for name in (("sigma",) if brief else ("norm", "gamma", "lam", "sigma"))]
    return of_estimates(np.dstack(estimates), others, len(posterior.index.inputs), brief)
