"""QSIM as a job for the runners."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.multistart import sample_of
from bqsim_jax.approximate.search import search
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime.jobs import Job, Program, Run
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.studies.baseline.alternate import Guess, Problem, one_round
from bqsim_jax.studies.baseline.bandwidth import quantile_bandwidth

# Leaves several anchors within each bandwidth.
ANCHORS = 32
# A round that moves the index by less than this share of its sd ends the iteration: far below its sampling error.
SETTLED = 2e-3
# Whole steps can hop between two vertices for ever, so the steps after these shrink.
WHOLE_STEPS, MOST_ROUNDS = 4, 25
# Arrays with an entry for each pair of anchor and row that the solver holds at once, beside the design's 2p.
PAIR_ARRAYS = 16

ROUND = Program(one_round)


class Estimate(NamedTuple):
    """QSIM's answer on the standardised scale."""

    direction: np.ndarray  # x @ direction has sd 1
    knots: np.ndarray
    lines: np.ndarray
    bandwidth: float
    converged: bool

    def quantile(self, x: np.ndarray) -> np.ndarray:
        """The link at standardised rows: straight between the knots, and along the end slopes beyond them."""
        u = x @ self.direction
        beyond = u - np.clip(u, self.knots[0], self.knots[-1])
        slope = np.where(beyond < 0, self.lines[0, 1], self.lines[-1, 1])
        return np.interp(u, self.knots, self.lines[:, 0]) + slope * beyond


def qsim_bytes(n: int, p: int) -> int:
    """The memory that one data set takes while it is being solved."""
    return 8 * ANCHORS * n * (PAIR_ARRAYS + 2 * p)


def _start(task: Task) -> np.ndarray:
    """The best direction of the search that starts the Bayesian chains, so that neither method has an advantage."""
    if task.starts is not None:
        return task.starts[0]
    return search(sample_of(task.posterior(resolve("paper"))), count=1).directions[0]


def _job(task: Task) -> Job[Estimate]:
    """Alternate the two steps until the index settles."""
    x, anchors, start = task.x, min(ANCHORS, len(task.y)), _start(task)
    direction = start / np.std(x @ start)
    bandwidth = quantile_bandwidth(x @ direction, task.y, task.tau)
    problem = Problem(x, task.y, np.array(task.tau), np.array(bandwidth))
    guess = Guess(direction, np.zeros(anchors), np.zeros((anchors, 2)))
    for done in range(MOST_ROUNDS):
        (guess,), trace = yield Run(ROUND, problem, [guess._replace(direction=direction)], lambda *_: None, 1, 1)
        moved = trace[0, 0]
        if not np.isfinite(moved).all():
            raise FloatingPointError("QSIM's solver gave values that are not finite")
        spread = np.std(x @ moved)
        step = (moved / spread - direction) / max(1, done + 2 - WHOLE_STEPS) if spread > 0 else 0 * moved
        if settled := np.std(x @ step) <= SETTLED:
            break
        direction = (direction + step) / np.std(x @ (direction + step))
    direction, knots, lines = map(np.asarray, guess)
    return Estimate(direction, knots, lines, bandwidth, bool(settled))


def run_qsim(tasks: Sequence[Task]) -> list[Estimate]:
    """QSIM's estimate for each task. It uses x, y, tau and perhaps a start, and nothing random."""
    return run_jobs([_job(task) for task in tasks])
