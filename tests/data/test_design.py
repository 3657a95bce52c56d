import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from bqsim_jax import InputError
from bqsim_jax.data.checks import check_arrays, check_level, check_taus
from bqsim_jax.data.prepare import prepare
from bqsim_jax.data.scaling import Scaling

ABC = ["a", "b", "c"]


def with_cell(frame, column, value, row=114):
    changed = frame.astype({column: object}) if isinstance(value, str) else frame.copy()
    changed.loc[row, column] = value
    return changed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: with_cell(f, "b", np.nan), r"'b' has 1 missing value \(row 114\).*missing=\"drop\""),
        (lambda f: with_cell(f, "y", np.nan), r"'y' has 1 missing value \(row 114\)"),
        (lambda f: with_cell(f, "b", np.inf), r"'b' has 1 infinite value \(row 114\)"),
        (lambda f: with_cell(f, "y", -np.inf), r"'y' has 1 infinite value \(row 114\)"),
        (lambda f: with_cell(f, "b", "twelve"), r"'b' has text .* 'twelve' \(row 114\)"),
        (lambda f: with_cell(f, "y", "twelve"), r"'y' has text .* 'twelve' \(row 114\)"),
        (lambda f: f.assign(b=0.1), "'b' is constant"),
        (lambda f: f.assign(b=[0.3, 0.1 + 0.2] * 30), "'b' is constant"),
        (lambda f: f.assign(y=7), "response 'y' is constant"),
        (lambda f: f.assign(c=f.a), "'a' and 'c' are duplicates"),
        (lambda f: f.assign(c=32 - 1.8e8 * f.a), "'a' and 'c' are exactly collinear"),
        (lambda f: f.assign(c=f.a - 2 * f.b + 1), "'a', 'b', 'c' are exactly collinear"),
        (lambda f: f.assign(c=f.a - 2 * f.b).astype(dict.fromkeys(ABC, "float32")), "exactly collinear"),
        (lambda f: f.assign(b=f.b * 1e200), "'b' .* Rescale"),
        (lambda f: f.assign(y=pd.date_range("2020", periods=60)), "holds date"),
        (lambda f: f.assign(b=f.b + 1j), "'b' holds complex"),
        (lambda f: f[:9], "Too few rows: the data have 9"),
        (lambda f: f[:0], "Too few rows"),
    ],
)
def test_bad_values_are_named_with_and_without_a_formula(frame, change, message):
    bad = change(frame)
    with pytest.raises(InputError, match=message):
        prepare(bad[ABC], bad["y"])
    with pytest.raises(InputError, match=message):
        prepare("y ~ a + b + c", bad)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: prepare(f[ABC], f.y[1:]), "60 rows but y has 59"),
        (lambda f: prepare(f[ABC], f[["y", "a"]]), "y must be one column"),
        (lambda f: prepare(f[ABC], None), "y is None"),
        (lambda f: prepare(None, f.y), "X must be a data frame or an array"),
        (lambda f: prepare(np.ones((60, 2, 2)), f.y), r"shape \(60, 2, 2\)"),
        (lambda f: prepare([[1, 2], [3]], [1, 2]), "differ in length"),
        (lambda f: prepare(f[[]], f.y), "no predictors"),
        (lambda f: prepare(f[["a", "b", "a"]], f.y), "Duplicated column name 'a'"),
        (lambda f: prepare(f[["a", "region"]], f.y), "'region' has text.*formula"),
        (lambda f: prepare(f[ABC], f.y[::-1]), "labels in another order"),
        (lambda f: prepare(np.ma.masked_greater(f[ABC].to_numpy(), 1.9), f.y), "'x1' has . missing"),
        (lambda f: prepare(f[ABC], f.y, missing="skip"), "missing must be"),
        (lambda f: prepare(f[ABC], f.y, weights=-f.a), "negative"),
        (lambda f: prepare(f[ABC], f.y, weights=0 * f.a), "Too few rows.*weight zero"),
        (lambda f: prepare(f[ABC], f.y, weights=[1, 2]), "weights has 2"),
        (lambda f: prepare(f[ABC], f.y, groups="yr"), "No column 'yr'"),
        (lambda f: prepare(f[ABC], f.y, groups=np.zeros(60)), "one cluster"),
        (lambda f: prepare("y ~ a + b", f, linear="b"), "not in both"),
        (lambda f: prepare("y ~ a + b", f, linear="I(a + b)"), "exactly collinear"),
        (lambda f: prepare(f[["y", "a"]], "y", linear=["y"]), "also among"),
        (lambda f: prepare(f[["y", "a"]], f.y), "also among"),
        (lambda f: prepare("y ~ a + b", f.assign(b=[[1]] * 59 + ["x"])), "'b' has text"),
        (lambda f: prepare(f[ABC], f.y, linear=f[["a"]] * 2), "differs"),
        (lambda f: prepare("y ~ a", f.to_numpy()), "needs a data frame"),
    ],
)
def test_bad_arguments(frame, call, message):
    with pytest.raises(InputError, match=message):
        call(frame)


