"""Each statistic gives the same in NumPy and under a trace, and takes no notice of rows that do not count."""

import jax
import numpy as np
import pytest

from bqsim_jax.data.outliers import fences, stray_limits
from bqsim_jax.data.ties import point_masses, untied
from bqsim_jax.numerics import robust
from bqsim_jax.numerics.control import iterate, when


def statistics(values, counted):
    weights, limits = counted * (1 + np.arange(len(values)) % 3.0), point_masses(values, counted)
    return (
        robust.quantile(values, np.array([0, 0.1, 0.5, 1]), counted),
        robust.weighted_quantile(values, np.array([1e-9, 0.3, 0.999]), weights),
        robust.moments(values, counted),
        robust.count_distinct(values, counted),
        robust.mid_ranks(values, weights)[:60],
        fences(values, counted),
        stray_limits(values, counted),
        limits,
        untied(values, limits, counted)[:60],
    )


COMPILED = jax.jit(statistics)


@pytest.mark.parametrize("seed", range(12))
def test_padding_and_tracing_change_nothing(seed):
    rng = np.random.default_rng(seed)
    column = [rng.normal(size=60), rng.poisson(2, 60) / 2, rng.standard_cauchy(60)][seed % 3]
    column[7] += 9999 * (seed % 2)
    plain = statistics(column, np.ones(60, bool))
    np.testing.assert_allclose(plain[0], np.quantile(column, [0, 0.1, 0.5, 1]))
    assert plain[3] == len(set(column))
    padded, counted = np.r_[column, rng.choice([0, -1e6, 1e6], 20)], np.arange(80) < 60
    with jax.enable_x64(True):
        for other in (statistics(padded, counted), COMPILED(padded, counted)):
            for ours, theirs in zip(jax.tree.leaves(other), jax.tree.leaves(plain), strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_each_lane_of_a_batch_takes_its_own_turns():
    def halvings(xp, start):
        halved = iterate(xp, lambda _, value: (value / 2, value < 4), start, 5)
        return when(halved > 2, lambda value: -value, halved)

    starts = np.array([1.0, 10.0, 1024.0])
    batched = jax.vmap(lambda start: halvings(jax.numpy, start))(starts)
    assert batched.tolist() == [halvings(np, start) for start in starts] == [0.5, 1.25, -32]
