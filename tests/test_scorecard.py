"""The scorecard's truths are true, and its ratios pair the right rows."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.scorecard import hard, release


@pytest.mark.parametrize("tau", hard.TAUS)
@pytest.mark.parametrize("name", hard.CELLS)
def test_a_hard_cell_has_tau_of_its_responses_under_its_quantile_on_each_side_of_a_predictor(name, tau):
    x, y = hard.CELLS[name].draw(np.random.default_rng(0), 20_000)
    is_below = y < hard.CELLS[name].quantile(x, tau)
    for column in x.T[:3]:
        is_high = column > np.median(column)
        for half in (is_below[is_high], is_below[~is_high]):
            assert half.mean() == pytest.approx(tau, abs=4 * np.sqrt(tau * (1 - tau) / len(half)))


@pytest.mark.parametrize("tau", hard.TAUS)
@pytest.mark.parametrize("name", [name for name in hard.CELLS if name != "pure_noise"])
def test_a_hard_cells_quantile_rises_with_its_index_alone(name, tau):
    cell = hard.CELLS[name]
    x, _ = cell.draw(np.random.default_rng(0), 200)
    along_index = cell.quantile(x, tau)[np.argsort(x @ cell.true_index(tau))]
    assert (np.diff(along_index) > 0).all()


def test_pure_noise_has_no_index():
    assert hard.CELLS["pure_noise"].true_index(0.9) is None


@pytest.mark.parametrize("part", release.PARTS)
def test_a_ratio_is_to_the_same_row_of_the_release(part):
    reversed_rows = pd.read_csv(release.FOLDER / f"scorecard_{part}.csv")[::-1]
    figures = [name for name in release.COMPARED if name in reversed_rows]
    reversed_rows[figures] *= 2
    ratios = release.with_ratios(part, reversed_rows).filter(like="_over_release")
    assert list(ratios) == [f"{name}_over_release" for name in figures]
    np.testing.assert_allclose(ratios, 2)


def test_a_row_that_the_release_lacks_has_no_ratio():
    table = release.with_ratios("flawed", pd.DataFrame({"table": ["unknown", "code_in_response"], "loss": 0.5}))
    assert table["loss_over_release"].isna().tolist() == [True, False]
