"""Is a fit that counts as converged right? Each is compared with a run 20 times as long, over the paper's 70 cells.

    python -m benchmarks.verdict

The long run has another key, at least 48 terms, and a search of 128 starts, whose three best distinct directions all
get Gaussians and walkers. Long runs are kept in out/verdict, so a stopped run resumes.
"""

import argparse
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import common
from benchmarks.paper.cells import SIZES, TAUS
from bqsim_jax.fitting import batch
from bqsim_jax.fitting.summary import Probe, summarise
from bqsim_jax.runtime import mapping
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.samplers.plans import MEDIUM, Lengths, plan_for
from bqsim_jax.studies.designs import DESIGNS
from bqsim_jax.studies.plan import study_settings

SETTINGS = study_settings("paper", "auto", 2, None, None)
LONGER = 20
MEAN_SDS, SD_SHARE = 0.25, 0.2  # a fit is right if every component of its index is within both
FOLDER = Path(__file__).parents[1] / "out" / "verdict"


def _long_run(inputs: tuple, effort: int) -> dict[str, list[float]]:
    plan, lengths = plan_for(SETTINGS, effort)
    widest = max(plan.resolution, MEDIUM, key=lambda resolution: resolution.terms)
    plan = replace(
        plan,
        resolution=replace(widest, modes=max(widest.modes, 3), searches=128),
        kept=4 * plan.kept,
        draws=4 * plan.draws,
    )
    lengths = Lengths(*np.int32([LONGER * lengths.warmup, LONGER // 4 * lengths.thin, max(lengths.steps, 4)]))
    key, data, probe = inputs
    found = mapping.call_on_cpu(Program(summarise, (SETTINGS.model, plan)), lengths, (~key, data, probe), False)
    return {
        "mean": found.of_index["mean"][0],
        "sd": found.of_index["sd"][0],
        "problems": found.problems,
        "ess": found.ess,
    }


def _compare(case: tuple[str, int, float, int]) -> dict:
    example, n, tau, replicate = case
    sample = DESIGNS[example](np.random.default_rng(replicate), n, tau)
    task = common.standardised(sample.x, sample.y, tau, replicate)
    probe = Probe(sample.index[None], sample.x.std(axis=0), np.asarray(0.95), task.x[:1], np.zeros(1))
    inputs = batch.inputs_of(task, probe, SETTINGS, usual_rows=n)
    ((found, effort, _),) = batch.climb([inputs], SETTINGS, batch.on_cpu)
    row = dict(zip(("example", "n", "tau", "replicate"), case, strict=True)) | {
        "effort": effort,
        "problems": int(found.problems),
    }
    if found.problems:
        return row
    long = common.kept(FOLDER / ("-".join(map(str, (*case, effort))) + ".json"), lambda: _long_run(inputs, effort))
    shift = np.abs(found.of_index["mean"][0] - long["mean"]) / long["sd"]
    stretch = np.abs(found.of_index["sd"][0] / long["sd"] - 1)
    return row | {
        "mean_gap": shift.max(),
        "sd_gap": stretch.max(),
        "long_problems": long["problems"],
        "long_ess": long["ess"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=10, help="in each cell (default 10)")
    arguments = parser.parse_args()
    cells = [(example, n, tau) for example, sizes in SIZES.items() for n, tau in product(sizes, TAUS)]
    cases = [(*cell, replicate) for replicate in range(arguments.replicates) for cell in cells]
    fits = pd.DataFrame(mapping.on_cores(_compare, cases))
    FOLDER.mkdir(parents=True, exist_ok=True)
    fits.to_csv(FOLDER / "fits.csv", index=False)
    fits["converged"] = fits["problems"] == 0
    fits["right"] = (fits["mean_gap"] <= MEAN_SDS) & (fits["sd_gap"] <= SD_SHARE)
    by_effort = pd.concat([fits, fits.assign(effort="all")]).groupby("effort", sort=False)
    table = by_effort.agg(fits=("right", "size"), converged=("converged", "sum"), right=("right", "sum"))
    common.report("verdict", table.assign(share_right=table["right"] / table["converged"]).reset_index())


if __name__ == "__main__":
    main()
