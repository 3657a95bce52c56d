"""What the benchmarks share: data sets, fresh processes, and where results go."""

import json
import multiprocessing
import os
import platform
import resource
import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import bqsim_jax as bq
from bqsim_jax.data.output import atomic_path
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.fitting import run
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.task import Task
from bqsim_jax.runtime.machine import thread_count
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.studies.designs import DESIGNS
from bqsim_jax.studies.tables import markdown

RESULTS = Path(__file__).parent / "results"
CYCLONE_PREDICTORS = ["nao", "soi", "sst", "sun"]


def machine() -> str:
    devices = jax.local_devices()
    kind = f"{os.cpu_count()} CPU cores" if devices[0].platform == "cpu" else f"{len(devices)} {devices[0].device_kind}"
    return f"{kind} ({platform.machine()}), Python {platform.python_version()}, JAX {jax.__version__}"


def hardware() -> str:
    """The machine, with the processor's name where the system gives it."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())
    return f"{name}; {machine()}"


def standardised(x: np.ndarray, y: np.ndarray, tau: float, seed: int) -> Task:
    scaling = Scaling.of(x, y, x[:, :0])
    return Task((x - scaling.x_mean) / scaling.x_sd, (y - scaling.y_mean) / scaling.y_sd, tau, (seed,))


def task(problem: str, n: int, tau: float, seed: int) -> Task:
    """The cyclones, or a data set from a design. The seed sets the data and the chain."""
    if problem == "cyclones":
        frame = bq.datasets.load_cyclones()
        return standardised(frame[CYCLONE_PREDICTORS].to_numpy(), frame["Wmax"].to_numpy(), tau, seed)
    sample = DESIGNS[problem](np.random.default_rng(seed), n, tau)
    return standardised(sample.x, sample.y, tau, seed)


def by_long_chains(task: Task, settings: Settings) -> Draws:
    """A fit that does not try the population sampler first."""
    with patch.object(run, "MOST_POPULATION_ROWS", 0):
        return run.sample([task], settings)[0]


def in_new_process(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **options).result()


def on_all_cores(function: Callable[..., Any], jobs: Iterable[tuple]) -> list[Any]:
    """Call a function with each tuple of arguments, in a process for each core."""
    with ProcessPoolExecutor(thread_count(), multiprocessing.get_context("spawn"), _one_thread) as pool:
        try:
            return list(pool.map(function, *zip(*jobs, strict=True)))
        except BaseException:  # or an error, or a Ctrl-C, would wait for the calls that are queued
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise


def _one_thread() -> None:
    os.environ["BQSIM_THREADS"] = "1"
    warnings.simplefilter("ignore", bq.FitWarning)  # the benchmarks count them instead


def kept(path: Path, make: Callable[[], Any]) -> Any:
    """Plain values from a file if an earlier run left them, so that a stopped run resumes."""
    if not path.exists():
        text = json.dumps(make(), default=lambda value: value.tolist())
        with atomic_path(path) as temporary:
            temporary.write_text(text)
    return json.loads(path.read_text())


def peak_megabytes() -> float:
    """The most memory that this process has held on the host."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not count what the parent held when the process began
        return (
            next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) / 2**10
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def report(name: str, table: pd.DataFrame, save: bool = True) -> None:
    """Print a table, and keep it with the hardware that it came from."""
    print(f"\n{name}: {hardware()}\n\n{markdown(table)}", flush=True)
    if save:
        RESULTS.mkdir(exist_ok=True)
        table.assign(hardware=hardware()).to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
