"""What the tuned sampler does, and says, when the posterior is not an easy one."""

from dataclasses import replace

import numpy as np
import pytest

from bqsim_jax.fitting.run import sample
from bqsim_jax.model.constants import KERNEL_TOLERANCE
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.samplers import diagnostics
from bqsim_jax.samplers.convergence import Verdict
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.split_hmc import driver, setup
from bqsim_jax.samplers.split_hmc.chains import Chains
from bqsim_jax.samplers.split_hmc.driver import warm_up
from tests.tasks import approximated, codes, simulated, standardise, task_of, unit_index

PAPER = Settings(resolve("paper"))


@pytest.fixture(autouse=True)
def long_chains_only(monkeypatch):
    monkeypatch.setattr("bqsim_jax.fitting.run.MOST_POPULATION_ROWS", 0)


def test_an_open_ended_run_converges_or_says_that_it_has_not():
    (draws,) = sample([simulated()], PAPER)
    assert draws.info["converged"] and draws.info["rhat"] <= 1.01 and draws.info["ess"] >= 400
    assert codes(draws) == set()
    (starved,) = sample([simulated(tau=0.99)], replace(PAPER, budget=1, largest_basis=24))
    assert not starved.info["converged"]
    assert {"not_converged", "thin_tail"} <= codes(starved)
    assert starved.values["beta"].shape == draws.values["beta"].shape


@pytest.mark.parametrize(
    ("verdicts", "length", "warmup"),
    [("nc", 1.5, 200), ("nnnc", 3, 200), ("pc", 1, 800), ("pppc", 2, 800), ("ppppc", 2, 1900), ("nnnnn", 4, 200)],
)
def test_a_run_grows_by_halves_and_is_tuned_again_once_for_each_doubling(monkeypatch, verdicts, length, warmup):
    """Each look finds the run poor, nearly converged or converged. The budget allows 5 times the first length."""
    kinds = {"p": Verdict(1.2, 10, 10), "n": Verdict(1.02, 300, 300), "c": Verdict(1.0, 900, 900)}
    looks = map(kinds.get, verdicts)
    monkeypatch.setattr(driver, "judge", lambda *_: next(looks))
    monkeypatch.setattr(Chains, "effort", lambda *_: 1.0)
    (draws,) = sample([simulated()], replace(PAPER, budget=5, largest_basis=24))
    assert next(looks, None) is None and draws.values["sigma"].shape == (4, 500)
    assert draws.info["sweeps"] - draws.info["warmup"] == 500 * length
    assert draws.info["warmup"] == warmup


def test_trajectories_diverge_and_say_so_when_the_gaussian_is_far_too_wide(monkeypatch):
    tune = setup.tune

    def widened(*arguments):
        tuned = tune(*arguments)
        parts = {name: getattr(tuned.components, name) / 1e4 for name in ("precision", "potential")}
        return tuned._replace(components=tuned.components._replace(**parts))

    settings = replace(PAPER, warmup=0, draws=100, largest_basis=24)
    (good,) = sample([simulated()], settings)
    monkeypatch.setattr(setup, "tune", widened)
    (bad,) = sample([simulated()], settings)
    assert good.info["divergences"] == 0
    assert "divergences" in codes(bad) - codes(good)
    assert bad.stats["diverging"].any() and not bad.stats["acceptance_rate"][bad.stats["diverging"]].any()


def test_a_wiggly_link_gets_a_larger_basis_or_the_user_is_told():
    task = simulated("oscillating", 120)
    (grown,) = sample([task], PAPER)
    assert grown.posterior.index.basis.size > 24 and grown.info["converged"]
    assert grown.stats["kernel_error"].mean() <= KERNEL_TOLERANCE
    (capped,) = sample([task], replace(PAPER, largest_basis=24))
    assert not capped.info["converged"]
    assert {"basis", "runaway"} <= codes(capped)


def test_warm_up_grows_a_basis_that_was_chosen_too_small():
    task = simulated("oscillating", 120)
    found = approximated(task, replace(PAPER, largest_basis=24))
    chains = Chains(found, PAPER, [np.random.default_rng(0)])
    run_jobs([warm_up(chains, 200)])
    assert found.posterior.index.basis.size == 24 < chains.fit.posterior.index.basis.size


