"""Frequentist coverage of the default model, beside the paper's, and the other checks of trust.

    python -m benchmarks.coverage [--only PART ...]

Studies are kept in out/coverage, so a stopped run resumes. Delete that folder after a change to the sampler.
"""

import argparse
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common
from benchmarks.shapes import FAULTS, SHAPES, measure
from bqsim_jax.samplers import diagnostics
from bqsim_jax.studies.designs import DESIGNS, Sample

WORK = Path("out/coverage")
SEED = 20261220  # not used while the calibration was designed
MAIN = ["example1", "example2", "example3", "example5_sparse", "heavy_tails", "growing_spread", "oscillating"]
# Coverage needs far fewer draws than a report does, and there are 10,000 fits: one chain, of fixed length.
RUN = {"chains": 1, "warmup": 100, "draws": 400, "seed": SEED, "progress": False}
# Each option beyond one free link, with the design that calls for it.
MODELS = {
    "indices": bq.Model(indices=2),
    "auto": bq.Model(indices="auto"),
    "monotone": bq.Model(monotone=True),
    "shared": bq.Model(shared_index=True),
}
FEATURES = [("two_indices", "indices"), ("two_indices", "flexible"), ("smooth_terms", "calibrated")]
FEATURES += [("saturating", "monotone"), ("detection_limits", "calibrated"), ("changing_skew", "shared")]
CHECKS = "stray_cells|lack_of_fit|neighbours|weights|rare_level"


def _cells(design: str, n: int, taus: list[float], replicates: int, model: str, sampler: str = "auto") -> pd.DataFrame:
    """One row for each tau, averaged over the components of the index."""
    out = WORK / f"{design}-{n}-{replicates}-{model}-{sampler}"
    study = bq.study(design, n, taus, replicates, model=MODELS.get(model, model), sampler=sampler, out=out, **RUN)
    table = study.table().query("parameter != 'sigma'")
    table = table.assign(width_ratio=table["half_width"] / (1.96 * np.sqrt(table["mse"])))
    columns = ["coverage", "width_ratio", "band_coverage", "share_below", "mse", "index_ess", "failed"]
    cells = table.groupby("tau")[columns].mean()
    fits = study.replicates()
    for code in ("thin_tail", "approximation"):
        cells[f"{code}_warned"] = fits["notes"].str.contains(code).groupby(fits["tau"]).mean()
    cells["indices"] = fits.groupby("tau")["indices"].agg(lambda counts: counts.value_counts().idxmax())
    cells["share_with_as_many"] = fits.groupby("tau")["indices"].agg(lambda counts: counts.value_counts(True).max())
    print(design, n, model, cells.round(4).to_string(), sep="\n", flush=True)
    return cells.reset_index().assign(design=design, n=n, model=model).set_index(["design", "n", "model"]).reset_index()


def _main_cells(replicates: int, model: str, sampler: str = "auto") -> pd.DataFrame:
    jobs = [(design, 200, [0.1, 0.5, 0.9], replicates, model, sampler) for design in reversed(MAIN)]
    return pd.concat(common.on_all_cores(_cells, jobs)[::-1])


def calibrated(replicates: int) -> pd.DataFrame:
    return _main_cells(replicates, "calibrated")


def variational(replicates: int) -> pd.DataFrame:
    return _main_cells(replicates, "calibrated", "variational")


def paper(replicates: int) -> pd.DataFrame:
    return _main_cells(replicates, "paper")


def _shape_cell(name: str, n: int, tau: float, replicates: int) -> dict[str, object]:
    run, stream = {key: RUN[key] for key in ("chains", "warmup", "draws")}, (SEED, list(SHAPES | FAULTS).index(name))

    def measured() -> list[dict]:
        return [measure(name, n, tau, (*stream, n, k), **run) for k in range(replicates)]

    fits = pd.DataFrame(common.kept(WORK / f"{name}-{n}-{tau}-{replicates}.json", measured))
    errors = np.sqrt(np.mean(fits["squared_errors"].tolist(), axis=0)).mean()
    cell = {"shape": name, "n": n, "tau": tau} | dict(fits[["coverage", "band_coverage", "curve_error"]].mean())
    cell |= {"width_ratio": fits["half_width"].mean() / (1.96 * errors), "median_loss": fits["loss"].median()}
    cell |= {"warned": fits["notes"].str.contains(CHECKS).mean(), "transformed": fits["transformed"].mean()}
    print(name, n, tau, flush=True)
    return cell


def _shape_cells(names: Iterable[str], n: int, replicates: int) -> pd.DataFrame:
    jobs = [(name, n, tau, replicates) for name in names for tau in (0.5, 0.9)]
    return pd.DataFrame(common.on_all_cores(_shape_cell, jobs))


