"""Is a fit that counts as converged right? Each is compared with a run 20 times as long, over the paper's 70 cells.

    python -m benchmarks.verdict

The long run has another key, at least 48 terms, and a search of 128 starts, whose three best distinct directions all
get Gaussians and walkers. Long runs are kept in out/verdict, so a stopped run resumes.
"""

import argparse
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import common
from benchmarks.paper.cells import SIZES, TAUS
from bqsim_jax.fitting import batch
from bqsim_jax.fitting.padding import Dataset
from bqsim_jax.fitting.summary import Probe, Request, summarise
from bqsim_jax.runtime import mapping
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.samplers.plans import MEDIUM, Lengths, plan_for
from bqsim_jax.studies.designs import DESIGNS
from bqsim_jax.studies.plan import study_settings

SETTINGS = study_settings("paper", "auto", 2, None, None)
LONGER = 20
MEAN_SDS, SD_SHARE = 0.25, 0.2  # a fit is right if every component of its index is within both
FOLDER = Path(__file__).parents[1] / "out" / "verdict"


def _long_run(request: Request, effort: int) -> dict[str, Any]:
    """It keeps four times the draws, five times as far apart."""
    plan, lengths = plan_for(SETTINGS, effort)
    finest = max(plan.resolution, MEDIUM, key=lambda resolution: resolution.terms)
    resolution = replace(finest, modes=max(finest.modes, 3), searches=128)
    plan = replace(plan, resolution=resolution, kept=4 * plan.kept, draws=4 * plan.draws)
    lengths = Lengths(*np.int32([LONGER * lengths.warmup, LONGER // 4 * lengths.thin, max(lengths.steps, 4)]))
    program = Program(summarise, (SETTINGS.model, plan))
    found = mapping.call_on_cpu(program, lengths, request._replace(key=~request.key), False)
    return {"mean": found.of_index["mean"][0], "sd": found.of_index["sd"][0], "problems": found.problems}


def _compare(case: tuple[str, int, float, int]) -> dict[str, Any]:
    example, n, tau, replicate = case
    sample = DESIGNS[example](np.random.default_rng(replicate), n, tau)
    data = Dataset(sample.x, sample.y, sample.x[:, :0], np.ones(n), tau)
    probe = Probe(sample.index[None], 0.95, sample.x[:1], np.zeros(1))
    request = batch.request_of(batch.Case(data, (replicate,), probe), SETTINGS, usual_rows=n)
    found, effort = batch.climb([request], SETTINGS, batch.on_cpu)[0]
    row = {"case": "-".join(map(str, case)), "effort": effort, "converged": not found.problems}
    if found.problems:
        return row
    long = common.kept(FOLDER / f"{row['case']}-{effort}.json", lambda: _long_run(request, effort))
    mean_gap = np.abs(found.of_index["mean"][0] - long["mean"]) / long["sd"]
    sd_gap = np.abs(found.of_index["sd"][0] / long["sd"] - 1)
    return row | {"mean_gap": mean_gap.max(), "sd_gap": sd_gap.max(), "long_run_flagged": int(bool(long["problems"]))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=10, help="in each cell (default 10)")
    arguments = parser.parse_args()
    cells = [(example, n, tau) for example, sizes in SIZES.items() for n, tau in product(sizes, TAUS)]
    cases = [(*cell, replicate) for replicate in range(arguments.replicates) for cell in cells]
    fits = pd.DataFrame(mapping.on_cores(_compare, cases))
    FOLDER.mkdir(parents=True, exist_ok=True)
    fits.to_csv(FOLDER / "fits.csv", index=False)
    fits["right"] = (fits["mean_gap"] <= MEAN_SDS) & (fits["sd_gap"] <= SD_SHARE)
    table = (
        pd.concat([fits.astype({"effort": str}), fits.assign(effort="all")])
        .groupby("effort")
        .agg(
            fits=("right", "size"),
            converged=("converged", "sum"),
            right=("right", "sum"),
            long_run_flagged=("long_run_flagged", "sum"),
            largest_mean_gap=("mean_gap", "max"),
            largest_sd_gap=("sd_gap", "max"),
        )
    )
    common.report("verdict", table.assign(share_right=table["right"] / table["converged"]).reset_index())


if __name__ == "__main__":
    main()
