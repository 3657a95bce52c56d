"""The model's settings move a default fit as docs/priors.md says, and the paper's parameters keep their meaning."""

from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bqsim_jax as bq
from tests.conftest import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
NAMED = ["lasso", "ridge", "g", "elastic_net", "normal_gamma", "horseshoe"]
DIRECTIONS = {"sparse": np.r_[1, 1, np.zeros(18)] / 2**0.5, "dense": np.ones(20) / 20**0.5}
REPLICATES = 30


@dataclass(frozen=True, kw_only=True)
class Student(bq.priors.Prior):
    degrees: float = 3.0

    def log_density(self, xi, local, gram):
        return -(self.degrees + 1) / 2 * jnp.sum(jnp.log1p(xi**2 / self.degrees))


def sample(n, direction, link=np.tanh, noise_sd=0.3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, len(direction)))
    return x, link(x @ direction) + noise_sd * rng.normal(size=n)


@cache
def log_errors(prior, truth):
    """Of the index, in each of some data sets with 20 predictors."""
    direction = DIRECTIONS[truth]
    fits = (quiet_fit(*sample(120, direction, seed=seed), model=bq.Model(prior)) for seed in range(REPLICATES))
    cosines = np.array([fit.index_interval()["estimate"] @ direction for fit in fits])
    return np.log(1 - cosines**2) / 2


@pytest.mark.parametrize(
    ("better", "worse", "truth"),
    [
        ("lasso", "ridge", "sparse"),
        ("horseshoe", "lasso", "sparse"),
        ("elastic_net", "ridge", "sparse"),
        ("lasso", "elastic_net", "sparse"),
        (bq.priors.NormalGamma(shape=0.2), bq.priors.NormalGamma(shape=1), "sparse"),
        (Student(degrees=1), Student(degrees=30), "sparse"),
        ("ridge", "horseshoe", "dense"),
    ],
    ids=str,
)
def test_a_prior_that_suits_the_truth_finds_it_better(better, worse, truth):
    gains = log_errors(worse, truth) - log_errors(better, truth)
    assert gains.mean() > 3 * stats.sem(gains)


@pytest.mark.parametrize(
    ("prior", "twin"), [(bq.priors.NormalGamma(shape=1), "lasso"), (Student(degrees=1000), "ridge")], ids=str
)
def test_two_ways_of_writing_a_prior_give_one_fit(prior, twin):
    """Their scales differ, which the fit learns."""
    np.testing.assert_allclose(log_errors(prior, "sparse"), log_errors(twin, "sparse"), atol=0.1)


@pytest.mark.parametrize("prior", [*NAMED[1:], Student()], ids=str)
def test_with_few_predictors_and_many_rows_the_prior_makes_little_difference(prior):
    data = sample(1000, np.array([0.8, 0.5, -0.3]))
    default, other = (quiet_fit(*data, model=model).posterior["index"] for model in (None, bq.Model(prior)))
    over_draws = ["chain", "draw"]
    assert (abs(other.mean(over_draws) - default.mean(over_draws)) < 0.25 * default.std(over_draws)).all()


def test_the_g_prior_depends_less_on_how_the_predictors_are_combined():
    def log_change(prior, seed):
        x, y = sample(100, np.r_[1.0, np.zeros(9)], noise_sd=0.6, seed=seed)
        tables = x, x @ np.triu(np.ones((10, 10)))
        first, second = (quiet_fit(each, y, model=bq.Model(prior)).predict()[0.5] for each in tables)
        return np.log(np.std(first - second))

    gains = np.array([log_change("lasso", seed) - log_change("g", seed) for seed in range(REPLICATES)])
    assert gains.mean() > np.log(1.5) + 2 * stats.sem(gains)


def test_roughness_lets_a_link_bend():
    x, y = sample(150, np.ones(1), lambda t: t + 0.5 * np.sin(4 * t), noise_sd=0.5)
    along = np.linspace(-1.5, 1.5, 60)[:, None]
    curves = (quiet_fit(x, y, model=bq.Model(roughness=each)).predict(along)[0.5] for each in (0.05, 1, 10))
    stiff, default, loose = (np.abs(np.diff(curve, 2)).mean() for curve in curves)
    assert 2 * stiff < default < loose


def test_linear_sd_is_the_sd_of_a_normal_prior_on_the_standardised_coefficient():
    x, y = sample(200, np.array([1.0, 0.0]), np.positive, noise_sd=1.0)
    z = np.random.default_rng(1).normal(size=200)
    y += 0.25 * z

    def coefficient(linear_sd):
        draws = quiet_fit(x, y, linear=z, model=bq.Model(linear_sd=linear_sd)).posterior["linear"]
        return draws.to_numpy().ravel() * z.std() / y.std()

    free = coefficient(100)
    halved, held = coefficient(free.std()), coefficient(1e-3)
    assert coefficient(3).mean() == pytest.approx(free.mean(), abs=0.05 * free.std())
    assert halved.mean() == pytest.approx(free.mean() / 2, abs=0.5 * free.std())
    assert abs(held.mean()) < 1e-3 and held.std() == pytest.approx(1e-3, rel=0.5)


def test_a_linear_mean_is_the_defaults_own_behaviour():
    x, y = sample(150, np.array([0.8, 0.6]))
    default, asked = (quiet_fit(x, y, model=bq.Model(linear_mean=each)).predict(5 * x) for each in (False, True))
    np.testing.assert_array_equal(default, asked)


def test_the_papers_parameters_are_there_and_agree_with_each_other():
    x, y = sample(300, np.array([0.8, 0.6, 0]))
    fit = quiet_fit(x, y, [0.25, 0.5])
    posterior = fit.posterior
    squared_norm = (posterior["beta"] ** 2).sum("predictor")
    for name in ("d", "gamma", "lam"):
        assert posterior[name].dims == ("chain", "draw", "tau")
        assert (posterior[name] > 0).all() and np.isfinite(posterior[name]).all()
    np.testing.assert_allclose(posterior["d"], 1 / squared_norm)
    np.testing.assert_allclose(posterior["beta"] / np.sqrt(squared_norm), posterior["index_std"])
    np.testing.assert_allclose(posterior["gamma"].mean(["chain", "draw"]), fit.predict().var() / y.var(), rtol=0.2)


def test_d_is_smaller_for_a_wigglier_link():
    def d_of(frequency):
        data = sample(400, np.array([0.8, 0.6]), lambda t: np.sin(frequency * t), noise_sd=0.2)
        return quiet_fit(*data).posterior["d"].quantile([0.025, 0.975]).to_numpy()

    slow, middling, fast = map(d_of, (1, 2, 4))
    assert fast[1] < middling[0] and middling[1] < slow[0]
