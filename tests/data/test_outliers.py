import numpy as np
import pytest

from bqsim_jax.data.outliers import stray_limits, winsorised
from bqsim_jax.data.ties import point_masses, untied

HONEST = {
    "normal": lambda rng, n: rng.normal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "lognormal": lambda rng, n: rng.lognormal(0, 2.5, n),
    "pareto": lambda rng, n: rng.random(n) ** -1.3,
    "counts": lambda rng, n: 1.0 * rng.negative_binomial(0.3, 0.02, n),
    "mostly zero": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.1),
    "rare indicator": lambda rng, n: 1.0 * (np.arange(n) < rng.integers(1, 4)),
}


@pytest.mark.parametrize("n", [40, 500])
@pytest.mark.parametrize("name", HONEST)
def test_heavy_tails_are_seldom_blamed(name, n):
    columns = (HONEST[name](np.random.default_rng(seed), n) for seed in range(200))
    assert sum(tuple(stray_limits(column)) != (column.min(), column.max()) for column in columns) <= 6


@pytest.mark.parametrize("seed", range(20))
def test_codes_and_wrong_units_are_found_in_any_units(seed):
    rng = np.random.default_rng(seed)
    column, count = rng.normal(50, 10, 300), rng.integers(1, 12)
    column[:count] = [-999, 9999, 1000 * column[:count], 1e30][seed % 4]
    column *= 10.0 ** rng.integers(-50, 50)
    assert tuple(stray_limits(column)) == (column[count:].min(), column[count:].max())


def test_a_code_among_a_few_values_is_found():
    assert tuple(stray_limits(np.r_[np.arange(100) % 5 + 1.0, 99])) == (1, 5)


def test_winsorising_leaves_bell_shapes_and_indicators_alone():
    table = np.c_[np.random.default_rng(0).normal(size=500), np.arange(500) < 2]
    np.testing.assert_array_equal(winsorised(table, np.ones(500, bool)), table)


@pytest.mark.parametrize("seed", range(5))
def test_jitter_keeps_the_order_and_the_point_masses(seed):
    y = np.minimum(np.random.default_rng(seed).poisson(2, 400), 4.0)
    limits = point_masses(y, y >= 0)
    jittered = untied(y, limits, y >= 0)
    assert limits == (0, 4) and len(np.unique(jittered)) == 2 + np.sum((y > 0) & (y < 4))
    np.testing.assert_array_equal(jittered.round(), y)
    assert jittered.mean() == pytest.approx(y.mean())
