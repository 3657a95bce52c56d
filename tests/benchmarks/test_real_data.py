import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

from benchmarks import real_data


def test_losses_are_held_out_and_the_table_marks_the_best():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    y = 3 * x[:, 0] + rng.normal(size=400)
    methods = {
        real_data.OURS: lambda tau: DummyRegressor(strategy="quantile", quantile=tau),
        real_data.LINEAR: real_data.METHODS[real_data.LINEAR],
    }
    results = real_data.compare("made up", x, y, methods)
    linear = results[results["method"] == real_data.LINEAR]
    # The true quantile's expected loss is the normal density there. One row's loss has an sd of at most 0.31.
    assert list(linear["loss"]) == pytest.approx(stats.norm.pdf(stats.norm.ppf(real_data.TAUS)), abs=3 * 0.31 / 20)
    lines = real_data.markdown(results).splitlines()
    assert lines[2].startswith("| made up | 400 | 2 | 0.1 |")
    assert all(line.endswith("| **1.000** |") for line in lines[2:6])
