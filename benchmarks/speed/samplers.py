"""Effective draws per second of each sampler, on one chain of the paper's posterior.

Time is warm-up plus 5,000 kept draws, without compilation. The slow samplers keep fewer, and their sampling time and
ESS are scaled up, so that warm-up weighs on all alike. The tuned sampler is run as `bq.infer` runs it (`infer`) and as
`bq.fit` does (`auto`), and is also charged for its search, its adaptation and its diagnostics; the others get their
start for nothing. Each sampler has a process of its own, for its peak memory.
"""

import time
from collections import defaultdict
from typing import Any

import jax
import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common
from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.fitting import pure
from bqsim_jax.fitting.padding import dataset_of
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.mapping import call_on_cpu
from bqsim_jax.runtime.pools import one_blas_thread
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.runtime.settings import pure_settings
from bqsim_jax.samplers import diagnostics, modes
from bqsim_jax.samplers.gibbs.chains import DenseChains
from bqsim_jax.samplers.plans import Lengths, Plan, next_effort, plan_for
from bqsim_jax.samplers.settings import Settings

PAPER = resolve("paper")
# Problem, n, tau, and whether NUTS runs on it.
PROBLEMS = [
    ("example1", 200, 0.5, True),
    ("example1", 200, 0.9, False),
    ("example1", 200, 0.99, False),
    ("example3", 200, 0.5, True),
    ("example5_sparse", 100, 0.5, True),
    ("cyclones", 422, 0.75, True),
]
SEEDS, KEPT = 3, 5000
# Warm-up, and the draws that are really made. NUTS needs 1,000 iterations to learn a dense mass matrix.
LENGTHS = {
    "infer": (0, KEPT),
    "auto": (500, KEPT),
    "collapsed": (500, 4000),
    "numpyro": (1000, 1000),
    "blackjax": (1000, 1000),
}
CYCLONE_SHARE = 3  # the dense sampler's run on the cyclones is this many times shorter
Draws = tuple[np.ndarray, np.ndarray, np.ndarray]  # beta, gamma, sigma
Timed = tuple[Draws, float, float]  # with the seconds of warm-up and of sampling


def _auto(task: Task, warmup: int, draws: int) -> Timed:
    """It makes all its draws, so its time need not be split."""
    began = time.perf_counter()
    values = sample([task], Settings(PAPER, chains=1, warmup=warmup, draws=draws))[0].values
    return (values["beta"][0], values["gamma"][0], values["sigma"][0]), 0.0, time.perf_counter() - began


def _fit_purely(lengths: Lengths, inputs: tuple, plan: Plan) -> tuple:
    with pure_settings():
        sampled, *_, largest_norm = pure.fit(jax.random.key(inputs[0]), inputs[1], PAPER, plan, lengths)
    draws = [sampled.values[name][0] for name in ("beta", "gamma", "sigma")]
    return draws, sampled.problems, largest_norm


def _infer(task: Task, warmup: int, draws: int) -> Timed:
    """What `bq.infer` runs, on one core. It is charged for every effort that a study would try."""
    settings, data = Settings(PAPER, chains=1, draws=draws), dataset_of(task)
    inputs = np.uint32(task.seed[0]), jax.tree.map(np.float32, data)
    began, effort = time.perf_counter(), 0
    with one_blas_thread(of_jax=True):
        while effort is not None:
            plan, lengths = plan_for(settings, effort)
            found = call_on_cpu(Program(_fit_purely, (plan,)), Lengths(*np.int32(lengths)), inputs, False)
            effort = next_effort(settings, effort, int(found[1]), float(found[2]))
    return tuple(np.float64(part) for part in found[0]), 0.0, time.perf_counter() - began


def _collapsed(task: Task, warmup: int, draws: int) -> Timed:
    chains = DenseChains(approximate(task.posterior(PAPER), 48), True, task.streams(1))
    began = time.perf_counter()
    run_jobs([chains.warm_up(warmup)])
    warm = time.perf_counter()
    trace = run_jobs([chains.advance(draws)])[0]
    seconds, values = time.perf_counter() - warm, chains.read(trace)[0]
    return (values["beta"][0], values["gamma"][0], values["sigma"][0]), warm - began, seconds


