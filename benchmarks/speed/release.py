"""This checkout against a release, by turns in one run: the lead of `auto` over `collapsed`, and a default fit.

Each version has a process of its own, and runs its own `samplers` benchmark on the same data sets. The paper's sampler
is the same algorithm in both, and makes so few effective draws that their count is mostly noise. So only its time is
compared. A ratio is a geometric mean over the data sets, given with the standard error of its log.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import common
from benchmarks.speed import samplers

RELEASE, ROOT = "3753bb3", Path(__file__).parents[2]
# The warm-up and draws of a run.
AUTO, COLLAPSED = (500, samplers.KEPT), (50, 150)
# Data sets for each comparison. At an extreme tau one run's ESS is often off by a factor of three.
SEEDS, EXTREME_SEEDS, DENSE_SEEDS = 20, 60, 8
WORKER = """
import json, sys, time, jax, bqsim_jax as bq
from benchmarks import common
from benchmarks.speed import samplers

def measure(kind, problem, lengths):
    task, began = common.task(*problem), time.perf_counter()
    if kind == "fit":
        bq.fit(task.x, task.y, task.tau, progress=False)
        return time.perf_counter() - began
    figures = samplers._figures(*getattr(samplers, "_" + kind)(task, *lengths))
    return figures["index_ess_per_s" if kind == "auto" else "seconds"]

events = []
jax.monitoring.register_event_duration_secs_listener(lambda *event, **_: events.append(event))
for line in sys.stdin:
    events.clear()
    found = measure(*json.loads(line))
    print(measure(*json.loads(line)) if events else found, flush=True)  # again, if anything was compiled
"""


def _ratio(workers: dict[str, subprocess.Popen], kind: str, problem: tuple, seeds: int, lengths: tuple) -> np.ndarray:
    """The mean log of now over the release, and its standard error."""
    logs = np.zeros(seeds)
    for seed in range(seeds):
        for version in sorted(workers, reverse=seed % 2):
            print(json.dumps([kind, (*problem, seed), lengths]), file=workers[version].stdin, flush=True)
            logs[seed] += (1 if version == "now" else -1) * np.log(float(workers[version].stdout.readline()))
    return np.array([logs.mean(), logs.std(ddof=1) / seeds**0.5])


def _compare(workers: dict[str, subprocess.Popen], problem: tuple, quick: bool) -> dict[str, float]:
    seeds = 2 if quick else EXTREME_SEEDS if problem[-1] > 0.95 else SEEDS
    auto = _ratio(workers, "auto", problem, seeds, AUTO)
    dense = _ratio(workers, "collapsed", problem, min(seeds, DENSE_SEEDS), COLLAPSED)
    found = {"auto_ess_per_s": np.exp(auto[0]), "collapsed_seconds": np.exp(dense[0])}
    found |= {"lead": np.exp(auto[0] + dense[0]), "lead_se": np.hypot(auto[1], dense[1])}
    if problem[0] == "example1":
        mean, error = _ratio(workers, "fit", problem, min(seeds, SEEDS), ())
        found |= {"default_fit_seconds": np.exp(mean), "default_fit_se": error}
    return found


def main(quick: bool) -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Leaving out the release, which needs a git clone that holds {RELEASE}.")
        return
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive.stdout))).extractall(folder, filter="data")
        Path(folder, "benchmarks", "__init__.py").touch()  # a namespace package would lose to the checkout's
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = {
            version: stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-W", "ignore", "-c", WORKER],
                    cwd=root,
                    env=os.environ | {"PYTHONPATH": root},
                    **pipes,
                )
            )
            for version, root in (("now", str(ROOT)), ("release", folder))
        }
        rows = []
        for problem, n, tau, _ in samplers.problems(quick):
            rows.append({"problem": problem, "n": n, "tau": tau} | _compare(workers, (problem, n, tau), quick))
            print(rows[-1], flush=True)
    common.report("release", pd.DataFrame(rows), not quick)
