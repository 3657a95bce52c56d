"""The tuned sampler's chains, as the host sees them between blocks."""

from typing import Any

import numpy as np

from bqsim_jax.approximate import domain
from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.runtime.jobs import Job, Program, Run
from bqsim_jax.samplers import diagnostics
from bqsim_jax.samplers.settings import Settings, starting_directions
from bqsim_jax.samplers.split_hmc import adapt, noise, setup
from bqsim_jax.samplers.split_hmc.cost import EASY_STEPS, Cost
from bqsim_jax.samplers.split_hmc.padding import Padding
from bqsim_jax.samplers.split_hmc.sweep import STATS, block, columns

# A block runs without the host, so it is kept to about a second. Its length is part of the compiled program.
LONG_BLOCK, SHORT_BLOCK, LARGE_N = 50, 10, 50_000
MOST_PADDED_ROWS = 10_000
# Step sizes adapt at the rate GAIN / (GAIN_DELAY + sweeps since the last change).
GAIN, GAIN_DELAY = 4.0, 10.0
# A brief run does not wait for the hyperparameters, so it moves them no more often than at this many steps.
BRIEF_STEPS = 10
# Under this many effective draws a sweep, of the norm or the direction, one Gaussian does not serve its whole range.
SLOW_ESS = 0.1


class Chains:
    """States, random streams and tuning."""

    def __init__(
        self, fit: Approximation, settings: Settings, rngs: list[np.random.Generator], starts: Any = None
    ) -> None:
        self.settings, self.rngs, self.sweeps = settings, rngs, 0
        self.length = LONG_BLOCK if len(fit.posterior.table) <= LARGE_N else SHORT_BLOCK
        self._begin(fit, [(v, None) for v in starting_directions(fit, rngs, starts)])

    def _begin(self, fit: Approximation, places: list[tuple[np.ndarray, np.ndarray | None]]) -> None:
        self.fit, self.setup = fit, setup.tune(setup.pack(fit.posterior, self.settings.dtype), fit)
        pairs = zip(places, self.rngs, strict=True)
        self.states = [setup.first_state(fit, self.setup, *place, rng) for place, rng in pairs]

    def advance(self, sweeps: int, thin: int = 1, adapting: bool = False) -> Job[np.ndarray]:
        """Run at least this many sweeps, and return the trace of that many."""
        from_stream = noise.from_streams(self.fit.posterior)
        # A study has one shape, and on many rows padding would cost more than compiling does.
        padding = Padding(self.setup, not self.settings.brief and len(self.fit.posterior.table) <= MOST_PADDED_ROWS)

        def gains(block: int) -> np.ndarray:
            return adapting * GAIN / (GAIN_DELAY + block * self.length + np.arange(self.length))

        def draw(chain: int, block: int) -> noise.Noise:
            return padding.noise(from_stream(self.rngs[chain], gains(block)))

        blocks, states = -(-sweeps // self.length), list(map(padding.state, self.states))
        states, trace = yield Run(Program(block), padding.setup, states, draw, blocks, self.length, thin)
        self.states = list(map(padding.plain_state, states))
        self.sweeps += blocks * self.length
        if adapting:  # each chain's step is a noisy estimate of the same thing
            log_step = np.mean([state.log_step for state in self.states], axis=0)
            self.states = [state._replace(log_step=log_step) for state in self.states]
        return padding.plain_trace(trace[:, : sweeps // thin])

    def _split(self, trace: np.ndarray) -> Named:
        return columns(self.fit.posterior).split(trace)

    def effort(self, steps: float) -> float:
        """Roughly what a sweep of this many leapfrog steps costs, relative to one of an easy posterior."""
        posterior, gaussians = self.fit
        n, width = len(posterior.table), len(gaussians[0].mean)
        easy = Cost(n, posterior.table.shape[1] + domain.SIZES[0])
        cost = Cost(n, width).sweep(steps, self.setup.repeats + (len(gaussians) > 1))
        rows = np.sqrt(max(1, n / setup.CHUNK_ROWS))  # large data are allowed more time, not n times more
        return max(1.0, float(rows * cost / easy.sweep(EASY_STEPS, easy.repeats(EASY_STEPS))))

    def refit(self, trace: np.ndarray, thin: int = 1) -> None:
        """Fit the Gaussians to a trace."""
        draws, old = self._split(np.concatenate(trace)), self.setup
        by_chain = self._split(trace)
        turns = adapt.turns(self.fit.posterior, by_chain["coefficients"])
        ess = dict(
            zip(("norm", "direction"), diagnostics.ess(np.dstack([by_chain["hyper"][..., 0], turns])), strict=True)
        )
        slowest = min(ess, key=ess.__getitem__)
        self.fit = adapt.refit(
            self.fit, draws, slowest if ess[slowest] < SLOW_ESS * thin * len(draws["hyper"]) else None
        )
        steps = min(draws["n_steps"].mean(), BRIEF_STEPS if self.settings.brief else np.inf)
        self.setup = setup.tune(old, self.fit, steps)
        self.states = [setup.carry_over(state, old, self.setup) for state in self.states]

    def grow(self, values: Named) -> bool:
        """Move to a larger basis or a longer interval if the draws call for one. Says whether it did."""
        old, fit = self.fit.posterior, domain.enlarged(self.fit, values, self.settings.largest_basis)
        if fit is not None:
            self._begin(fit, [(old.direction(state.latent), state.hyper) for state in self.states])
        return fit is not None

    def read(self, trace: np.ndarray) -> tuple[Named, Named]:
        """A trace as values and statistics, before signs are aligned."""
        draws = self._split(trace)
        values = self.fit.posterior.report(*(draws[name] for name in ("coefficients", "hyper", "scales", "sigma")))
        stats, label = {name: draws[name].astype(kind) for name, kind in STATS.items()}, draws["label"].astype(int)
        step = np.exp([state.log_step[labels] for state, labels in zip(self.states, label, strict=True)])
        return values, stats | {
            "step_size": step,
            "kernel_error": domain.kernel_error(self.fit, values),
            "mode": label,
        }
