"""Check and time the package on a GPU. With none, it runs small on the CPU and keeps nothing.

Each job has a process of its own. They compile side by side, and are then timed one at a time. A job is a generator,
which yields once when it is compiled, and then yields its row of the table.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.stats import zscore

import bqsim_jax as bq
from benchmarks.common import RESULTS, hardware, in_new_process
from bqsim_jax.interop.density import paper_posterior
from bqsim_jax.runtime.machine import accelerators, cpus, thread_count
from bqsim_jax.samplers.gibbs import chains
from bqsim_jax.studies.designs import example1
from bqsim_jax.studies.tables import markdown

Job = Iterator[dict[str, Any] | None]

TABLE = RESULTS / "gpu.csv"
REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
COLUMNS = ["model", "job", "compile_s", "run_s", "converged", "passed", "found", "hardware"]
PARTS = ("reference", "agreement", "infer", "million", "gibbs", "study")
OF_PAPER = ("reference", "gibbs")
ROWS, TAU = 200, 0.5
BATCH = 1000  # replicates in one call
# The reference's own tolerances, in posterior sds. The logs have long tails.
MEAN_SDS, LOG_MEAN_SDS, SD_SHARE = 0.1, 0.2, 0.15
MOST_ERRORS = 4.5  # Monte Carlo errors between two devices' means


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - began


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """`jit(vmap(function))` for the arguments' device, and the time to trace and compile it."""
    return timed(lambda: jax.jit(jax.vmap(function)).lower(*arguments).compile())


def simulated(seeds: range, rows: int = ROWS) -> tuple[Any, ...]:
    """Keys, predictors and responses of Example 1, on the default device."""
    samples = [example1(np.random.default_rng(seed), rows, TAU) for seed in seeds]
    keys = jax.random.split(jax.random.key(seeds.start), len(seeds))
    return jax.device_put((keys, np.array([each.x for each in samples]), np.array([each.y for each in samples])))


def reference(model: str, name: str) -> Job:
    """Eight fits at each of the reference's taus, pooled."""
    frame = pd.read_csv(REFERENCE / f"{name}.csv")
    y, x = frame.pop("y").to_numpy(), zscore(frame.to_numpy(), ddof=1)
    moments = pd.read_csv(REFERENCE / "posterior_moments.csv").query("data == @name")
    taus = np.repeat(moments["tau"].unique(), 8)
    keys = jax.random.split(jax.random.key(0), len(taus))
    fit, compile_s = compiled(lambda key, tau: bq.infer(key, x, y, tau, model=model, draws=1000, effort=1), keys, taus)
    yield None
    fits, run_s = timed(fit, keys, taus)
    curves, hyper = fits.quantile(x[:3]), fits._hyperparameters
    draws = {"sigma": fits.sigma, "log_gamma": np.log(hyper["gamma"]), "log_beta_norm": -np.log(hyper["d"]) / 2}
    draws |= {f"index_std[x{j + 1}]": fits.index[..., j] for j in range(x.shape[1])}
    draws |= {f"quantile[row {row + 1}]": curves[..., row] for row in range(3)}
    pooled = [np.asarray(draws[row.quantity], float)[taus == row.tau] for row in moments.itertuples()]
    gaps = abs([each.mean() for each in pooled] - moments["mean"]) / moments["sd"]
    ratios = [each.std() for each in pooled] / moments["sd"]
    allowed = np.where(moments["quantity"].str.startswith("log"), LOG_MEAN_SDS, MEAN_SDS)
    yield {
        "compile_s": compile_s,
        "run_s": run_s,
        "converged": np.mean(fits.converged),
        "passed": all(gaps < allowed) and all(abs(ratios - 1) < SD_SHARE),
        "found": f"means within {gaps.max():.3f} sd; sds {ratios.min():.2f} to {ratios.max():.2f} of the reference's",
    }