@pytest.mark.slow
def test_two_directions_that_fit_equally_well_get_half_the_draws_each():
    """Each row comes twice, with its predictors swapped, so the posterior is symmetric in the two.

    The paper's link takes 128 terms here, so an open-ended run spends its budget before the modes are sure to mix.
    """
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (80, 2))
    y = np.tile(np.sum(np.cos(6 * x), axis=1) + 0.1 * rng.normal(size=80), 2)
    (draws,) = sample([task_of(np.r_[x, x[:, ::-1]], y)], replace(PAPER, draws=2000))
    assert "modes" in codes(draws) and draws.info["modes_mixed"]
    directions = np.abs([mode["direction"] for mode in draws.info["modes"]])
    assert np.all(directions.max(axis=0) > 0.95)  # a mode along each predictor
    side = 1.0 * (np.diff(np.abs(unit_index(draws))) > 0)
    assert abs(side.mean() - 0.5) < 4 * 0.5 / np.sqrt(diagnostics.ess(side)[0])


@pytest.mark.slow
def test_heavy_tailed_predictors_do_not_blow_up_the_basis():
    rng = np.random.default_rng(0)
    x = rng.standard_t(2, (4000, 3))
    y = np.tanh(x @ [0.6, 0.8, 0]) + 0.2 * rng.normal(size=4000)
    (draws,) = sample([task_of(x, y)], PAPER)
    assert draws.posterior.index.basis.size <= 48 and draws.info["converged"]
    assert codes(draws) == {"far_rows"}
    index = draws.values["beta"].mean(axis=(0, 1)) / x.std(axis=0)
    np.testing.assert_allclose(index / np.linalg.norm(index), [0.6, 0.8, 0], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "tau"), [(100, 0.9), (5000, 0.5)])
def test_float32_gives_the_float64_posterior(n, tau):
    task, settings = simulated(n=n, tau=tau), replace(PAPER, draws=1000)
    watched = []
    for seed, dtype in enumerate(["float32", "float64"]):
        (draws,) = sample([replace(task, seed=(seed,))], replace(settings, dtype=dtype))
        curve = draws.quantile(task.x[:3]).T.reshape(3, 4, -1)
        logs = np.log([draws.values[name] for name in ("sigma", "gamma", "norm")])
        watched.append(np.concatenate([unit_index(draws), np.moveaxis(np.r_[curve, logs], 0, -1)], axis=-1))
    centre = watched[1].mean(axis=(0, 1))
    for moment in (1, 2):
        single, double = ((values - centre) ** moment for values in watched)
        error = np.sqrt(sum(values.var(axis=(0, 1)) / diagnostics.ess(values) for values in (single, double)))
        assert np.all(np.abs(single.mean(axis=(0, 1)) - double.mean(axis=(0, 1))) < 4.5 * error)


def test_the_curve_beyond_the_data_is_the_gp_given_the_curve_within():
    task = simulated()
    (draws,) = sample([task], replace(PAPER, draws=500))
    gamma, norm = draws.values["gamma"].ravel(), np.linalg.norm(draws.values["beta"], axis=-1).ravel()
    far = draws.quantile(np.full((1, 3), 1e3))[:, 0] / np.sqrt(gamma)  # forgets the data: standard normal
    assert abs(far.mean()) < 4 / np.sqrt(len(far)) and abs(far.std() - 1) < 4 / np.sqrt(2 * len(far))
    per_unit = draws.values["beta"][0, 0] / norm[0] ** 2  # moves the first draw's x'beta by 1
    edge = draws.values["link_centre"][0, 0] + draws.values["link_half_width"][0, 0]
    inside, outside = draws.quantile(np.outer(edge + np.array([-1e-4, 1e-4]), per_unit))[0]
    assert abs(inside - outside) < 0.01
    x = standardise(np.random.default_rng(0).normal(size=(5, 3))) * 3
    along = per_unit * 1e-4
    rise = (draws.quantile(x + along) - draws.quantile(x - along))[0] / 2e-4
    np.testing.assert_allclose(
        sum(slope[0] * step for slope, step in zip(draws.slopes(x), per_unit, strict=True)), rise, rtol=0.01, atol=0.01
    )
