"""The samplers against NUTS, and intervals against the truth."""

import jax
import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.results.target import coordinates
from bqsim_jax.samplers.identified import align_all
from tests import nuts
from tests.beyond.borrowing import without_borrowing
from tests.beyond.fits import table
from tests.conftest import quiet_fit

pytestmark = pytest.mark.slow
CASES = {
    "indices and a smooth term": {"X": "I(two + b**2 / 3) ~ a + b + c + d + s(b)", "model": bq.Model(indices=2)},
    "shared and censored": {"X": "one ~ a + b + c", "model": bq.Model(shared_index=True), "censored": ("limit", None)},
}


def quantities(posterior, values, rows):
    """The indices, the logs of their scales, and the quantile at some rows."""
    own = [term.own(values) for _, term in posterior.indices]
    pooled = {name: np.concatenate(part) for name, part in values.items()}
    found = [posterior.reported_quantile(pooled, rows).reshape(*values["norm"].shape, -1)]
    found += [each["beta"] / each["norm"][..., None] for each in own]
    return np.dstack(found + [np.log(each[name]) for each in own for name in ("norm", "gamma")])


@pytest.mark.parametrize("case", CASES)
def test_nuts_agrees_with_the_sampler(case, tmp_path):
    with without_borrowing():  # which corrects the draws, and so is no part of the target
        quiet_fit(y=table(120), tau=[0.3, 0.6], draws=2000, **CASES[case]).save(tmp_path / "fit.nc")
    fit = bq.load(tmp_path / "fit.nc")
    record = fit._record.at(0.6)
    with jax.enable_x64(True):
        theirs = nuts.reported(coordinates(record), nuts.by_blackjax(fit.target(0.6), 2000))
    (draws,), rows = record.draws, record.standardise(record.columns[:5])
    theirs = align_all(draws.posterior, theirs, np.zeros((1, 2000), int))[0]
    ours = {name: part for name, part in draws.values.items() if name != "offset"}
    nuts.assert_agree(*(quantities(draws.posterior, values, rows) for values in (ours, theirs)))


@pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
@pytest.mark.parametrize(
    "design, options",
    [
        ("smooth_terms", {}),
        ("two_indices", {"indices": "auto"}),
        ("saturating", {"monotone": True}),
        ("detection_limits", {}),
        ("changing_skew", {"shared_index": True}),
    ],
)
def test_intervals_cover(design, options):
    """Right intervals give each mean a Monte Carlo error of about 0.025. Wrong ones must not widen their own bound."""
    study = bq.study(design, 500, [0.5, 0.9], 25, model=bq.Model(**options), sampler="variational", progress=False)
    rows = study.replicates().assign(index=lambda rows: rows["true"].between(rows["lower"], rows["upper"]))
    each = rows.groupby("replicate")[["index", "band_coverage"]].mean()
    assert (each.mean() > 0.95 - 3 * each.sem().clip(upper=0.025)).all(), each.mean()
    assert (rows["half_width"] < 0.1).all()
