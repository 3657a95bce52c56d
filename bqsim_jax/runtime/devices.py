"""The accelerator runner: jobs go in step, and whatever many of them ask for at once is one call on the devices.

Each job is a coroutine, which pauses at a stage or a run. What few of them ask for would leave a device idle and cost
a compilation, so it stays on the host: a stage in NumPy, and a run on threads while the devices work.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from greenlet import getcurrent, greenlet

from bqsim_jax.runtime import cache, machine
from bqsim_jax.runtime.jobs import Advanced, Job, Result, Run
from bqsim_jax.runtime.lanes import Lanes, kind
from bqsim_jax.runtime.progress import Progress
from bqsim_jax.runtime.stages import Call, answered_by
from bqsim_jax.runtime.threads import Cores

# A stage is compiled for this many tasks on each device, and only once this many have called it together.
STAGE_WIDTH = 64
# Runs go to the devices if they are this many, or this share of all the jobs.
ENOUGH_RUNS, ENOUGH_SHARE = 32, 0.25
# Runs are padded to the number of jobs, or to a width this many times smaller, so that a program has few shapes.
NARROWING = 8


def _width(runs: int, jobs: int) -> int:
    grain = 1 << max(jobs.bit_length() - 4, 0)  # at most an eighth is padding, and like batches share a program
    width = jobs + -jobs % grain
    while width >= NARROWING * runs:
        width //= NARROWING
    return width


def _drive(job: Job[Result], runner: greenlet, results: dict[int, Result], place: int) -> None:
    outcome: Any = None
    with answered_by(runner.switch):
        while True:
            try:
                run = job.send(outcome)
            except StopIteration as end:
                results[place] = end.value
                return
            outcome = runner.switch(run)


class _Batch:
    """Paused jobs, grouped by what they wait for."""

    def __init__(self, jobs: int, progress: Progress, devices: list[Any]) -> None:
        self.jobs, self.progress, self.lanes = jobs, progress, Lanes(devices)
        self.calls: dict[Hashable, dict[greenlet, Call]] = defaultdict(dict)
        self.runs: dict[Hashable, dict[greenlet, Run]] = defaultdict(dict)
        self.compiled: set[Hashable] = set()
        self.fewest = min(ENOUGH_RUNS, int(ENOUGH_SHARE * jobs)) if machine.may_use_host() else 0

    def resume(self, job: greenlet, *answer: Any) -> None:
        asked = job.switch(*answer)
        if job.dead:
            self.progress.finish_task()
        elif isinstance(asked, Call):
            self.calls[kind(*asked)][job] = asked
        else:
            self.progress.plan(len(asked.states) * asked.blocks * asked.length)
            run = asked.wide or asked
            self.runs[run.length, run.at_once, kind(run.program, run.shared, run.states)][job] = asked

    def answer_stage(self) -> None:
        """The smallest group goes first, so that jobs which took a detour catch up with the rest."""
        key = min(self.calls, key=lambda key: len(self.calls[key]))
        jobs, calls = (list(part) for part in zip(*self.calls.pop(key).items(), strict=True))
        enough = len(calls) >= (STAGE_WIDTH // 4 if key in self.compiled else STAGE_WIDTH)
        if wide := enough and cache.of_known_code(key):  # a user's own loss, term or prior may need NumPy
            self.compiled.add(key)
        width = STAGE_WIDTH * len(self.lanes.devices)
        for some in (slice(first, first + width) for first in range(0, len(calls), width)):
            answers = self.lanes.answer(calls[some], width) if wide else [None] * len(calls[some])
            for job, answer in zip(jobs[some], answers, strict=True):
                self.resume(job, answer)

    def advance_runs(self, cores: Cores) -> None:
        """Advance every run. The few longest of a group go to the host, or the other lanes would wait for them."""
        groups, self.runs = list(self.runs.values()), defaultdict(dict)
        on_host, outcomes = {}, dict[greenlet, Advanced]()
        for group in groups:
            lengths = sorted((run.blocks for run in group.values()), reverse=True)
            longest = lengths[self.fewest] if len(lengths) > self.fewest else 0
            for job in [job for job, run in group.items() if run.wide and run.blocks > longest]:
                on_host[job] = cores.start(group.pop(job))
        for group in filter(None, groups):
            runs = [run.wide or run for run in group.values()]
            width = _width(len(runs), self.jobs)
            outcomes |= zip(group, self.lanes.advance(runs, width, self.progress), strict=True)
        outcomes |= {job: cores.outcome(chains, draw=True) for job, chains in on_host.items()}
        for job, outcome in outcomes.items():
            self.resume(job, outcome)


def run_jobs(jobs: Sequence[Job[Result]], progress: Progress, devices: list[Any]) -> list[Result]:
    """Run the jobs to their ends."""
    results: dict[int, Result] = {}
    batch = _Batch(len(jobs), progress, devices)
    coroutines = [greenlet(partial(_drive, job, getcurrent(), results, place)) for place, job in enumerate(jobs)]
    try:
        with closing(Cores(machine.thread_count(), progress)) as cores:
            for each in coroutines:
                batch.resume(each)
            while batch.calls or batch.runs:
                batch.answer_stage() if batch.calls else batch.advance_runs(cores)
                progress.draw()
    finally:
        for each in filter(None, coroutines):  # those that an error has left paused
            each.throw()
    return [results[place] for place in range(len(jobs))]
