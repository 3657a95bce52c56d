"""The chains of the paper's samplers for one task: the programs that move them, and the host's view of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bqsim_jax.engine.request import Job, Program, Run
from bqsim_jax.engine.tuned_chains import OVERDISPERSION
from bqsim_jax.model.likelihood import Data
from bqsim_jax.model.spec import Model
from bqsim_jax.sampling import dense
from bqsim_jax.sampling.dense_state import DenseState
from bqsim_jax.tuning import dense_steps
from bqsim_jax.tuning.calibration import Prepared
from bqsim_jax.tuning.layout import unit

# A block runs without the host, so it is kept to about a second: this many sweeps times n^3, or a single sweep.
BLOCK_WORK, LONGEST_BLOCK = 10**10, 50
SCALARS = ("gamma", "sigma", "lam")
STATS = ("acceptance_rate", "hyper_acceptance_rate", "link_acceptance_rate", "step_size", "hyper_step_size")


class Chain(NamedTuple):
    """A state with its step sizes' adaptation."""

    state: DenseState
    tuning: Any


def start(data: Data, beta: Array, noise: Array, model: Model) -> tuple[Chain, Array]:
    """The program that turns a starting beta into a chain. Its trace is a placeholder."""
    return Chain(dense.init(data, beta, model), dense_steps.init(beta, len(data.y))), noise


def block(data: Data, chain: Chain, noise: tuple[Array, Array], model: Model, collapsed: bool) -> tuple[Chain, Array]:
    """One sweep for each key and adapting flag. A row of the trace holds SCALARS, STATS, beta, theta and eta."""

    def step(chain: Chain, row: tuple[Array, Array]) -> tuple[Chain, Array]:
        key, adapting = jax.random.wrap_key_data(row[0], impl="threefry2x32"), row[1]
        steps = dense_steps.steps(chain.tuning, adapting)
        state, info = dense.sweep(key, chain.state, steps, data, model, collapsed)
        record = [state.gamma, state.sigma, state.lam, *info, steps, state.beta, state.theta, state.eta]
        return Chain(state, dense_steps.update(chain.tuning, info.walks, adapting)), jnp.hstack(record)

    return jax.lax.scan(step, chain, noise)


class DenseChains:
    """States and random streams."""

    def __init__(self, prepared: Prepared, collapsed: bool, rngs: list[np.random.Generator]) -> None:
        problem = prepared.problem
        self.prepared, self.rngs = prepared, rngs
        self.data = Data(problem.x, problem.y, problem.z, problem.weight, problem.band, np.float64(problem.tau))  # type: ignore[arg-type]
        self.program = Program(block, (problem.model, collapsed))
        self.length = int(np.clip(BLOCK_WORK // len(problem.y) ** 3, 1, LONGEST_BLOCK))
        self.states: list[Chain] = []
        self.sweeps = 0
        # The peak from which each chain starts.
        self.labels = np.arange(len(rngs)) % len(prepared.survey.peaks)

    def warm_up(self, sweeps: int, starts: np.ndarray | None) -> Job[None]:
        """Start near the survey's peaks, or along given directions, and tune the steps."""
        problem, betas = self.prepared.problem, []
        for chain, rng in enumerate(self.rngs):
            peak = self.prepared.survey.peaks[self.labels[chain]]
            near = peak.directions(problem.gram, OVERDISPERSION * rng.standard_normal(len(problem.gram)))
            betas.append(np.exp(peak.hyper_mean[0]) * unit(near if starts is None else starts[chain], problem.gram))
        program = Program(start, (problem.model,))
        self.states, _ = yield Run(program, self.data, betas, lambda chain, block: np.zeros((1, 1)), 1, 1)
        if sweeps:
            yield from self.advance(sweeps, thin=sweeps, adapting=True)

    def advance(self, sweeps: int, thin: int = 1, adapting: bool = False) -> Job[np.ndarray]:
        """Run at least this many sweeps, and return the trace of that many."""

        def noise(chain: int, block: int) -> tuple[np.ndarray, np.ndarray]:
            return self.rngs[chain].integers(2**32, size=(self.length, 2), dtype=np.uint32), np.full(
                self.length, adapting
            )

        blocks = -(-sweeps // self.length)
        self.states, trace = yield Run(self.program, self.data, self.states, noise, blocks, self.length, thin)
        self.sweeps += blocks * self.length
        return trace[:, : sweeps // thin]

    def read(self, trace: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
        """A trace as values, statistics and eta."""
        cuts = np.cumsum([len(SCALARS), len(STATS), self.data.x.shape[1], self.data.z.shape[1]])
        scalars, stats, beta, theta, eta = np.split(trace, cuts, axis=-1)
        values = dict(zip(SCALARS, np.moveaxis(scalars, -1, 0).copy(), strict=True))
        values |= {"beta": beta.copy(), "theta": theta.copy()}
        return values, dict(zip(STATS, np.moveaxis(stats, -1, 0).copy(), strict=True)), eta
