"""What a release saved opens whole, and gives the tables that it gave then."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from tests.releases import pin, pin_0_2, pin_0_3

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
HERE = Path(__file__).parent
RELEASE_0_2 = HERE / "release-0.2"
RELEASE_0_3 = HERE / "release-0.3"
FIT_TABLES = {RELEASE_0_2: pin_0_2.fit_tables, RELEASE_0_3: pin_0_3.fit_tables}
# Beyond its interval a link solves an ill-conditioned system, which magnifies one BLAS's rounding against another's.
MAY_EXTRAPOLATE = ("predict_interval", "pointwise_effects", "partial_dependence", "predict_new", "predict_draws")


def assert_same(found, path):
    for name, columns in json.loads(path.read_text(encoding="utf-8")).items():
        then, now = (
            pd.DataFrame(columns),
            found[name].rename(columns=str).rename_axis(columns=None).reset_index(drop=True),
        )
        now = now.astype(dict.fromkeys(now.select_dtypes("Int64"), float))  # JSON has one kind of gap
        if name == "summary" and path.stem == "default":  # no chain samples this sigma, so it has no diagnostics
            for table in (then, now):
                table.loc[table["parameter"] == "sigma", ["ess", "rhat"]] = np.nan
        if name == "summary":  # the two middle draws are equally far from the median, so rounding decides their ranks
            np.testing.assert_allclose(now["rhat"], then.pop("rhat").astype(float), rtol=2e-3)
        outside = np.zeros(len(then), bool)
        if name in MAY_EXTRAPOLATE:
            outside = then.filter(like="extrapolated").to_numpy()[:, 0] > 0
        for rows, tolerance in ((~outside, 1e-6), (outside, 2e-3)):
            options = {"check_dtype": False, "rtol": tolerance, "atol": tolerance, "obj": name}
            pd.testing.assert_frame_equal(now.loc[rows, then.columns], then[rows], **options)


@pytest.mark.parametrize("path", sorted(HERE.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_fit_gives_its_tables_and_does_so_after_being_saved_again(path, tmp_path):
    fit, tables = bq.load(path), FIT_TABLES.get(path.parent, pin.fit_tables)
    fit.save(tmp_path / "again.nc")
    for each in (fit, bq.load(tmp_path / "again.nc")):
        later = {"slopes": each.slopes()} if path.parent.name in ("format3", "format4") else {}
        assert_same(tables(each) | later, path.with_suffix(".json"))


@pytest.mark.parametrize("folder", sorted(HERE.glob("*/study")), ids=lambda folder: folder.parent.name)
def test_a_study_gives_its_tables_when_opened_and_when_asked_for_again(folder, tmp_path):
    assert_same(pin.study_tables(bq.load_study(folder)), folder.with_suffix(".json"))
    copy = shutil.copytree(folder, tmp_path / "study")
    settings = pin_0_3.STUDY if folder.parent == RELEASE_0_3 else pin.STUDY
    assert_same(pin.study_tables(bq.study(**settings, out=copy)), folder.with_suffix(".json"))


@pytest.mark.parametrize("release", [RELEASE_0_2, RELEASE_0_3], ids=lambda release: release.name)
def test_an_unfinished_study_opens_with_what_it_has(release):
    with pytest.warns(bq.FitWarning, match="unfinished: 4 of 8"):
        study = bq.load_study(release / "unfinished")
    assert_same(pin.study_tables(study), release / "unfinished.json")


@pytest.mark.parametrize(("name", "rough"), [("rough", True), ("censored", False)])
def test_the_files_hold_both_kinds_of_link(name, rough):
    (draws,) = bq.load(RELEASE_0_2 / f"{name}.nc")._record.draws
    assert draws.posterior.index.basis.rough == rough


@pytest.mark.slow
def test_an_unfinished_study_is_continued_keeps_its_fits_and_says_that_it_has_two_samplers(tmp_path):
    folder = shutil.copytree(HERE / "release-0.2" / "unfinished", tmp_path / "study")
    before = bq.load_study(folder).replicates()
    with pytest.warns(bq.FitWarning, match=r"different versions of the package: .*4 by 0\.2\.0"):
        after = bq.study(**pin_0_2.UNFINISHED, out=folder).replicates()
    kept = after[after["effort"].isna()].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, before, check_exact=True)
    assert len(after) > len(before) and (np.abs(after["mean"] - after["true"]) < 5 * after["sd"]).all()
    with pytest.warns(bq.FitWarning, match="different versions"):
        pd.testing.assert_frame_equal(bq.load_study(folder).replicates(), after, check_exact=True)


@pytest.mark.slow
def test_an_unfinished_study_of_the_default_model_is_continued_and_keeps_its_fits(tmp_path):
    folder = shutil.copytree(RELEASE_0_3 / "unfinished", tmp_path / "study")
    before = bq.load_study(folder).replicates()
    after = bq.study(**pin_0_3.UNFINISHED, out=folder).replicates()
    labels = ["tau", "replicate", "parameter"]
    kept = before[labels].merge(after, on=labels)
    pd.testing.assert_frame_equal(kept[before.columns], before, check_exact=True)
    index = after[after["parameter"] != "sigma"]
    assert len(after) == 2 * len(before) and (np.abs(index["mean"] - index["true"]) < 5 * index["sd"]).all()
