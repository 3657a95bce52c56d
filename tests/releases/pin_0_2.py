"""What version 0.2 saved into release-0.2, with the tables that it gave: `python -m tests.releases.pin_0_2 FOLDER`.

The tests read its settings and tables. Only that version may run it.
"""

import json
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import bqsim_jax as bq
from tests.releases import pin

DIGITS = 9
THREE_TAUS = [0.25, 0.5, 0.75]
FITS = {
    "smooth": {"X": "score ~ log(dose) + w + s(age) + offset(0.1 * w)"},
    "two_indices": {"X": pin.FORMULA + " + w", "model": bq.Model(indices=2)},
    "shared": {"tau": THREE_TAUS, "model": bq.Model(shared_index=True)},
    "censored": {"censored": (-0.8, "cap"), "linear": "site"},
    "log": {"X": "I(exp(score)) ~ log(dose) + age", "tau": THREE_TAUS, "model": bq.Model(transform="log")},
    "monotone": {"tau": 0.7, "model": bq.Model(monotone=True), "linear": "ns(w, df=2)"},
    "rough": {"X": "kinked ~ log(dose) + age"},
    "variational": {"tau": 0.4, "model": "flexible", "sampler": "variational"},
    "paper": {"tau": 0.3, "model": "paper", "linear": "site", "weights": "w"},
}
# Its sampling settings are the defaults. Of its batches of two replicates, only the first and the last are kept.
UNFINISHED = {"design": "example1", "n": 60, "tau": [0.25, 0.5], "replicates": 4, "progress": False}


def trial():
    frame, rng = pin.trial(), np.random.default_rng(2)
    index = np.log(frame["dose"]) + (frame["age"] - 45) / 20
    frame["cap"] = rng.choice([1.0, 2.0], len(frame))
    frame["kinked"] = np.abs(index) + 0.01 * rng.normal(size=len(frame))
    return frame


def fit_tables(fit):
    tables = pin.fit_tables(fit)
    if len(fit.taus) >= 3:
        inside = pin.NEW.head(2)
        tables["cdf"] = fit.cdf(inside, [0.1, 0.9]).to_frame()
        tables["sample"] = fit.sample(inside, draws=5, seed=1)
        responses = fit.to_arviz(posterior_predictive=True).posterior_predictive["y"]
        tables["posterior_predictive"] = responses.mean(["chain", "draw"]).to_dataframe()
    return tables


def write(tables, path):
    text = json.dumps({name: table.rename(columns=str).to_dict("list") for name, table in tables.items()})
    rounded = json.loads(text, parse_float=lambda number: float(f"{float(number):.{DIGITS}g}"))
    path.write_text(json.dumps(rounded, separators=(",", ":")) + "\n", encoding="utf-8")


def save_unfinished(folder, settings=UNFINISHED):
    with patch("bqsim_jax.studies.replicate.batch_size", return_value=2):
        bq.study(**settings, out=folder)
    for path in sorted(folder.glob("batches/*.json"))[1:-1]:
        path.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bq.FitWarning)
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, options in FITS.items():
        bq.fit(**{"X": pin.FORMULA, "y": trial()} | options | pin.SHORT).save(folder / f"{name}.nc")
        write(fit_tables(bq.load(folder / f"{name}.nc")), folder / f"{name}.json")
    write(pin.study_tables(bq.study(**pin.STUDY, out=folder / "study")), folder / "study.json")
    save_unfinished(folder / "unfinished")
    write(pin.study_tables(bq.load_study(folder / "unfinished")), folder / "unfinished.json")
