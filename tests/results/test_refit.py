from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.results import refit, resampling


@pytest.fixture
def batches(monkeypatch):
    """The lists of tasks that reach the sampler, which still runs them."""
    seen, sample = [], refit.sample

    def spy(tasks, settings):
        seen.append(tasks)
        return sample(tasks, settings)

    monkeypatch.setattr(refit, "sample", spy)
    return seen


def with_settings(fit, **changes):
    return bq.Fit(replace(fit._record, live_settings=replace(fit._record.settings(), **changes)))


@pytest.mark.parametrize("seed", range(5))
def test_folds_keep_groups_whole_and_balance_weight(clustered_fit, trial_fit, seed):
    record = clustered_fit._record
    fold = resampling.assign_folds(record, 4, seed)
    assert (pd.Series(fold).groupby(record.design.groups).nunique() == 1).all()
    assert np.ptp(np.bincount(fold, record.weights)) <= np.bincount(record.design.groups, record.weights).max()
    assert sorted(np.bincount(resampling.assign_folds(trial_fit._record, 4, seed))) == [37, 37, 38, 38]
    assert not np.array_equal(fold, resampling.assign_folds(record, 4, seed + 1))


def test_cross_validation_is_one_batch_and_measures_held_out_loss(clustered_fit, trial, batches):
    with pytest.warns(bq.FitWarning, match="10 of 10 folds did not converge.*more draws"):
        row = with_settings(clustered_fit, draws=20).cross_validate(10, progress=False).iloc[0]
    (tasks,) = batches
    assert [len(task.y) for task in tasks] == [135] * 10
    for task in tasks:
        np.testing.assert_allclose([task.weights.mean(), task.y.std(ddof=1), *task.x.std(axis=0, ddof=1)], 1)
        assert list(np.unique(task.groups)) == list(range(27))
    best = np.average(np.abs(trial["score"] - trial["median"]) / 2, weights=1 + np.arange(150) % 3)
    assert best - row["se"] < row["check_loss"] < 1.5 * best < row["constant_loss"] / 2
    assert 0.5 < row["se"] / (0.3 / np.sqrt(150)) < 2.5  # the loss of standard normal noise has sd 0.3
    assert abs(row["share_below"] - 0.5) < 4 * 0.5 / np.sqrt(150)
    assert row["unconverged"] == 10


@pytest.mark.parametrize(
    ("changes", "cure"),
    [({"draws": None}, "a tau nearer 0.5"), ({"model": bq.Model(calibrated=False), "sampler": "variational"}, "auto")],
)
def test_refits_that_do_not_converge_are_counted_and_get_their_models_cure(trial_fit, monkeypatch, changes, cure):
    sample = refit.sample

    def unconverged(tasks, settings):
        return [replace(draws, info=draws.info | {"converged": False}) for draws in sample(tasks, settings)]

    monkeypatch.setattr(refit, "sample", unconverged)
    fit = with_settings(bq.Fit(trial_fit._record.at(0.5)), **changes)
    with pytest.warns(bq.FitWarning, match=f"2 of 2 folds did not converge.*{cure}"):
        assert fit.cross_validate(2, progress=False)["unconverged"].item() == 2


def test_the_bootstrap_resamples_whole_groups(clustered_fit):
    groups = clustered_fit._record.design.groups
    first, second = resampling.resamples(clustered_fit._record, 2, seed=0)
    counts = pd.Series(first.counts).groupby(groups)
    assert (counts.nunique() == 1).all() and counts.first().sum() == 30 and (counts.first() == 0).any()
    assert not np.array_equal(first.counts, second.counts)
    design, _ = refit.restrict(clustered_fit._record, first.counts)
    weights = (clustered_fit._record.weights * first.counts)[first.counts > 0]
    np.testing.assert_allclose(design.weights, weights / weights.mean())


@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
def test_bootstrap_estimates_take_the_fits_sign_whatever_the_batch_size(clustered_fit, altered, batches, monkeypatch):
    fit = with_settings(clustered_fit, draws=20)
    table = fit.bootstrap(3, progress=False)
    assert [len(tasks) for tasks in batches] == [3]
    assert list(table) == ["replicate", "tau", "predictor", "estimate", "estimate_std", "converged", "note"]
    for column, standardised in (("estimate", False), ("estimate_std", True)):
        own = fit.index_interval(standardised=standardised)["estimate"].to_numpy()
        assert (table[column].to_numpy().reshape(3, 3) @ own > 0.98).all()
    monkeypatch.setattr(refit, "BATCH_BYTES", 1)
    turned = altered(fit, values={"beta": -fit._record.draws[0].values["beta"]})
    np.testing.assert_array_equal(turned.bootstrap(2, progress=False)["estimate"], -table["estimate"][:6])


def test_a_term_that_is_constant_in_a_resample_is_left_out(clustered_fit):
    record = clustered_fit._record
    counts = 1 * (record.design.z[:, 0] == 0)
    design, kept = refit.restrict(record, counts)
    assert design.linear_terms == ("site[south]",)
    assert list(kept) == [True, True, True, False, True]
    with pytest.raises(bq.InputError, match="Too little variation"):
        refit.restrict(record, counts * (counts.cumsum() <= 4))


def test_bad_counts_are_refused(clustered_fit):
    for folds, message in ((1, "at least 2"), (31, "30 groups")):
        with pytest.raises(bq.InputError, match=message):
            clustered_fit.cross_validate(folds)
    with pytest.raises(bq.InputError, match="replicates"):
        clustered_fit.bootstrap(0)