def _figures(draws: Draws, warmup_seconds: float, sampling_seconds: float) -> dict[str, float]:
    beta, gamma, sigma = draws
    norm = np.linalg.norm(beta, axis=1)
    index = beta / norm[:, None]
    index *= modes.signs(index, modes.principal_axis(index))[:, None]
    per_draw = diagnostics.ess(np.c_[index, norm, gamma, sigma][None]) / len(beta)
    seconds = warmup_seconds + sampling_seconds * KEPT / len(beta)
    return {
        "index_ess_per_s": KEPT * per_draw[:-3].min() / seconds,
        "other_ess_per_s": KEPT * per_draw[-3:].min() / seconds,
        "other_ess_per_draw": per_draw[-3:].min(),
        "seconds": seconds,
    }


def _measure(sampler: str, problems: list[tuple], seeds: int, shorter: int) -> list[dict[str, Any]]:
    compiling: dict[str, float] = defaultdict(float)

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling["seconds"] += seconds

    jax.monitoring.register_event_duration_secs_listener(listen)

    def run(task: Task, lengths: tuple[int, int], dense_mass: bool) -> dict[str, float]:
        if sampler in ("numpyro", "blackjax"):
            from benchmarks.rivals import nuts

            result = nuts(sampler, task.x, task.y, task.tau, None, dense_mass, task.seed[0], *lengths)
            return _figures((result.beta, result.gamma, result.sigma), result.warmup_seconds, result.sampling_seconds)
        if sampler == "collapsed":
            _collapsed(task, 100, 100)  # compiles
            return _figures(*_collapsed(task, *lengths))
        ours = _infer if sampler == "infer" else _auto
        before, result = compiling["seconds"], ours(task, *lengths)
        return _figures(*(result if compiling["seconds"] == before else ours(task, *lengths)))

    rows = []
    for problem, n, tau, with_nuts in problems:
        is_nuts = sampler in ("numpyro", "blackjax")
        if is_nuts and not with_nuts:
            continue
        divisor = shorter * (CYCLONE_SHARE if (sampler, problem) == ("collapsed", "cyclones") else 1)
        lengths, before = (LENGTHS[sampler][0] // divisor, LENGTHS[sampler][1] // divisor), compiling["seconds"]
        # NUTS tries both mass matrices on the first seed, and keeps the better.
        first = {dense: run(common.task(problem, n, tau, 0), lengths, dense) for dense in {False, is_nuts}}
        dense = max(first, key=lambda dense: first[dense]["index_ess_per_s"])
        compile_seconds = (compiling["seconds"] - before) / len(first)
        runs = [first[dense]] + [run(common.task(problem, n, tau, seed), lengths, dense) for seed in range(1, seeds)]
        name = f"{sampler} NUTS, {'dense' if dense else 'diagonal'}" if is_nuts else sampler
        row = {"problem": problem, "n": n, "tau": tau, "sampler": name} | pd.DataFrame(runs).median().to_dict()
        rows.append(row | {"compile_seconds": compile_seconds, "peak_megabytes": common.peak_megabytes()})
        print(rows[-1], flush=True)
    return rows


def problems(quick: bool) -> list[tuple]:
    """Those whose data are at hand."""
    if quick:
        return PROBLEMS[:1]
    try:
        bq.datasets.load_cyclones()
    except bq.InputError as error:
        print(f"Leaving out the cyclones. {error}")
        return [problem for problem in PROBLEMS if problem[0] != "cyclones"]
    return PROBLEMS


def main(quick: bool) -> None:
    chosen = problems(quick)
    names, effort = (list(LENGTHS)[:3], (1, 10)) if quick else (list(LENGTHS), (SEEDS, 1))
    table = pd.DataFrame([row for name in names for row in common.in_new_process(_measure, name, chosen, *effort)])
    cell = ["problem", "n", "tau"]
    for name in ("infer", "auto"):
        ours = table[table["sampler"] == name].set_index(cell)["index_ess_per_s"].rename("ours")
        table[f"{name}_ratio"] = table.join(ours, on=cell)["ours"] / table["index_ess_per_s"]
    common.report("samplers", table.sort_values(cell, kind="stable"), not quick)
