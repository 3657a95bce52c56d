"""Dates, periods and durations as predictors, in frames and in files."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bqsim_jax as bq
from bqsim_jax.data.files.for_model import read_new, read_training
from bqsim_jax.data.files.options import Options
from bqsim_jax.data.prepare import prepare
from tests.conftest import quiet_fit

RNG = np.random.default_rng(0)
DAYS = 19_000 + RNG.permutation(400)[:120]  # since 1970
DATES = pd.Series(pd.to_datetime(DAYS, unit="D"), name="day")
FRAME = pd.DataFrame({"a": RNG.normal(size=120), "day": DATES})
FRAME["y"] = FRAME["a"] + 0.01 * (DAYS - 19_000) + 0.1 * RNG.normal(size=120)
WRITTEN = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%a, %d %B %Y"]
WRITTEN += ["%Y年%m月%d日", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M"]


def days(column, formula="y ~ a + day"):
    return prepare(formula, FRAME.assign(day=column)).x[:, 1]


@pytest.mark.parametrize(
    "column",
    [
        *(DATES.astype(f"M8[{unit}]") for unit in ("s", "ns")),
        DATES.dt.date,
        DATES.astype(object),
        DATES.dt.to_period("D"),
        DATES.dt.to_period("D").astype(object),
        DATES.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris").astype(str),
        DATES.astype(pd.ArrowDtype(pa.date32())),
        DATES.astype(pd.ArrowDtype(pa.timestamp("ms"))),
        pd.to_timedelta(DAYS, unit="D"),
        pd.to_timedelta(DAYS, unit="D").to_pytimedelta(),
        pd.to_timedelta(DAYS, unit="D").astype(str),
        *(DATES.dt.strftime(form) for form in WRITTEN),
    ],
    ids=lambda column: repr(next(iter(column))),
)
def test_every_kind_counts_in_days(column):
    np.testing.assert_array_equal(days(column), DAYS)
    np.testing.assert_array_equal(prepare(FRAME[["a"]].assign(day=column), FRAME["y"]).x[:, 1], DAYS)


def test_polars_months_quarters_times_of_day_and_arithmetic():
    np.testing.assert_array_equal(prepare("y ~ a + day", pl.from_pandas(FRAME).cast({"day": pl.Date})).x[:, 1], DAYS)
    for period in ("M", "Q"):
        periods = pd.period_range("2000", periods=120, freq=period)
        np.testing.assert_array_equal(days(periods.astype(str)), days(periods.start_time))
    np.testing.assert_array_equal(days(DATES + pd.Timedelta(hours=6)), DAYS + 0.25)
    np.testing.assert_allclose(days(DATES, "y ~ a + I(day / 7)"), DAYS / 7)


def test_few_dates_as_text_and_codes_that_are_no_dates_stay_factors():
    for column in (DATES.dt.strftime("%Y-01-01"), [f"1.{k % 30}.2" for k in range(120)]):
        assert prepare("y ~ a + day", FRAME.assign(day=column)).predictors[1].startswith("day[")


@pytest.mark.parametrize(
    "column, message",
    [
        ([f"{1 + k % 12}/{1 + k // 12}/2020" for k in range(120)], "'2/1/2020'.*ambiguous.*day and month"),
        (DATES.dt.strftime("%d/%m/%y"), "two digits"),
        (DATES.dt.strftime("%Y-%m-%d").mask(np.arange(120) == 7, "soon"), "'soon' \\(row 7\\)"),
        (DATES.dt.strftime("%Y-%m-%d").mask(np.arange(120) == 7, "2022-02-30"), "'2022-02-30' \\(row 7\\)"),
        (DATES.dt.strftime("%d/%m/%Y").mask(np.arange(120) == 7, "12/25/2022"), "'12/25/2022'.*row 7.*order"),
        (DATES.dt.strftime("%Y-%m-%d %H:%MZ").mask(np.arange(120) == 7, "2022-02-03 10:00"), "no time zone in row 7"),
        (DATES.mask(np.arange(120) == 7), "1 missing value"),
    ],
)
def test_what_would_take_a_guess_is_refused(column, message):
    with pytest.raises(bq.InputError, match=message):
        days(column)


def test_a_fit_has_effects_per_day_survives_a_file_and_refuses_another_kind(tmp_path):
    quiet_fit("y ~ a + day", FRAME, sampler="variational").save(tmp_path / "fit.nc")
    fit = bq.load(tmp_path / "fit.nc")
    effects = fit.effects().set_index("term")
    assert effects["unit"].tolist() == ["", "per day"] and abs(effects.loc["day", "estimate"] - 0.01) < 5e-4
    pd.testing.assert_frame_equal(fit.predict(FRAME.assign(day=DATES.astype(str))), fit.predict())
    with pytest.warns(bq.FitWarning, match="Missing"):
        assert fit.predict({"a": 0.0, "day": None}).isna().all(axis=None)
    figure = fit.plot("partial_dependence", terms="day")
    figure.draw_without_rendering()
    assert "2023" in " ".join(label.get_text() for label in figure.axes[0].get_xticklabels())
    for other in (DAYS, DATES.dt.tz_localize("UTC"), DATES - DATES.min()):
        with pytest.raises(bq.InputError, match="but the fit read dates"):
            fit.predict(FRAME.assign(day=other))


@pytest.mark.parametrize("form", [*WRITTEN, "%d/%m/%y", "xlsx", "parquet"])
def test_a_file_gives_the_clean_frames_days(tmp_path, form):
    path, options = tmp_path / "data", Options(dates="dmy" if "%y" in form else None, tell=len)
    if "%" in form:
        FRAME.to_csv(path, index=False, date_format=form)
    else:
        FRAME.to_excel(path := path.with_suffix(".xlsx"), index=False) if form == "xlsx" else FRAME.to_parquet(path)
    for formula in ("y ~ a + day", "y ~ a + s(day)"):
        design = prepare(formula, read_training(path, formula, options))
        np.testing.assert_array_equal(np.c_[design.x, design.z][:, 1], DAYS)
    np.testing.assert_array_equal(design.encoder.encode(read_new(path, design.encoder, options))[1][:, 0], DAYS)


def test_an_ambiguous_file_names_the_option(tmp_path):
    (path := tmp_path / "new.csv").write_text("a,day\n1,03/02/2022\n")
    encoder = prepare("y ~ a + day", FRAME).encoder
    with pytest.raises(bq.InputError, match=r"'03/02/2022'.*row 2.*--dates"):
        read_new(path, encoder, Options(tell=len))
    found = [read_new(path, encoder, Options(dates=order, tell=len))["day"].iloc[0].month for order in ("dmy", "mdy")]
    assert found == [2, 3]
