"""Two claims that the paper makes in words: sigma at the wrong tau, and insensitivity to the hyperparameters."""

import numpy as np
import pandas as pd

import bqsim_jax as bq
from benchmarks.paper.run import Run
from bqsim_jax.studies.designs import Sample, example4

TRUE_TAU, WRONG_TAU = 0.5, 0.75
# What the paper's text reports for sigma at the wrong tau.
PAPER_WRONG_SIGMA = 0.01
# Each hyperprior's two constants, 0.5 in the paper, are set to these in turn.
ALTERNATIVES = (0.1, 2.0)


def example4_at_median(rng: np.random.Generator, n: int, tau: float) -> Sample:
    """Example 4 with the errors of tau 0.5, whichever tau is fitted."""
    return example4(rng, n, TRUE_TAU)._replace(quantile=None)


def wrong_tau(run: Run) -> pd.DataFrame:
    out, replicates = run.work / "wrong_tau", run.size(25, 2)
    table = bq.study(example4_at_median, 100, [TRUE_TAU, WRONG_TAU], replicates, out=out, **run.sampling).table()
    table["paper_mean"] = np.where(
        (table["tau"] == WRONG_TAU) & (table["parameter"] == "sigma"), PAPER_WRONG_SIGMA, np.nan
    )
    return table[["tau", "parameter", "true", "mean", "paper_mean", "sd", "mse", "replicates", "unconverged"]]


def _models() -> dict[str, bq.Model]:
    models = {"all 0.5": bq.Model(calibrated=False)}
    for value in ALTERNATIVES:
        models[f"sigma {value:g}"] = bq.Model(calibrated=False, a_sigma=value, b_sigma=value)
        models[f"gamma {value:g}"] = bq.Model(calibrated=False, a_gamma=value, b_gamma=value)
        models[f"lambda {value:g}"] = bq.Model(bq.priors.Lasso(a_lam=value, b_lam=value), calibrated=False)
    return models


def sensitivity(run: Run) -> pd.DataFrame:
    """The same data sets of Example 1 under each prior. `shift` is the change of the estimate, in posterior sds."""
    rows, base = [], None
    for label, model in list(_models().items())[: run.size(None, 2)]:
        out = run.work / "sensitivity" / label.replace(" ", "-")
        study = bq.study("example1", 100, [0.5, 0.9], run.size(10, 2), model=model, out=out, **run.sampling)
        fits = study.replicates()
        base = fits if base is None else base
        shift = ((fits["mean"] - base["mean"]).abs() / base["sd"]).groupby(fits["tau"]).mean()
        means = study.table().groupby("tau")[["mse", "sd", "link_error", "replicates", "unconverged"]].mean()
        rows.append(means.assign(hyperprior=label, shift=shift).reset_index())
    table = pd.concat(rows).sort_values("tau", kind="stable")
    return table[["tau", "hyperprior", "mse", "sd", "shift", "link_error", "replicates", "unconverged"]]


def write_checks(run: Run) -> None:
    run.write_table("wrong_tau", wrong_tau(run))
    run.write_table("sensitivity", sensitivity(run))
