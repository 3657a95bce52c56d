import numpy as np
import pytest

from bqsim_jax.approximate.multistart import TRIES, sample_of
from bqsim_jax.approximate.search import search
from bqsim_jax.model.spec import resolve
from bqsim_jax.studies.designs import DESIGNS
from tests.tasks import task_of


def cosine(x, y, index, tau=0.5, sparse=False):
    sample = sample_of(task_of(x, y, tau).posterior(resolve("paper")))
    (found,) = search(sample, count=1, tries=TRIES, sparse=sparse).directions
    return abs(np.corrcoef(sample.table @ found, x @ index)[0, 1])


@pytest.mark.parametrize("design", ["example1", "example3", "example5_sparse", "oscillating", "heavy_tails"])
@pytest.mark.parametrize("seed", range(3))
def test_the_direction_is_found_with_or_without_a_linear_trend(design, seed):
    sample = DESIGNS[design](np.random.default_rng(seed), 150, 0.5)
    assert cosine(sample.x, sample.y, sample.index) > 0.97


def test_a_direction_that_sets_only_the_spread_is_found_in_the_tail():
    rng = np.random.default_rng(0)
    x, index = rng.normal(size=(1000, 4)), np.array([1.0, -1, 0, 0])
    assert cosine(x, np.exp(x @ index / 2) * rng.normal(size=1000), index, 0.9) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_three_predictors_are_found_among_more_than_there_are_rows(seed):
    rng = np.random.default_rng(seed)
    x, index = rng.uniform(-1, 1, (100, 120)), np.r_[np.zeros(117), 1, -1, 1]
    assert cosine(x, np.cos(x @ index) + 0.1 * rng.normal(size=100), index, sparse=True) > 0.95
