"""Data sets drawn from mixtures of flaws and of extreme units: each gives finite answers, or says why not."""

import numpy as np
import pytest

import bqsim_jax as bq
from tests.conftest import quiet_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

COLUMNS = [
    lambda v, rng: v,
    lambda v, rng: np.exp(rng.uniform(1, 5) * v),
    lambda v, rng: v / rng.normal(size=len(v)),
    lambda v, rng: 1.0 * (v > np.quantile(v, rng.choice([0.5, 0.9, 0.995]))),
    lambda v, rng: np.round(v),
    lambda v, rng: np.maximum(v - rng.uniform(0, 2), 0),
]
LINKS = [np.positive, np.tanh, np.abs, np.sign, np.zeros_like, np.square, lambda t: np.sin(4 * t)]
RESPONSES = [
    *COLUMNS,
    lambda v, rng: np.clip(v, -0.5, 0.5),
    lambda v, rng: 1.0 * rng.poisson(np.exp(np.clip(v, -5, 5))),
    lambda v, rng: np.exp(v) * (rng.random(len(v)) < 0.6),
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def dirty(values, rng):
    if rng.random() < 0.25:
        values[rng.choice(len(values), 1 + len(values) // pick(rng, [10, 50, 1000]))] = pick(rng, [-999, 1e7, 1e30])
    if rng.random() < 0.3:
        values = (values + pick(rng, [0, 0, 1e9])) * 10.0 ** rng.integers(-100, 100)
    return values


def flawed(seed):
    rng = np.random.default_rng(seed)
    n, p = pick(rng, [10, 25, 60, 120, 300]), pick(rng, [1, 2, 3, 3, 8])
    normal = rng.normal(size=(n, p + 1))
    table = np.transpose([pick(rng, COLUMNS)(column, rng) for column in normal.T])
    t = (pick(rng, [normal, np.arcsinh(table)])[:, :p] @ rng.normal(size=p)) / p**0.5
    noise = pick(rng, [0, 1e-6, 0.1, 1]) * rng.standard_t(pick(rng, [1, 30]), n)
    y = dirty(pick(rng, RESPONSES)(np.clip(pick(rng, LINKS)(t) + noise, -30, 30), rng), rng)
    table = np.transpose([dirty(column.copy(), rng) for column in table.T])
    model = bq.Model(pick(rng, ["lasso", "lasso", "horseshoe", "g"]), calibrated=rng.random() < 0.85)
    options = {"tau": pick(rng, [0.01, 0.1, 0.5, 0.5, 0.9, 0.999]), "model": model}
    options |= {"linear": table[:, p:]} if rng.random() < 0.25 else {}
    options |= {"weights": np.exp(pick(rng, [1, 8]) * rng.normal(size=n))} if rng.random() < 0.25 else {}
    options |= {"groups": np.arange(n) // pick(rng, [3, n // 2])} if model.calibrated and rng.random() < 0.2 else {}
    return table[:, :p], y, options


def assert_finite_or_refused(seed, **run):
    x, y, options = flawed(seed)
    try:
        fit = quiet_fit(x, y, **options, **run)
    except bq.InputError as error:
        assert any(cause in str(error) for cause in ("is constant", "collinear", "duplicates", "too extreme"))
        return
    for table in (fit.predict_interval(), fit.index_interval(), fit.effects(), fit.link()):
        assert np.isfinite(table[["estimate", "lower", "upper"]]).all(axis=None)
    assert repr(fit)
    if options["model"].calibrated and y.min() > 0:
        assert (fit.predict() > 0).all(axis=None)


def seeds_of(seeds, calibrated):
    return [seed for seed in seeds if flawed(seed)[2]["model"].calibrated == calibrated]


@pytest.mark.parametrize("seed", seeds_of([*range(100, 124), *range(1000, 1010)], calibrated=True))
def test_the_default_model(seed):
    assert_finite_or_refused(seed)


@pytest.mark.parametrize("seed", seeds_of(range(100, 124), calibrated=False))
def test_the_papers_variational_fit(seed):
    assert_finite_or_refused(seed, sampler="variational", chains=1, draws=50)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds_of(range(124, 224), calibrated=True))
def test_the_default_model_on_many_more(seed):
    assert_finite_or_refused(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds_of(range(1000, 1010), calibrated=False))
def test_the_papers_sampler(seed):
    assert_finite_or_refused(seed, chains=2, warmup=100, draws=50)
