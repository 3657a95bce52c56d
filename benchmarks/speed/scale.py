"""Time for 400 effective draws as n grows. The design is Example 5, dense."""

import time
from pathlib import Path

import pandas as pd

from benchmarks import common
from bqsim_jax.model.spec import resolve
from bqsim_jax.samplers.settings import Settings

DESIGN, WANTED_ESS = "example5_dense", 400
PLOT = Path(__file__).parents[2] / "docs" / "pictures" / "scaling.png"


def _one_chain(n: int) -> dict[str, object]:
    task, model = common.task(DESIGN, n, 0.5, 0), resolve("paper")
    common.by_long_chains(task, Settings(model, chains=1, warmup=0, draws=10))  # compiles
    began = time.perf_counter()
    ess = common.by_long_chains(task, Settings(model, chains=1, draws=600)).info["index_ess"]
    seconds = time.perf_counter() - began
    row = {"n": n, "seconds": seconds, "index_ess": ess}
    return row | {"seconds_for_400": seconds * WANTED_ESS / ess, "peak_megabytes": common.peak_megabytes()}


def _plot(chain: pd.DataFrame) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(chain["n"], chain["seconds_for_400"], "o-", label="auto, one chain")
    linear = chain["seconds_for_400"].iloc[-1] * chain["n"] / chain["n"].iloc[-1]
    axes.loglog(chain["n"], linear, ":", color="grey", label="proportional to n")
    axes.set(xlabel="rows", ylabel="seconds for 400 effective draws")
    axes.legend(frameon=False)
    figure.savefig(PLOT, dpi=110)


def main(quick: bool) -> None:
    table = pd.DataFrame([_one_chain(n) for n in ((100,) if quick else (100, 1000, 10_000, 100_000))])
    table["growth"] = table["seconds_for_400"] / table["seconds_for_400"].shift()
    common.report("scale", table, not quick)
    if not quick:
        _plot(table)
