"""The samplers against posteriors computed another way."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import zscore

from bqsim_jax.fitting import run
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.spec import Model, resolve
from bqsim_jax.samplers.diagnostics import ess
from bqsim_jax.samplers.settings import Settings

slow = pytest.mark.slow
FOLDER = Path(__file__).parent / "reference"
# The reference's own tolerances, in posterior sds. The logs have long tails.
MEAN_SDS, LOG_MEAN_SDS, SD_SHARE = 0.1, 0.2, 0.15
FEWEST_EFFECTIVE = 50


def load(name, tau):
    frame = pd.read_csv(FOLDER / f"{name}.csv")
    y = frame.pop("y").to_numpy()
    return Task(zscore(frame.to_numpy(), ddof=1), zscore(y, ddof=1), tau, (0,)), y


def moments(task, y, draws):
    """Mean, sd, Monte Carlo error and ESS of each quantity in the reference."""
    values, norm = draws.values, np.linalg.norm(draws.values["beta"], axis=-1)
    curve = draws.quantile(task.table[:3]).reshape(*norm.shape, 3)
    found = {f"index_std[x{j + 1}]": values["beta"][..., j] / norm for j in range(task.x.shape[1])}
    found |= {
        "sigma": values["sigma"] * y.std(ddof=1),
        "log_gamma": np.log(values["gamma"]),
        "log_beta_norm": np.log(norm),
    }
    found |= {f"quantile[row {row + 1}]": y.mean() + y.std(ddof=1) * curve[..., row] for row in range(3)}
    return table_of(found)


def table_of(found):
    stacked = np.stack(list(found.values()), axis=-1).astype(float)
    table = pd.DataFrame(
        {"mean": stacked.mean((0, 1)), "sd": stacked.std((0, 1)), "ess": ess(stacked)}, index=list(found)
    )
    return table.assign(mcse=table["sd"] / np.sqrt(table["ess"]))


def assert_agree(ours, reference, mcse, dense):
    """Few effective draws excuse anything. Only a dense sampler's norm and gamma may have so few, and are left out."""
    assert set(ours.index) == set(reference.index)
    too_few = ours.index[ours["ess"] <= FEWEST_EFFECTIVE]
    assert set(too_few) <= ({"log_beta_norm", "log_gamma"} if dense else set())
    ours, reference, mcse = (part.drop(too_few) for part in (ours, reference, mcse))
    gap, ratio = (ours["mean"] - reference["mean"]).abs() / reference["sd"], ours["sd"] / reference["sd"]
    print(f"means within {gap.max():.3f} sd; sds {ratio.min():.3f} to {ratio.max():.3f}; ESS {ours['ess'].min():.0f}")
    allowed = pd.Series({name: LOG_MEAN_SDS if name.startswith("log") else MEAN_SDS for name in gap.index})
    assert gap[~(gap < allowed + 3 * mcse / reference["sd"])].to_dict() == {}
    assert ratio[~((ratio - 1).abs() < SD_SHARE)].to_dict() == {}


@pytest.mark.parametrize(
    "sampler, name, tau, draws",
    [
        ("auto", "sine", 0.5, 2000),
        ("auto", "sine", 0.9, 12000),  # the sd of the norm, whose tail is long, takes many draws
        ("auto", "bump", 0.25, 2000),
        ("long chains", "sine", 0.5, 2000),
        ("long chains", "sine", 0.9, 12000),
        ("long chains", "bump", 0.25, 2000),
        # The paper's walk moves the norm so slowly that this runs for its whole budget, 64,000 sweeps a chain.
        pytest.param("collapsed", "sine", 0.9, None, marks=slow),
    ],
)
def test_the_papers_posterior(monkeypatch, sampler, name, tau, draws):
    if sampler == "long chains":
        sampler = "auto"
        monkeypatch.setattr(run, "MOST_POPULATION_ROWS", 0)
    task, y = load(name, tau)
    reference = pd.read_csv(FOLDER / "posterior_moments.csv", index_col="quantity").query(
        "data == @name and tau == @tau"
    )
    (result,) = sample([task], Settings(resolve("paper"), sampler, draws=draws))
    ours = moments(task, y, result)
    assert_agree(ours, reference, ours["mcse"], sampler != "auto")


@slow
def test_auto_agrees_with_the_dense_sampler_with_a_linear_mean_linear_terms_and_weights():
    model, (task, y) = Model("ridge", calibrated=False, linear_mean=True), load("bump", 0.25)
    # A skewed index and a steep trend, so that the origin of the linear mean matters.
    x, z = zscore(np.exp(0.7 * task.x), ddof=1), zscore(np.random.default_rng(0).normal(size=(len(y), 1)), ddof=1)
    y = x.sum(axis=1) + 0.5 * z[:, 0] + 0.5 * task.y[::-1]
    task = Task(x, zscore(y, ddof=1), task.tau, task.seed, z, np.linspace(0.5, 1.5, len(y)))
    tuned, dense = (
        moments(task, y, *sample([task], Settings(model, sampler, draws=draws)))
        for sampler, draws in (("auto", 2000), ("collapsed", None))
    )
    assert_agree(dense, tuned, np.hypot(dense["mcse"], tuned["mcse"]), dense=True)
