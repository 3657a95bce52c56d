"""The GIG sampler against SciPy, from tiny to huge parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from bqsim_jax.model.gig import sample_gig

SIZE = 20_000
# Some sixty seeded tests share this level, so a sound sampler fails one of them for under 1% of seeds.
LEVEL = 1e-4
compiled = jax.jit(sample_gig)


def draw(p, a, b, seed=0, dtype=np.float64):
    with jax.enable_x64(True):
        return np.asarray(compiled(jax.random.key(seed), *(np.full(SIZE, value, dtype) for value in (p, a, b))))


def scipy_cdf_of_log(p, a, b, logs):
    """SciPy's density, integrated on the log scale, where its own cdf loses the mass at extreme parameters."""
    margin = np.ptp(logs)
    grid = np.linspace(logs.min() - margin, logs.max() + margin, 60_001)
    law = stats.geninvgauss(p, np.sqrt(a * b), scale=np.sqrt(b / a))
    cdf = integrate.cumulative_trapezoid(np.exp(law.logpdf(np.exp(grid)) + grid), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    return lambda values: np.interp(values, grid, cdf)


@pytest.mark.parametrize("p", [-20, -0.5, 0, 1e-3, 0.5, 3])
@pytest.mark.parametrize("a, b", [(1e-10, 1e-10), (1e-3, 2), (1, 1), (1e8, 1e-12), (50, 3e3), (1e7, 1e9)])
def test_matches_scipy(p, a, b):
    logs = np.log(draw(p, a, b))
    assert stats.kstest(logs, scipy_cdf_of_log(p, a, b, logs)).pvalue > LEVEL


def test_matches_scipys_sampler_at_random_parameters():
    rng = np.random.default_rng(0)
    for seed in range(10):
        p, (a, b) = rng.normal(0, 5), 10 ** rng.uniform(-4, 4, 2)
        theirs = stats.geninvgauss(p, np.sqrt(a * b), scale=np.sqrt(b / a)).rvs(SIZE, random_state=rng)
        assert stats.ks_2samp(draw(p, a, b, seed), theirs).pvalue > LEVEL


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "p, a, b, law",
    [
        (0.5, 3, 0, stats.gamma(0.5, scale=2 / 3)),
        (0.5, 1e20, 1e-37, stats.gamma(0.5, scale=2e-20)),
        (1e4, 2, 0, stats.gamma(1e4)),
        (-2, 0, 5, stats.invgamma(2, scale=2.5)),
        (-0.5, 4, 9, stats.invgauss(1 / 6, scale=9)),
    ],
)
def test_limits(p, a, b, law, dtype):
    draws = draw(p, a, b, dtype=dtype)
    assert draws.dtype == dtype
    assert stats.kstest(draws.astype(float), law.cdf).pvalue > LEVEL


def test_huge_parameters_give_the_normal_limit():
    assert stats.kstest(draw(0.5, 1e20, 1e20), stats.norm(1, 1e-10).cdf).pvalue > LEVEL


@pytest.mark.parametrize("dtype, decades", [(np.float64, 300), (np.float32, 36)])
def test_any_valid_parameters_give_a_positive_float(dtype, decades):
    rng = np.random.default_rng(1)
    a, b = 10 ** rng.uniform(-decades, decades, (2, SIZE))
    p = rng.choice([-1, 0, 1], SIZE) * 10 ** rng.uniform(-12, 12, SIZE)
    draws = draw(p, a, b * (rng.random(SIZE) < 0.9), dtype=dtype)
    assert np.all(np.isfinite(draws) & (draws > 0))


def test_bad_entries_are_nan_and_spare_the_others():
    p, a, b = jnp.array([[jnp.nan, 1, 1], [1, jnp.inf, 1], [1, 1, -1], [1, 1, jnp.nan], [1, 1, 1]]).T
    assert np.isnan(sample_gig(jax.random.key(0), p, a, b)).tolist() == [True, True, True, True, False]


def test_broadcasts_and_maps():
    keys = jax.random.split(jax.random.key(0), 4)
    draws = jax.vmap(lambda key: sample_gig(key, 1, jnp.ones((3, 1)), jnp.ones(2)))(keys)
    assert draws.shape == (4, 3, 2)
    assert np.unique(draws).size == 24
