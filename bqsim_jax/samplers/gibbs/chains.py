"""The chains of the paper's samplers: the programs that move them, and the host's view of them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Blocks, Named
from bqsim_jax.runtime.jobs import Job, Program, Run
from bqsim_jax.samplers.gibbs import adapt
from bqsim_jax.samplers.gibbs.state import DenseState
from bqsim_jax.samplers.gibbs.sweep import init, sweep
from bqsim_jax.samplers.settings import starting_directions

# A block runs without the host, so it is kept to about a second: this many sweeps times n^3, or a single sweep.
BLOCK_WORK, LONGEST_BLOCK = 10**10, 50
STATS = ("acceptance_rate", "hyper_acceptance_rate", "link_acceptance_rate", "step_size", "hyper_step_size")


class Chain(NamedTuple):
    """A state with its step sizes' adaptation."""

    state: DenseState
    tuning: Any


def columns(posterior: Posterior) -> Blocks:
    """What a row of the trace holds."""
    (n, p), q = posterior.x.shape, posterior.z.shape[1]
    return Blocks(dict.fromkeys([*STATS, "gamma", "sigma", "lam"]) | {"beta": p, "theta": q, "eta": n})


def first_chain(posterior: Posterior, beta: Array) -> Chain:
    """A chain that starts at this beta."""
    return Chain(init(posterior, beta), adapt.init(beta, len(posterior.table)))


def start(posterior: Posterior, beta: Array, noise: Array) -> tuple[Chain, Array]:
    """The program that turns a starting beta into a chain. Its trace is a placeholder."""
    return first_chain(posterior, beta), noise


def advance(posterior: Posterior, key: Array, chain: Chain, adapting: Array, collapsed: bool) -> tuple[Chain, Array]:
    """One sweep, from which the step sizes may learn; and its row of the trace."""
    steps = adapt.steps(chain.tuning, adapting)
    state, info = sweep(key, chain.state, steps, posterior, collapsed)
    kept = state._asdict() | dict(zip(STATS, [*info.walks, info.link, *steps], strict=True))
    return Chain(state, adapt.update(chain.tuning, info.walks, adapting)), columns(posterior).join(kept)


def block(posterior: Posterior, chain: Chain, noise: tuple[Array, Array], collapsed: bool) -> tuple[Chain, Array]:
    """One sweep for each key and adapting flag."""

    def step(chain: Chain, row: tuple[Array, Array]) -> tuple[Chain, Array]:
        return advance(posterior, jax.random.wrap_key_data(row[0], impl="threefry2x32"), chain, row[1], collapsed)

    return jax.lax.scan(step, chain, noise)


class DenseChains:
    """States and random streams."""

    def __init__(
        self, fit: Approximation, collapsed: bool, rngs: list[np.random.Generator], starts: Any = None
    ) -> None:
        self.posterior, self.rngs, self.sweeps = fit.posterior.with_index(basis=None), rngs, 0
        self.program = Program(block, (collapsed,))
        self.length = int(np.clip(BLOCK_WORK // len(self.posterior.table) ** 3, 1, LONGEST_BLOCK))
        norms = [np.exp(fit.posterior.named(hyper=each.hyper_mean)["log_norm"]) for each in fit.gaussians]
        self.states: list[Any] = [
            norms[k % len(norms)] * v for k, v in enumerate(starting_directions(fit, rngs, starts))
        ]

    def warm_up(self, sweeps: int) -> Job[None]:
        """Turn each starting beta into a chain, and tune the steps."""
        self.states, _ = yield Run(Program(start), self.posterior, self.states, lambda *_: np.zeros((1, 1)), 1, 1)
        if sweeps:
            yield from self.advance(sweeps, thin=sweeps, adapting=True)

    def advance(self, sweeps: int, thin: int = 1, adapting: bool = False) -> Job[np.ndarray]:
        """Run at least this many sweeps, and return the trace of that many."""

        def noise(chain: int, block: int) -> tuple[np.ndarray, np.ndarray]:
            keys = self.rngs[chain].integers(2**32, size=(self.length, 2), dtype=np.uint32)
            return keys, np.full(self.length, adapting)

        blocks = -(-sweeps // self.length)
        self.states, trace = yield Run(self.program, self.posterior, self.states, noise, blocks, self.length, thin)
        self.sweeps += blocks * self.length
        return trace[:, : sweeps // thin]

    def read(self, trace: np.ndarray) -> tuple[Named, Named]:
        """A trace as values, eta among them, and statistics."""
        values = {name: part.copy() for name, part in columns(self.posterior).split(trace).items()}
        return values, {name: values.pop(name) for name in STATS}
