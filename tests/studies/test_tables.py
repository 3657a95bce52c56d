import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.studies.tables import cell_table, latex, markdown, replicate_table


def record(replicate, mean, **extra):
    parameters = [{"parameter": "beta1", "true": 0.5, "mean": mean, "lower": mean - 0.15, "upper": mean + 0.15}]
    labels = {"n": 50, "tau": 0.5, "method": "BQSIM", "replicate": replicate}
    return labels | {"parameters": parameters, "converged": True, "notes": ""} | extra


def test_a_cell_keeps_unconverged_replicates_and_counts_failed_ones():
    failed = record(3, 0, parameters=[], converged=False, error="no data")
    records = [record(0, 0.4), record(1, 0.6), record(2, 0.8, converged=False), failed]
    (cell,) = cell_table(replicate_table("mine", records)).to_dict("records")
    squares = np.array([0.01, 0.01, 0.09])
    expected = {"mse": squares.mean(), "mse_se": squares.std(ddof=1) / np.sqrt(3), "bias": 0.1, "coverage": 2 / 3}
    expected |= {"half_width": 0.15, "replicates": 4, "unconverged": 1, "failed": 1}
    assert {name: cell[name] for name in expected} == pytest.approx(expected)


def test_text_stays_text_and_small_numbers_keep_their_digits():
    table = pd.DataFrame({"example": ["a_b|<i>*&%\n_c"], "tau": [0.9995], "mse": [1.2345e-5], "ess": [1234.5678]})
    assert markdown(table).splitlines()[2] == r"| a_b\|\<i\>\*\&% \_c | 0.9995 | 0.0000123 | 1235 |"
    assert r"a\_b\textbar{}\textless{}i\textgreater{}*\&\% \_c & 0.9995 & 0.0000123 & 1235" in latex(table)


def test_a_study_writes_three_formats(both, tmp_path):
    both.to_csv(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), both.table())
    assert len(both.to_markdown().splitlines()) == 2 + 12
    assert both.to_latex(["tau", "mse_se"]).count(r"\\") == 1 + 12
    assert "QSIM" in repr(both)
    with pytest.raises(bq.InputError, match="no column 'msd'"):
        both.to_markdown(["msd"])
