"""A user's `jit(vmap(bq.infer))` of the default model, in this checkout and in release 0.3.0.

Each version has a new process, with JAX's own settings and no cache. Compiling includes tracing and lowering.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import common

RELEASE, ROOT = "f4081ce", Path(__file__).parents[2]
REPLICATES = 100
# The simulation of the README's example: 200 rows of three predictors.
SCRIPT = """
import json, sys, time, jax, jax.numpy as jnp, bqsim_jax as bq

def replicate(key):
    x_key, noise_key, fit_key = jax.random.split(key, 3)
    x = jax.random.normal(x_key, (200, 3))
    y = jnp.sin(x @ jnp.array([0.6, 0.8, 0.0])) + 0.2 * jax.random.normal(noise_key, (200,))
    return bq.infer(fit_key, x, y, tau=0.5)

keys, began = jax.random.split(jax.random.key(0), int(sys.argv[1])), time.perf_counter()
program = jax.jit(jax.vmap(replicate)).lower(keys).compile()
compiling, runs = time.perf_counter() - began, []
for _ in range(2):
    began = time.perf_counter()
    results = jax.block_until_ready(program(keys))
    runs.append(time.perf_counter() - began)
print(json.dumps({"compiling": compiling, "running": min(runs), "converged": int(results.converged.sum())}))
"""


def _measure(root: Path | str, replicates: int) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(root), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", SCRIPT, str(replicates)]
    return json.loads(subprocess.check_output(command, cwd=root, env=environment))


def main(quick: bool) -> None:
    archive = subprocess.run(["git", "archive", RELEASE, "bqsim_jax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Leaving out the release, which needs a git clone that holds {RELEASE}.")
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        roots = {"now": ROOT, "release": folder}
        table = pd.DataFrame({name: _measure(root, 2 if quick else REPLICATES) for name, root in roots.items()})
    common.report("infer", table.eval("ratio = now / release").reset_index(names="figure"), not quick)
