"""Save small fits and a study, with the tables that they give: `python -m tests.releases.pin FOLDER`.

Run it once for each new file format, and never again for an old one. It uses public names alone.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bqsim_jax as bq

FORMULA = "score ~ log(dose) + age"
SHORT = {"chains": 2, "draws": 20, "progress": False}
FITS = {
    "default": {"tau": [0.75, 0.5], "linear": "site", "weights": "w", "groups": "ward"},
    "paper": {"tau": 0.3, "model": "paper"},
    "dense": {"model": bq.Model("ridge", calibrated=False, linear_mean=True), "sampler": "collapsed", "warmup": 300},
    "nuts": {"tau": 0.6, "model": bq.Model("horseshoe"), "sampler": "nuts"},
    "plain": {"X": "score ~ s(age, by=site)", "linear": "site"},
    "skewed": {"X": "I(exp(3 * score) * (score > -0.8)) ~ dose + age"},
    "sum": {"X": FORMULA + " + w + s(age)", "model": bq.Model(indices=2)},
    "shared": {
        "tau": [0.3, 0.7],
        "model": bq.Model(shared_index=True, monotone=True),
        "censored": (-0.8, None),
    },
    "hidden": {
        "X": "Surv(exp(score), w > 1.2) ~ log(dose) + I(1 * gappy) + s(age, period=50) + (1 | ward)",
        "missing": "impute",
    },
}
STUDY = {"design": "example1", "n": 40, "tau": [0.5], "replicates": 3, "method": ["BQSIM", "QSIM"]} | SHORT
# Inside the fitted range, outside it, and with a gap.
NEW = pd.DataFrame({"dose": [1, 2, 90, 1], "age": [30, 50, 90, None], "site": ["south", "north", "east", "east"]})
NEW["w"], NEW["gappy"], NEW["ward"] = 1.5, [1.2, None, 1.4, 1.6], [0, 1, 2, 99]


def trial(n=60):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"dose": rng.lognormal(size=n), "age": rng.uniform(20, 70, n), "w": rng.uniform(1, 2, n)})
    frame["site"], frame["ward"] = rng.choice(["east", "north", "south"], n), np.arange(n) // 3
    frame["gappy"] = frame["w"].mask(np.arange(n) % 7 == 0)
    index = np.log(frame["dose"]) + (frame["age"] - 45) / 20
    return frame.assign(score=np.tanh(index) + 0.3 * (frame["site"] == "north") + 0.2 * rng.normal(size=n))


def fit_tables(fit):
    plain = ["summary", "predict", "effects"]
    if "index" in fit.posterior:
        plain += ["index_interval", "index_by_tau", "modes", "importance", "link"]
    tables = {name: getattr(fit, name)() for name in [*plain, "partial_dependence", "share_below"]}
    tables |= {name: getattr(fit, name)(NEW) for name in ("predict_interval", "pointwise_effects")}
    if len(smooths := fit.smooths()):
        tables["smooths"] = smooths
    tables["log_likelihood"] = fit.to_arviz().log_likelihood["y"].mean(["chain", "draw"]).to_dataframe()
    return tables | {name: values.mean("draw").to_dataframe() for name, values in fit.posterior.data_vars.items()}


def study_tables(study):
    return {"table": study.table(), "replicates": study.replicates()}


def write(tables, path):
    columns = {name: table.rename(columns=str).to_dict("list") for name, table in tables.items()}
    path.write_text(json.dumps(columns) + "\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bq.FitWarning)
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, options in FITS.items():
        bq.fit(**{"X": FORMULA, "y": trial()} | options | SHORT).save(folder / f"{name}.nc")
        fit = bq.load(folder / f"{name}.nc")
        write(fit_tables(fit) | {"slopes": fit.slopes()}, folder / f"{name}.json")
    write(study_tables(bq.study(**STUDY, out=folder / "study")), folder / "study.json")
