import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.studies import batches, replicate
from bqsim_jax.studies.designs import example1
from bqsim_jax.studies.plan import study_settings

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


def numbers(study, query):
    return study.replicates().query(query).drop(columns="example").reset_index(drop=True)


def test_the_table_has_the_labels_of_the_paper_and_sound_figures(both):
    table = both.table()
    assert list(table.columns[:6]) == ["example", "n", "tau", "method", "parameter", "mse"]
    assert table.iloc[0, :5].tolist() == ["example1", 100, 0.5, "BQSIM", "beta1"]
    assert len(table) == 12 and (table["replicates"] == 6).all() and not table["failed"].any()
    assert (table["mse"] < 0.003).all() and (table["link_error"] < 0.12).all()
    assert (abs(table["share_below"] - table["tau"]) < 0.1).all()
    bayes, rival = (table[table["method"] == name] for name in ("BQSIM", "QSIM"))
    assert (bayes["coverage"] >= 0.5).all() and (bayes["band_coverage"] > 0.6).all()
    assert bayes["unconverged"].gt(0).all() and bayes["sd"].between(0.008, 0.04).all()
    assert rival[["coverage", "sd", "band_coverage", "ess"]].isna().all(axis=None)


def test_the_papers_sign_rule_takes_no_help_from_the_truth(small):
    def first_negative(rng, n, tau):
        x, y, index, *_ = example1(rng, n, tau)
        return x, y, -index

    found = bq.study(first_negative, **small | {"tau": 0.5, "replicates": 2}).replicates()
    assert (found["mean"] < 0).all()
    np.testing.assert_allclose(found["mean_first_positive"], -found["mean"])


def test_a_replicate_depends_on_the_seed_and_its_number_alone(both, small, monkeypatch):
    monkeypatch.setattr(batches, "free_bytes", lambda: 1)  # batches of one
    fewer = bq.study("example1", **small | {"tau": 0.9, "replicates": 2})
    expected = numbers(both, "tau == 0.9 and replicate < 2 and method == 'BQSIM'")
    pd.testing.assert_frame_equal(numbers(fewer, "n > 0"), expected, check_exact=True)
    other = bq.study("example1", **small | {"tau": 0.9, "replicates": 2, "seed": 4})
    assert not np.isin(other.replicates()["mean"], both.replicates()["mean"]).any()


def test_a_plain_tuple_will_do_and_estimates_follow_the_truths_sign_and_units(small):
    units = np.array([1.0, 10.0, 0.1])

    def mine(rng, n, tau):
        x, y, index, *_ = example1(rng, n, tau)
        return x * units, y, -3 * index / units

    table = bq.study(mine, method=["BQSIM", "QSIM"], **small | {"tau": 0.5, "replicates": 2}).table()
    assert set(table["example"]) == {"mine"} and table["link_error"].isna().all()
    np.testing.assert_allclose(table["true"][:3], -1 / units / np.linalg.norm(1 / units))
    np.testing.assert_allclose(table["mean"], table["true"], rtol=0.15)


def test_example4_reports_sigma_in_the_units_of_the_response(small):
    table = bq.study("example4", **small | {"tau": 0.5}).table().set_index("parameter")
    assert table.loc["sigma", "true"] == pytest.approx(0.05)
    assert table.loc["sigma", "mean"] == pytest.approx(0.05, abs=0.01)  # the sd of this mean is 0.002


def test_bad_replicates_are_counted_and_leave_the_others_untouched(both, small, monkeypatch):
    def faulty(rng, n, tau):
        number = rng.bit_generator.seed_seq.spawn_key[0]
        sample = example1(rng, n, 0.5 / (number != 0))
        return sample._replace(y=sample.y * (np.nan if number == 2 else 1))

    def fragile(tasks, *others, **options):
        if any(task.seed[1] == 4 for task in tasks):
            raise RuntimeError("device lost")
        return real(tasks, *others, **options)

    real = replicate.fit_all
    monkeypatch.setattr(replicate, "fit_all", fragile)
    with pytest.warns(bq.FitWarning, match="3 of 6 fits failed"):
        study = bq.study(faulty, **small | {"tau": 0.5})
    assert study.table()[["replicates", "failed"]].to_numpy().tolist() == [[6, 3]] * 3
    errors = study.replicates().groupby("replicate")["error"].first()
    assert "ZeroDivisionError" in errors[0] and "NaN" in errors[2] and "device lost" in errors[4]
    sound = "tau == 0.5 and method == 'BQSIM' and replicate % 2 == 1"
    pd.testing.assert_frame_equal(numbers(study, sound), numbers(both, sound), check_exact=True)


def test_the_batch_shrinks_with_memory(monkeypatch):
    settings = study_settings("paper", "auto", 2, None, None)
    sizes = []
    for free in (2**40, 40 * batches.task_bytes(1000, 3, settings), 1):
        monkeypatch.setattr(batches, "free_bytes", lambda free=free: free)
        sizes.append(batches.batch_size((1000, 3), "BQSIM", settings))
    assert sizes[0] >= batches.CPU_BATCH and sizes[1:] == [10, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": "example9"}, "Unknown design"),
        ({"design": lambda rng, n: None}, "called as design"),
        ({"design": lambda rng, n, tau: example1(rng, n, tau)[:2]}, r"must return \(x, y, index\)"),
        ({"design": lambda *args: example1(*args)._replace(index=[1, 1])}, "true index must be 3"),
        ({"design": lambda *args: example1(*args)._replace(quantile=np.sum)}, "one number for each row"),
        ({"design": lambda *args: example1(*args)._replace(groups=[0, 1])}, "one label for each"),
        ({"design": lambda *args: example1(*args)._replace(sigma=-1)}, "sigma must be a positive"),
        ({"n": 5}, "n must be a whole number"),
        ({"n": [100, 100]}, "different ones"),
        ({"n": []}, "different ones"),
        ({"tau": 90}, "tau must be"),
        ({"method": "lasso"}, "Unknown method"),
        ({"replicates": 0}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"model": "best"}, "Unknown model"),
        ({"client": 8786}, "client must be"),
        ({"out": 3}, "must be a path"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises(bq.InputError, match=message):
        bq.study(**{"design": "example1", "out": tmp_path / "study", "progress": False} | change)
    assert not (tmp_path / "study").exists()


def test_taus_that_share_an_index_are_fitted_together():
    def largest_gap(model):
        study = bq.study("example1", 100, [0.25, 0.5], replicates=2, model=model, progress=False)
        means = study.replicates().pivot(index=["replicate", "parameter"], columns="tau", values="mean")
        return (means[0.25] - means[0.5]).abs().max()

    assert largest_gap(bq.Model(shared_index=True)) < largest_gap("calibrated") / 10