def agreement(model: str, replicates: int) -> Job:
    """The same keys and data on both devices. The times are the CPU's."""
    arguments = simulated(range(replicates))
    on_host = jax.device_put(arguments, cpus()[0])
    fit, _ = compiled(partial(bq.infer, model=model), *arguments)
    fit_on_host, compile_s = compiled(partial(bq.infer, model=model), *on_host)
    yield None
    ours = jax.device_get(fit(*arguments))
    hosts, run_s = jax.device_get(timed(fit_on_host, *on_host))
    both = ours.converged & hosts.converged
    gaps = (abs(ours.index.mean((1, 2)) - hosts.index.mean((1, 2))) / hosts.index.std((1, 2))).max(axis=1)[both]
    errors = gaps / np.sqrt(1 / ours.ess + 1 / hosts.ess)[both]
    yield {
        "compile_s": compile_s,
        "run_s": run_s,
        "converged": hosts.converged.mean(),
        "passed": errors.max() < MOST_ERRORS,
        "found": f"index within {gaps.max():.3f} sd, or {errors.max():.1f} Monte Carlo errors, in {both.sum()} fits",
    }


def infer(model: str, replicates: int, rows: int) -> Job:
    size = min(replicates, BATCH)
    batches = [simulated(range(first, first + size), rows) for first in range(0, replicates, size)]
    fit, compile_s = compiled(partial(bq.infer, model=model), *batches[0])
    yield None

    def fit_briefly(batch: tuple[Any, ...]) -> tuple[Any, ...]:
        fits = fit(*batch)
        return fits.converged, fits.problems, fits.ess, fits.index.mean((1, 2))

    timed(fit_briefly, batches[0])  # the first call loads the kernels
    results, run_s = timed(lambda: list(map(fit_briefly, batches)))
    converged, problems, ess, index = map(np.concatenate, zip(*results, strict=True))
    error = np.sqrt(np.mean((index - example1(np.random.default_rng(0), rows, TAU).index) ** 2))
    flags = np.bitwise_or.reduce(problems)
    found = f"median ESS {np.median(ess):.0f}; RMSE of the index {error:.2g}; flags {flags}"
    yield {"compile_s": compile_s, "run_s": run_s, "converged": converged.mean(), "found": found}


