"""`bqsim doctor`: what this installation can use, and how fast each kind of device is."""

import argparse
import os
import platform
import time
from functools import partial
from importlib import metadata
from typing import Any

from bqsim_jax.version import __version__

PACKAGES = ("jax", "jaxlib", "numpy", "pandas", "arviz", "numpyro", "blackjax")
ROWS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("--replicates", type=int, default=100, help="data sets in the timed batch (default 100)")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _cache() -> str:
    from bqsim_jax.runtime import cache

    if (folder := cache.folder()) is None:
        place = cache.location()
        return "off" if place is None else f"not used, as {place} cannot be made, or others can write to it"
    sizes = [size for _, size in cache.entries(folder)]
    state = "" if os.access(folder, os.W_OK) else ", read-only"
    return f"{folder}: {len(sizes)} programs, {sum(sizes) / 2**20:.0f} of {cache.MOST_BYTES / 2**20:.0f} MB{state}"


def _batch(device: Any, replicates: int) -> str:
    """A user's own `jit` of `vmap` of `infer`."""
    import jax
    import numpy as np

    import bqsim_jax as bq
    from bqsim_jax.samplers.plans import Problem
    from bqsim_jax.studies.designs import example1

    samples = [example1(np.random.default_rng(seed), ROWS, 0.5) for seed in range(replicates)]
    data = np.array([sample.x for sample in samples]), np.array([sample.y for sample in samples])
    arguments = jax.device_put((jax.random.split(jax.random.key(0), replicates), *data), device)
    fit_all, seconds = jax.jit(jax.vmap(partial(bq.infer, model="paper"))), []
    for _ in range(2):
        began = time.perf_counter()
        results = jax.block_until_ready(fit_all(*arguments))
        seconds.append(time.perf_counter() - began)
    failed = np.count_nonzero(results.problems & int(Problem.INPUT) | np.isnan(results.ess))
    found = f"median ESS {np.median(results.ess):,.0f}, {results.converged.sum()} converged, {failed} failed"
    return f"{seconds[1]:.2f} s, and {seconds[0]:.1f} s with compilation; {found}"


def run(args: argparse.Namespace) -> None:
    """Print each finding as soon as it is known."""
    import jax

    from bqsim_jax.data.checks import require_count
    from bqsim_jax.runtime import fusion, machine

    require_count("--replicates", args.replicates, 1)

    def show(name: str, value: object) -> None:
        print(f"{name:<10} {value}", flush=True)

    show("Versions", f"bqsim-jax {__version__}, Python {platform.python_version()} on {platform.platform(terse=True)}")
    show("", ", ".join(f"{name} {_version(name)}" for name in PACKAGES))
    show("Host", f"{machine.thread_count()} threads, {machine.free_bytes() / 2**30:.1f} GB free")
    usable = {"cpu": machine.cpus(), "gpu": machine.accelerators()}
    for device in dict.fromkeys([*usable["cpu"], *jax.local_devices()]):
        unusable = "" if device in usable["cpu"] + usable["gpu"] else ", used only by infer: it may have no float64"
        show("Device", f"{device} ({device.device_kind}){unusable}")
    if not usable["gpu"]:
        show("", 'JAX finds no GPU. For one of NVIDIA\'s, install the "cuda13" or "cuda12" extra.')
    show("Fusion", "on" if fusion.possible() else "off, so small fits on the CPU take about twice as long")
    show("Cache", _cache())
    show("Batch", f"jit(vmap(infer)) over {args.replicates} replicates of example1, n = {ROWS}")
    for device in dict.fromkeys([*usable["cpu"][:1], *jax.local_devices()]):
        show(f"  on {device.platform}", _batch(device, args.replicates))
