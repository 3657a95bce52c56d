import contextlib
import io
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from bqsim_jax.cli import main

FORMULA = "score ~ dose + rate + log(noise)"  # with `site` beside it, the shape of `trial_fit`


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, trial):
    """A working folder with data.csv. The user's own compilation cache is left alone."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)
    trial.to_csv("data.csv")
    return tmp_path


def test_a_messy_file_gives_the_fit_of_the_clean_frame(folder, trial, trial_fit, capsys):
    messy = trial.rename(columns=str.upper).to_csv(sep=";", decimal=",")
    (folder / "messy.csv").write_text("Trial of 2020\n\n" + messy, encoding="utf-16")
    (folder / "results").mkdir()
    (folder / "results/summary.csv").write_text("old")
    arguments = ["fit", "messy.csv", FORMULA, "--linear", "site", "--tau", "0.9,0.1,0.5", "--seed", "0"]
    assert main(arguments) == 2
    assert "--overwrite" in capsys.readouterr().err and (folder / "results/summary.csv").read_text() == "old"
    assert main([*arguments, "--overwrite"]) == 0
    assert sorted(os.listdir("results")) == [
        "fit.nc",
        "report.html",
        "slopes.csv",
        "summary.csv",
        "table.html",
        "table.tex",
    ]
    np.testing.assert_allclose(pd.read_csv("results/slopes.csv")["estimate"], trial_fit.slopes()["estimate"])
    np.testing.assert_allclose(pd.read_csv("results/summary.csv")["estimate"], trial_fit.summary()["estimate"])
    np.testing.assert_allclose(bq.load("results/fit.nc").predict(trial), trial_fit.predict(trial))
    assert "log(noise)" in capsys.readouterr().out


def test_predict(folder, trial, trial_fit, capsys):
    trial_fit.save("fit.nc")
    new = trial[:4].reset_index(drop=True).assign(name=["=1+1", "b", "007", "d"], dose=[100, np.nan, 95, 105])
    new.to_excel("new.xlsx", index=False, startrow=2)
    new.to_csv("new.csv", index=False)
    with pytest.warns(bq.FitWarning):
        expected = trial_fit.predict_interval(new, 0.8)

    assert main(["predict", "fit.nc", "new.xlsx", "--level", "0.8"]) == 0
    printed = capsys.readouterr()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed.out)), expected)
    assert "warning: Missing values" in printed.err and "row 5" in printed.err

    arguments = ["predict", ".", "new.csv", "--keep", "name", "--out"]
    assert main([*arguments, "p.csv"]) == 0
    assert list(pd.read_csv("p.csv")["name"][::3]) == ["'=1+1", "b", "007", "d"]
    assert main([*arguments, "p.csv"]) == main([*arguments, "new.csv", "--overwrite"]) == 2
    assert "would be lost" in capsys.readouterr().err

    new.assign(name="Łódź").to_csv("new.csv")
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")):
        assert main(arguments[:-1]) == 2
    assert "lacks the character U+0141" in capsys.readouterr().err

    new.assign(site="west").to_csv("new.csv")
    assert main(["predict", "fit.nc", "new.csv"]) == 2
    assert "level 'west'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", FORMULA], "no file none.csv"),
        (["fit", ".", FORMULA], "not a file"),
        (["fit", "data.csv", "score ~ dosis"], "Did you mean 'dose'"),
        (["fit", "data.csv", "score"], 'one "~"'),
        (["fit", "data.csv", "score ~ dose + cluster(site)"], "pass --groups"),
        (["fit", "gaps.csv", FORMULA], "(row 4). Fill those NaN cells, or pass --missing drop"),
        (["fit", "data.csv", FORMULA, "--tau", "90"], "between 0 and 1"),
        (["fit", "data.csv", FORMULA, "--prior", "flat"], "Unknown prior"),
        (["fit", "data.csv", FORMULA, "--chains", "0"], "chains must be"),
        (["fit", "data.csv", FORMULA, "--encoding", "klingon"], "Unknown encoding"),
        (["fit", "data.csv", FORMULA, "--out", "data.csv"], "Cannot write"),
        (["predict", "data.csv", "data.csv"], "data.csv"),
        (["predict", "fit.nc", "data.csv", "--out", "p.xlsx"], "written as CSV"),
        (["fit", "data.csv", FORMULA, "--model", "calibrated", "--sampler", "collapsed"], "use --sampler nuts"),
        (["fit", "data.csv", FORMULA, "--model", "paper", "--sampler", "nuts"], "for the default model"),
        (["fit", "data.csv", "score ~ 1", "--model", "paper"], "The index has no predictors"),
        (["study", "example9"], "example9"),
    ],
)
def test_a_user_error_is_one_message_and_writes_nothing(trial, capsys, arguments, message):
    trial.assign(dose=trial["dose"].drop("r2")).to_csv("gaps.csv")
    assert main(arguments) == 2
    error = capsys.readouterr().err
    assert error.startswith("error: ") and message in error
    assert sorted(os.listdir()) == ["data.csv", "gaps.csv"]


def test_help_imports_nothing_heavy():
    code = (
        "import contextlib, sys; from bqsim_jax.cli import main, COMMANDS\n"
        "for first in [[], *([name] for name in COMMANDS)]:\n"
        "    with contextlib.suppress(SystemExit): main([*first, '--help'])\n"
        "print(sorted({'jax', 'pandas', 'numpy'} & set(sys.modules)))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.count("usage: bqsim") == 6 and printed.endswith("[]\n")


@pytest.mark.slow
def test_ctrl_c_ends_a_fit_cleanly():
    arguments = ["fit", "data.csv", FORMULA, "--model", "paper", "--warmup", "100000000"]
    code = (  # a background job, as in CI, starts with Ctrl-C ignored
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "runpy.run_module('bqsim_jax', run_name='__main__')"
    )
    with subprocess.Popen([sys.executable, "-c", code, *arguments], stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.read(1)  # the progress bar has started
            process.send_signal(signal.SIGINT)
            error = process.communicate(timeout=300)[1].decode()
        finally:
            process.kill()
    assert process.returncode == 130 and "interrupted" in error and "Traceback" not in error
    assert os.listdir() == ["data.csv"]


def test_survival_in_groups_with_gaps_from_a_file_and_ranges_for_new_rows(trial):
    rows = trial.assign(ward=[f"w{k % 10}" for k in range(150)], died=np.arange(150) % 5 > 0)
    rows.assign(dose=rows["dose"].mask(np.arange(150) < 9)).to_csv("wards.csv")
    quick = ["--sampler", "variational", "--chains", "1", "--draws", "100", "--quiet"]
    assert (
        main(["fit", "wards.csv", "Surv(score, died) ~ dose + rate + (1 | ward)", "--missing", "impute", *quick]) == 0
    )
    assert list(pd.read_csv("results/group_effects.csv")["level"]) == [f"w{k}" for k in range(10)]
    assert main(["predict", "results", "wards.csv", "--out", "wards_out.csv"]) == 0
    assert pd.read_csv("wards_out.csv")["estimate"].notna().all()

    assert main(["fit", "data.csv", "log(score) ~ dose + rate", "--out", "plain", *quick]) == 0
    assert (
        main(["predict", "plain", "data.csv", "--range", "0.8", "--calibration", "data.csv", "--out", "out.csv"]) == 0
    )
    bounds = pd.read_csv("out.csv")
    assert (
        np.log(trial["score"]).reset_index(drop=True).between(bounds["range_lower"], bounds["range_upper"]).sum() == 121
    )


def test_a_fit_with_no_index_writes_what_it_has_and_no_older_fits_tables(trial, capsys):
    assert main(["fit", "data.csv", "score ~ s(u)", "--linear", "site"]) == 0
    assert list(pd.read_csv("results/slopes.csv")["variable"].unique()) == ["site", "u"]
    capsys.readouterr()
    assert main(["fit", "data.csv", "score ~ 1", "--overwrite"]) == 0
    assert sorted(os.listdir("results")) == ["fit.nc", "report.html", "summary.csv"]
    assert "slopes.csv" not in capsys.readouterr().out
    assert main(["predict", "results", "data.csv"]) == 2
    assert "--keep" in capsys.readouterr().err
    assert main(["predict", "results", "data.csv", "--keep", "site", "--range", "0.8", "--out", "out.csv"]) == 0
    table = pd.read_csv("out.csv")
    assert list(table["site"]) == list(trial["site"])
    assert table["lower"].max() < trial["score"].median() < table["upper"].min()


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "model"), [("nuts", "Calibrated"), ("collapsed", "Paper")])
def test_a_sampler_of_chains_brings_its_own_model(capsys, sampler, model):
    assert main(["fit", "data.csv", FORMULA, *f"--sampler {sampler} --chains 2 --warmup 30 --draws 20".split()]) == 0
    assert f"{model} model, lasso prior; sampler {sampler}, 2 chains of 20 draws" in capsys.readouterr().out
