"""Coverage beyond the scorecard: each option, thin tails, large tables, wrong models, and the paper's model.

python -m benchmarks.coverage [--only PART ...]
"""

import argparse
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks import common
from benchmarks.shapes import FAULTS, SHAPES, measure
from bqsim_jax.studies.designs import DESIGNS, Sample

SEED = 20261220  # not used while the calibration was designed
MAIN = ["example1", "example2", "example3", "example5_sparse", "heavy_tails", "growing_spread", "oscillating"]
# Coverage needs far fewer draws than a report does.
RUN = {"chains": 1, "warmup": 100, "draws": 400, "seed": SEED, "progress": False}
# Each option beyond one free link, with the design that calls for it.
MODELS = {
    "indices": bq.Model(indices=2),
    "monotone": bq.Model(monotone=True),
    "shared": bq.Model(shared_index=True),
}
FEATURES = [("two_indices", "indices"), ("two_indices", "flexible"), ("smooth_terms", "calibrated")]
FEATURES += [("saturating", "monotone"), ("detection_limits", "calibrated"), ("changing_skew", "shared")]
CHECKS = "stray_cells|lack_of_fit|neighbours|weights|rare_level"


def _cells(design: str, n: int, taus: list[float], replicates: int, model: str) -> pd.DataFrame:
    """One row for each tau, averaged over the components of the index."""
    study = bq.study(design, n, taus, replicates, model=MODELS.get(model, model), **RUN)
    table = study.table().query("parameter != 'sigma'")
    table = table.assign(width_ratio=table["half_width"] / (1.96 * np.sqrt(table["mse"])))
    columns = ["coverage", "width_ratio", "band_coverage", "share_below", "mse", "index_ess", "failed"]
    cells = table.groupby("tau")[columns].mean()
    fits = study.replicates()
    cells["thin_tail_warned"] = fits["notes"].str.contains("thin_tail").groupby(fits["tau"]).mean()
    cells["indices"] = fits.groupby("tau")["indices"].agg(lambda counts: counts.value_counts().idxmax())
    cells["share_with_as_many"] = fits.groupby("tau")["indices"].agg(lambda counts: counts.value_counts(True).max())
    return cells.reset_index().assign(design=design, n=n, model=model).set_index(["design", "n", "model"]).reset_index()


def paper(replicates: int) -> pd.DataFrame:
    """The paper's model, in the designs of the scorecard's `cells`."""
    return pd.concat(common.on_all_cores(_cells, [(name, 200, [0.1, 0.5, 0.9], replicates, "paper") for name in MAIN]))


def _shape_cell(name: str, n: int, tau: float, replicates: int) -> dict[str, object]:
    run, stream = {key: RUN[key] for key in ("chains", "draws")}, (SEED, list(SHAPES | FAULTS).index(name))
    fits = pd.DataFrame(measure(name, n, tau, (*stream, n, k), **run) for k in range(replicates))
    errors = np.sqrt(np.mean(fits["squared_errors"].tolist(), axis=0)).mean()
    cell = {"shape": name, "n": n, "tau": tau} | dict(fits[["coverage", "band_coverage", "curve_error"]].mean())
    cell |= {"width_ratio": fits["half_width"].mean() / (1.96 * errors), "median_loss": fits["loss"].median()}
    cell |= {"warned": fits["notes"].str.contains(CHECKS).mean(), "transformed": fits["transformed"].mean()}
    return cell


def _shape_cells(names: Iterable[str], n: int, replicates: int) -> pd.DataFrame:
    jobs = [(name, n, tau, replicates) for name in names for tau in (0.5, 0.9)]
    return pd.DataFrame(common.on_all_cores(_shape_cell, jobs))


def large_shapes(replicates: int) -> pd.DataFrame:
    return _shape_cells(SHAPES, 5000, replicates // 8)


def faults(replicates: int) -> pd.DataFrame:
    """How often a fit warns when the truth has two indices, or the rows drift."""
    return _shape_cells(FAULTS, 500, replicates // 4)


def thin_tails(replicates: int) -> pd.DataFrame:
    """One row in 100 lies beyond the quantile."""
    return pd.concat(common.on_all_cores(_cells, [(name, 100, [0.99], replicates, "calibrated") for name in MAIN[:3]]))


def features(replicates: int) -> pd.DataFrame:
    """Smooth terms, several indices, a monotone link, censoring and a shared index."""
    jobs = [(design, 500, [0.5, 0.9], replicates // 2, model) for design, model in FEATURES]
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


PARTS = {part.__name__: part for part in (features, thin_tails, large_shapes, faults, horseshoe, paper)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=200, help="at least 16. Under 200, no file is written")
    args = parser.parse_args()
    warnings.simplefilter("ignore", bq.FitWarning)  # the tables count them instead
    for part in args.only:
        common.report(f"coverage_{part}", PARTS[part](args.replicates), args.replicates >= 200)


if __name__ == "__main__":
    main()
