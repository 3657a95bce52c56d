"""Where a sweep's time goes on Example 1, against the time that its arithmetic alone would take.

A sweep's cost is fitted as a constant, plus a cost for each leapfrog step, plus one for each move of the norm and
gamma. The floor is the count of floating-point operations over the rate of a large matrix product on one thread.
"""

import time

import jax
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import common
from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.split_hmc.chains import Chains
from bqsim_jax.samplers.split_hmc.whitening import whiten

N, TIMINGS = 200, 50
# Step sizes and moves of the hyperparameters. They are timed by turns, so that a change of load falls on all alike.
VARIANTS = (0.4, 1), (0.1, 1), (0.4, 5)


def _flop_rate() -> float:
    matrix, times = np.random.default_rng(0).random((512, 512)), []
    with threadpool_limits(1):
        for _ in range(TIMINGS):
            began = time.perf_counter()
            matrix @ matrix
            times.append(time.perf_counter() - began)
    return 2 * len(matrix) ** 3 / min(times)


def main(quick: bool) -> None:
    task, model, sweeps = common.task("example1", N, 0.5, 0), resolve("paper"), 50 if quick else 1000
    settings = Settings(model, chains=1)
    chains = Chains(approximate(task.posterior(model), settings.largest_basis), settings, [np.random.default_rng(0)])

    def timed(step: float, repeats: int) -> tuple[float, ...]:
        chains.setup = chains.setup._replace(repeats=np.int32(repeats))
        chains.states = [state._replace(log_step=np.log([step])) for state in chains.states]
        began = time.perf_counter()
        trace = run_jobs([chains.advance(sweeps)])[0]
        return (time.perf_counter() - began) / sweeps, chains.read(trace)[1]["n_steps"].mean(), repeats, 1

    rounds = np.array([[timed(*variant) for variant in VARIANTS] for _ in range(TIMINGS)])
    seconds, counts = rounds[..., 0].min(axis=0), rounds[..., 1:].mean(axis=0)

    p, m = task.x.shape[1], chains.fit.posterior.index.basis.size
    with jax.enable_x64(True):
        seen = int(jax.jit(whiten)(chains.setup, chains.states[0])[1])
    one_pass, width = 2 * N * (p + m), p + m
    whitening = 8 * m**2 + 6 * (p + seen) * width**2
    flops = np.array([2 * one_pass + 2 * N * seen + 8 * width**2, one_pass + whitening, one_pass])
    parts = ["a leapfrog step", "a move of the norm and gamma", "the rest: acceptance, sigma, lam, noise, the host"]
    table = {"part": parts, "per_sweep": counts[0], "microseconds": 1e6 * np.linalg.solve(counts, seconds)}
    common.report("anatomy", pd.DataFrame(table | {"floor_microseconds": 1e6 * flops / _flop_rate()}), not quick)
