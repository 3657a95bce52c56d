import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.fitting import run
from bqsim_jax.studies import batches, many
from bqsim_jax.studies.designs import example1

pytestmark = pytest.mark.filterwarnings("ignore:.*need care")

OPTIONS = {"tau": [0.5, 0.75], "model": "paper", "warmup": 150, "draws": 150, "progress": False}
FLIPS = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1]])


@pytest.fixture(scope="module")
def stack():
    samples = [example1(np.random.default_rng(seed), 100, 0.5) for seed in range(3)]
    return np.stack([s.x for s in samples]) * FLIPS[:, None], np.stack([s.y for s in samples])


@pytest.fixture(scope="module")
def table(stack):
    return bq.fit_many(*stack, **OPTIONS)


def test_each_data_set_gets_its_own_index(table):
    estimates = table["estimate"].to_numpy().reshape(3, 2, 3)
    assert (np.abs(np.einsum("dtp,dp->dt", estimates, FLIPS / np.sqrt(3))) > 0.99).all()
    assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_named_frames_in_small_batches_with_a_bad_one_among_them(stack, table, monkeypatch):
    monkeypatch.setattr(batches, "free_bytes", lambda: 1)
    frames = {name: pd.DataFrame(x, columns=list("abc")).assign(y=y) for name, x, y in zip("PQR", *stack, strict=True)}
    frames["Q"]["b"] = 1.0
    with pytest.warns(bq.FitWarning, match="2 of 6 fits failed.*'Q'.*constant"):
        named = bq.fit_many("y ~ a + b + c", frames, **OPTIONS)
    sound = named[named["error"] == ""]
    assert named["dataset"].unique().tolist() == ["P", "Q", "R"] and set(sound["predictor"]) == set("abc")
    np.testing.assert_allclose(sound["estimate"], table.query("dataset != 1")["estimate"], atol=0.02)


def test_a_stack_that_is_no_stack_is_refused(stack):
    x, y = stack
    for arguments, message in [
        ((x, y[:2]), "one for one"),
        (([], []), "empty"),
        ((pd.DataFrame(x[0]), y[0]), "one entry for each data set"),
        ((x[0], y[0]), "No data set in the stack could be fitted"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            bq.fit_many(*arguments, progress=False)


def test_a_model_with_no_index_is_refused(trial):
    with pytest.raises(bq.InputError, match="fit_many reports the index, and this model has none"):
        bq.fit_many("score ~ s(u)", [trial], progress=False)


def test_a_bad_data_set_does_not_part_the_taus_that_share_anothers_index(stack, monkeypatch):
    def sample(tasks, settings):
        if any(task.seed == (0, 0) for task in tasks):
            raise FloatingPointError("overflow")
        return run.sample(tasks, settings)

    monkeypatch.setattr(many, "sample", sample)
    with pytest.warns(bq.FitWarning, match="3 of 9 fits failed"):
        table = bq.fit_many(*stack, [0.3, 0.5, 0.7], model=bq.Model(shared_index=True), progress=False)
    estimates = table.query("error == ''")["estimate"].to_numpy().reshape(2, 3, 3)
    assert np.ptp(estimates, axis=1).max() < 0.005