def shapes(replicates: int) -> pd.DataFrame:
    return _shape_cells(SHAPES, 500, replicates // 2)


def large_shapes(replicates: int) -> pd.DataFrame:
    return _shape_cells(SHAPES, 5000, replicates // 8)


def faults(replicates: int) -> pd.DataFrame:
    """How often a fit warns when the truth has two indices, or the rows drift."""
    return _shape_cells(FAULTS, 500, replicates // 4)


def hard(replicates: int) -> pd.DataFrame:
    """Thin tails, and 40 clusters of 5 rows."""
    tails = [_cells(design, 100, [0.99], replicates, "calibrated") for design in MAIN[:3]]
    return pd.concat([*tails, _cells("clustered", 200, [0.5, 0.9], replicates, "calibrated")])


def features(replicates: int) -> pd.DataFrame:
    """Smooth terms, several indices, a monotone link, censoring and a shared index, under both samplers."""
    samplers = ("auto", "variational")
    jobs = [
        (design, 500, [0.5, 0.9], replicates // 2, model, sampler) for design, model in FEATURES for sampler in samplers
    ]
    return pd.concat(
        cells.assign(sampler=job[-1]) for cells, job in zip(common.on_all_cores(_cells, jobs), jobs, strict=True)
    )


def index_count(replicates: int) -> pd.DataFrame:
    """How many indices `indices="auto"` finds. It does so before any sampling."""
    designs = ["two_indices", "example1", "example3", "example5_sparse", "heavy_tails", "growing_spread", "oscillating"]
    jobs = [(design, 500, [0.5, 0.9], replicates // 4, "auto", "variational") for design in designs]
    return pd.concat(common.on_all_cores(_cells, jobs))[["design", "n", "tau", "indices", "share_with_as_many"]]


def _flexible_cost(name: str, tau: float, replicates: int) -> dict[str, object]:
    seeds, models = [(SEED, list(SHAPES).index(name), 500, k) for k in range(replicates)], ("flexible", "calibrated")
    losses = [
        [measure(name, 500, tau, seed, model=model, sampler="variational")["loss"] for model in models]
        for seed in seeds
    ]
    return {"shape": name, "tau": tau, "loss_over_default": np.divide(*np.mean(losses, axis=0))}


def flexible_cost(replicates: int) -> pd.DataFrame:
    """The held-out loss of the flexible model over the default's, where the truth has one index."""
    jobs = [(name, tau, replicates // 10) for name in SHAPES for tau in (0.5, 0.9)]
    return pd.DataFrame(common.on_all_cores(_flexible_cost, jobs))


def shared_tail(replicates: int) -> pd.DataFrame:
    """Tau 0.99 of Example 1: on its own, and sharing an index with taus 0.1 to 0.9."""
    taus = [*(k / 10 for k in range(1, 10)), 0.99]
    jobs = [("example1", 200, own, replicates // 4, model) for own, model in ((taus, "shared"), ([0.99], "calibrated"))]
    return pd.concat(common.on_all_cores(_cells, jobs))


def fifty_predictors(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 1 with 47 more predictors, which play no part."""
    sample = DESIGNS["example1"](rng, n, tau)
    return Sample(np.c_[sample.x, rng.random((n, 47))], sample.y, np.r_[sample.index, np.zeros(47)], None)


def horseshoe(replicates: int) -> pd.DataFrame:
    """How often the horseshoe finds three active predictors among 50, from 100 rows."""
    fits = bq.study(fifty_predictors, 100, 0.5, replicates // 4, model=bq.Model("horseshoe"), **RUN).replicates()
    vectors = [fits.pivot(index="replicate", columns="parameter", values=name).to_numpy() for name in ("mean", "true")]
    cosines = np.abs(np.sum(vectors[0] * vectors[1], axis=1)) / np.linalg.norm(vectors[0], axis=1)
    return pd.DataFrame(
        [{"replicates": len(cosines), "found": np.mean(cosines > 0.95), "median_cosine": np.median(cosines)}]
    )


def cyclones(replicates: int) -> pd.DataFrame:
    """Five seeds of the default fit: the largest gap between two converged ones, in their joint Monte Carlo errors."""
    frame, rows = bq.datasets.load_cyclones(), []
    for tau in (0.5, 0.75, 0.9, 0.95, 0.99):
        fits = [
            bq.fit(frame[common.CYCLONE_PREDICTORS], frame["Wmax"], tau, seed=seed, progress=False) for seed in range(5)
        ]
        # Products of two components do not depend on the sign, which is arbitrary where the direction is vague.
        indices = [fit.posterior["index_std"].isel(tau=0).to_numpy() for fit in fits if fit.converged]
        first, second = np.triu_indices(len(common.CYCLONE_PREDICTORS))
        products = [index[..., first] * index[..., second] for index in indices]
        means = np.array([draws.mean(axis=(0, 1)) for draws in products])
        variances = np.array([draws.var(axis=(0, 1)) / diagnostics.ess(draws) for draws in products])
        gaps = np.abs(means[:, None] - means) / np.sqrt(variances[:, None] + variances)
        row = {"tau": tau, "converged": len(indices), "largest_gap": gaps.max(initial=0)}
        rows.append(row | {"no_direction": sum("identify" in " ".join(fit.warnings) for fit in fits)})
    return pd.DataFrame(rows)


def cost(replicates: int) -> pd.DataFrame:
    """Seconds for a whole `fit` with each model, once compiled: medians over five data sets."""
    rows = []
    for design in ("example1", "example3", "example5_sparse"):
        for tau in (0.5, 0.9):
            seconds: dict[str, list[float]] = {"calibrated": [], "paper": []}
            for seed in range(5):
                data = DESIGNS[design](np.random.default_rng(seed), 200, tau)
                for model, times in seconds.items():
                    for _ in range(2):  # the first may compile
                        began = time.perf_counter()
                        bq.fit(data.x, data.y, tau, model=model, progress=False)
                    times.append(time.perf_counter() - began)
            rows.append({"design": design, "tau": tau} | {model: np.median(times) for model, times in seconds.items()})
    return pd.DataFrame(rows).assign(ratio=lambda table: table["calibrated"] / table["paper"])


PARTS = {
    part.__name__: part
    for part in (calibrated, variational, paper, shapes, large_shapes, faults, hard, horseshoe, cyclones, cost)
} | {part.__name__: part for part in (features, index_count, flexible_cost, shared_tail)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore", bq.FitWarning)  # short chains do not count as converged
    for part in parser.parse_args().only:
        common.report(f"coverage_{part}", PARTS[part](200))


if __name__ == "__main__":
    main()