def gibbs(model: str, replicates: int, sweeps: int) -> Job:
    """One chain for each replicate, in float64, adapting its steps."""
    jax.config.update("jax_enable_x64", True)

    def chain(key: Any, x: Any, y: Any) -> Any:
        posterior = paper_posterior((x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std(), TAU, model, None, None)
        noise = jax.random.key_data(jax.random.split(key, sweeps)), np.ones(sweeps, bool)
        first = chains.first_chain(posterior, jax.numpy.full(x.shape[1], 0.3))
        return chains.columns(posterior).split(chains.block(posterior, first, noise, collapsed=True)[1])

    arguments = simulated(range(replicates))
    run, compile_s = compiled(chain, *arguments)
    yield None
    timed(run, *arguments)  # the first call loads the kernels
    draws, run_s = timed(run, *arguments)
    found = f"{replicates * sweeps / run_s:.0f} sweeps a second; acceptance {draws['acceptance_rate'].mean():.2f}"
    yield {"compile_s": compile_s, "run_s": run_s, "passed": np.isfinite(draws["beta"]).all(), "found": found}


def study(model: str, replicates: int) -> Job:
    """The same study twice. The time to compile is what the first takes beyond the second."""
    warnings.simplefilter("ignore", bq.FitWarning)
    run = partial(bq.study, "example1", ROWS, TAU, replicates, model=model, progress=False)
    first, first_s = timed(run)
    yield None
    second, run_s = timed(run)
    table = second.replicates()
    repeats = "the same numbers" if table.equals(first.replicates()) else "other numbers"
    yield {
        "compile_s": first_s - run_s,
        "run_s": run_s,
        "converged": table["converged"].mean(),
        "passed": table["mean"].notna().all(),
        "found": f"RMSE of the index {np.sqrt(np.mean((table['mean'] - table['true']) ** 2)):.2g}; {repeats} twice",
    }


def jobs(part: str, on_gpu: bool) -> dict[str, Callable[[str], Job]]:
    """A part's jobs by name."""
    few, many, rows, sweeps = (100, 10_000, 1_000_000, 200) if on_gpu else (4, 8, 2000, 10)
    return {
        "reference": {f"reference, {name}": partial(reference, name=name) for name in ("sine", "bump")},
        "agreement": {f"infer on the CPU, {few} replicates": partial(agreement, replicates=few)},
        "infer": {f"infer, {count} replicates": partial(infer, replicates=count, rows=ROWS) for count in (few, many)},
        "million": {f"infer, one fit of {rows} rows": partial(infer, replicates=1, rows=rows)},
        "gibbs": {f"collapsed Gibbs, {few} chains of {sweeps} sweeps": partial(gibbs, replicates=few, sweeps=sweeps)},
        "study": {f"study, {10 * few} replicates": partial(study, replicates=10 * few)},
    }[part]


_begun: list[Job] = []  # in a job's own process


def _compile(job: Callable[[str], Job], model: str) -> None:
    _begun.append(job(model))
    next(_begun[0])


def _measure() -> Any:
    return next(_begun[0])


def _machine() -> tuple[bool, str]:
    return bool(accelerators()), hardware()


def measured(wanted: list[tuple[str, Callable[[str], Job]]], model: str, timeout: float) -> Iterator[dict[str, Any]]:
    """Each job's row. One that fails or hangs costs only its own."""
    with ExitStack() as stack:
        pools = [stack.enter_context(multiprocessing.get_context("spawn").Pool(1)) for _ in wanted]
        begun = [pool.apply_async(_compile, (job, model)) for pool, (_, job) in zip(pools, wanted, strict=True)]
        deadline = time.monotonic() + timeout
        for pool, compiling in zip(pools, begun, strict=True):
            compiling.wait(max(deadline - time.monotonic(), 0))
            if not compiling.ready():
                pool.terminate()
        for (name, _), pool, compiling in zip(wanted, pools, begun, strict=True):
            try:
                compiling.get(0)
                row = pool.apply_async(_measure).get(timeout)
                pool.close()
                pool.join()
            except Exception as error:
                row = {"passed": False, "found": repr(error)}
            pool.terminate()
            yield {"model": model, "job": name} | row


def keep(row: dict[str, Any], path: Path) -> None:
    """Put a row in the table, in place of that of the same model, job and hardware."""
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    by_job = {(each["model"], each["job"], each["hardware"]): each for each in [*rows, row]}
    pd.DataFrame(by_job.values(), columns=COLUMNS).to_csv(path, index=False, float_format="%.4g")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part alone; it may be repeated")
    parser.add_argument("--model", choices=("paper", "calibrated", "flexible"), default="paper")
    parser.add_argument("--timeout", type=float, default=900, help="seconds for a job to compile, and again to run")
    parser.add_argument("--table", type=Path, default=TABLE, help="the file into which the rows are merged")
    args = parser.parse_args()
    parts = [part for part in args.only or PARTS if args.model == "paper" or part not in OF_PAPER]
    if not parts:
        parser.error(f"{' and '.join(OF_PAPER)} are for the paper's model only")
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "BQSIM_CACHE": "0", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    on_gpu, machine = in_new_process(_machine)
    print(machine if on_gpu else "JAX finds no GPU, so this is a small run on the CPU, and is not kept.", flush=True)
    wanted = [job for part in parts for job in jobs(part, on_gpu).items()]
    at_once, rows = max(1, thread_count() // 2), []
    for first in range(0, len(wanted), at_once):
        for row in measured(wanted[first : first + at_once], args.model, args.timeout):
            print(f"{row['job']}: {row['found']}", flush=True)
            rows.append(row)
            if on_gpu:
                keep(row | {"hardware": machine}, args.table)
    print(f"\n{markdown(pd.DataFrame(rows, columns=COLUMNS[:-1]))}")
    sys.exit(not all(row.get("passed", True) for row in rows))


if __name__ == "__main__":
    main()
