import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import real_data


@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
def test_losses_are_held_out_and_are_set_against_the_linear_models():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    y = 3 * x[:, 0] + rng.normal(size=400)
    rivals = {"linear": real_data.RIVALS["linear"], "zero": lambda x, y, new: np.zeros((len(new), 3))}
    results = pd.DataFrame(row for fold in range(5) for row in real_data.held_out(x, y, fold, rivals))
    linear = results.query("method == 'linear'").groupby("tau")["loss"].sum() / 400
    # The true quantile's expected loss is the normal density there. One row's loss has an sd of at most 0.31.
    assert list(linear) == pytest.approx(stats.norm.pdf(stats.norm.ppf(real_data.TAUS)), abs=3 * 0.31 / 20)
    (row,) = real_data.ratios(results.assign(data="made up", n=400, p=2)).to_dict("records")
    assert row["zero"] > 3 and row["default"] == pytest.approx(1, abs=0.03) and row["default_unconverged"] == 0