def test_collinear_columns_alone_are_named(frame):
    with pytest.raises(InputError, match=r"Columns 'a', 'c', 'd' are"):
        prepare("y ~ a + b + c + d", frame.assign(d=frame.a + frame.c))


def test_duplicates_are_found_when_p_exceeds_n():
    x = np.random.default_rng(1).normal(size=(20, 3000))
    x[:, 2500] = x[:, 7]
    with pytest.raises(InputError, match="'x8' and 'x2501' are duplicates"):
        check_arrays(x, x[:, 0] ** 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x[:, 0],
        lambda x: x[:, :1],
        lambda x: np.random.default_rng(2).normal(size=(60, 100)),
        lambda x: np.random.default_rng(2).normal(size=(60, 59)),
        lambda x: np.repeat(x[:12], 5, axis=0),
        lambda x: (x * 100).astype(np.int16),
        lambda x: x > 1.5,
        lambda x: x.astype(np.float32),
        lambda x: x * [1e-8, 1, 1e8],
        lambda x: x + 1e9,
        lambda x: np.column_stack([x[:, 0], x[:, 0] + 1e-4 * x[:, 1]]),
        lambda x: x.tolist(),
    ],
)
def test_awkward_but_usable_predictors_are_kept_exactly_and_standardise(frame, make):
    x, y = make(frame[ABC].to_numpy()), (frame.y > 1.8).astype(int).to_numpy()
    design, typed = prepare(x, y), np.asarray(x.astype(str) if getattr(x, "dtype", 0) == np.float32 else x, float)
    np.testing.assert_array_equal(design.x, typed.reshape(60, -1), strict=True)
    standard = design.scaling.standardise_x(design.x)
    np.testing.assert_allclose(standard.mean(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(standard.std(axis=0, ddof=1), 1)
    np.testing.assert_allclose(design.scaling.restore_y(design.scaling.standardise_y(y)), y, atol=1e-15)


def test_polars_nullable_and_dict_input_give_the_same_design(frame):
    expected = prepare("y ~ a + region", frame)
    polars = pl.from_pandas(frame)
    for table in (polars, polars.lazy(), frame.convert_dtypes(), frame.to_dict("list")):
        design = prepare("y ~ a + region", table)
        np.testing.assert_array_equal(design.x, expected.x)
        np.testing.assert_array_equal(expected.encoder.encode(table)[0], expected.x)
    assert prepare(polars.select(ABC), polars["y"]).predictors == ("a", "b", "c")


def test_the_design_and_the_users_data_do_not_share_memory(frame):
    x, y, before = frame[ABC].to_numpy(), frame.y.to_numpy(), frame.copy()
    design = prepare(x, y)
    prepare(frame[["a", "y"]], "y", linear=frame[["region"]], weights=frame.b)
    assert not np.shares_memory(design.x, x) and not np.shares_memory(design.y, y)
    pd.testing.assert_frame_equal(frame, before)


def test_drop_reports_rows_and_forgets_their_levels(frame):
    frame.loc[[103, 107], "a"] = np.nan
    frame.loc[107, "region"] = "west"
    frame.loc[110, ["region", "c"]] = None
    design = prepare("y ~ a + region", frame, missing="drop")
    assert design.notes == ("Dropped 3 of 60 rows for missing values (2 in 'a', 1 in 'region'): rows 103, 107, 110.",)
    assert design.predictors == ("a", "region[north]", "region[south]")
    np.testing.assert_array_equal(design.y, frame.y.drop([103, 107, 110]))
    assert list(design.rows) == list(frame.index.drop([103, 107, 110]))


def test_weights_and_groups_by_name_or_by_value(frame):
    frame["w"] = [0, 1, 3] * 20
    by_name = prepare(frame[["y", "a", "w", "sex"]], "y", weights="w", groups="sex")
    by_value = prepare("y ~ a", frame, weights=frame.w * 1e307, groups=list(frame.sex))
    for design in (by_name, by_value):
        assert design.predictors == ("a",)
        np.testing.assert_allclose(design.weights, [0.5, 1.5] * 20)
        np.testing.assert_array_equal(design.groups, frame.sex[frame.w > 0] == "f")
        assert "20 rows of weight zero" in design.notes[0]


def test_every_way_to_give_linear_terms_agrees(frame):
    expected = np.column_stack([frame.sex == "m", frame.c])
    for design in (
        prepare("y ~ a + b", frame, linear="sex + c"),
        prepare("y ~ . - region", frame, linear="~ sex + c"),
        prepare(frame[["a", "sex", "b", "c"]], frame.y, linear=["sex", "c"]),
        prepare(frame[["a", "b"]], frame.y, linear=frame[["sex", "c"]]),
    ):
        assert (design.predictors, design.linear_terms) == (("a", "b"), ("sex[m]", "c"))
        np.testing.assert_array_equal(design.z, expected)
        np.testing.assert_array_equal(design.encoder.encode(frame)[1], expected)
    x = frame[["a", "b"]].to_numpy()
    arrays = prepare(x, frame.y, linear=expected)
    assert arrays.linear_terms == ("z1", "z2")
    np.testing.assert_array_equal(arrays.encoder.encode(np.hstack([x, expected]))[1], expected)


def test_scaling_agrees_with_numpy_across_chunks():
    x = np.random.default_rng(3).normal(5, 2, (700_000, 3))
    scaling = Scaling.of(x, x[:, 0])
    np.testing.assert_allclose(scaling.x_sd, x.std(axis=0, ddof=1))
    assert scaling.z_sd.shape == (0,)


def test_a_large_array_is_copied_about_once():
    x = np.random.default_rng(4).normal(size=(500_000, 10))
    tracemalloc.start()
    prepare(x, x[:, 0] ** 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * x.nbytes


def test_arrays_and_frames_need_no_heavy_import():
    code = (
        "import sys, numpy as np, pandas as pd; from bqsim_jax.data.prepare import prepare;"
        "x = np.random.default_rng(0).normal(size=(20, 3)); prepare(pd.DataFrame(x), x[:, 0] ** 2, linear=['2']);"
        "print(sorted({'jax', 'scipy', 'formulaic'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("tau", [0, 1, -0.1, 50, np.nan, True, "0.5", None, [], [0.5, 1.0], [0.5, 0.5], [[0.1, 0.9]]])
def test_bad_tau(tau):
    with pytest.raises(InputError, match="tau"):
        check_taus(tau)


def test_taus_keep_their_order_and_levels_are_checked():
    assert check_taus(np.array([0.9, 0.1], np.float32)) == (0.9, 0.1)
    assert check_taus(0.5) == (0.5,)
    with pytest.raises(InputError, match=r"0\.95 for 95%"):
        check_level(95)
