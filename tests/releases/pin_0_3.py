"""What version 0.3 saved into release-0.3, with the tables that it gave: `python -m tests.releases.pin_0_3 FOLDER`.

The tests read its settings and tables. Only that version may run it.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.special import expit

import bqsim_jax as bq
from tests.releases import pin, pin_0_2

VARIATIONAL = {"sampler": "variational"}
FITS = {
    "terms": {
        "X": "score ~ log(dose) + w + s(age) + offset(0.1 * w)",
        "tau": [0.75, 0.25],
        "linear": "site",
        "weights": "w",
        "groups": "ward",
        "model": bq.Model("horseshoe"),
    },
    "curves": {"X": "score ~ log(dose) + w + s(age, by=site) + s(dose, by=w) + s(ward, period=8)"} | VARIATIONAL,
    "two_indices": {"X": "wavy ~ log(dose) + age + w", "model": bq.Model("normal_gamma", indices=2)},
    "flexible": {"X": "wavy ~ log(dose) + age + w", "model": "flexible"} | VARIATIONAL,
    "shared": {
        "tau": pin_0_2.THREE_TAUS,
        "censored": (-0.8, "cap"),
        "model": bq.Model(shared_index=True, monotone=True),
    },
    "log": {"X": "I(exp(3 * score)) ~ log(dose) + age", "model": bq.Model(linear_mean=True, transform="log")},
    "logit": {"X": "share ~ log(dose) + age", "tau": 0.7, "model": bq.Model(monotone=True, transform="logit")},
    "rough": {"X": "kinked ~ log(dose) + age", "tau": [0.5, 0.9]},
    "counts": {"X": "visits ~ log(dose) + age", "tau": [0.3, 0.8]},
    "false_cell": {"X": "score ~ log(dose) + age", "y": pin.trial().replace({"age": {pin.trial()["age"][5]: 9999}})},
    "random": {"X": "score ~ log(dose) + age + gappy + (1 + w | ward) + (1 | site)", "missing": "impute"},
    "survival": {"X": "Surv(exp(score), w > 1.2) ~ log(dose) + age", "tau": [0.25, 0.5]},
    "clumps": {"X": "apart ~ log(dose) + age + site"},
    "collapsed": {"sampler": "collapsed", "warmup": 300},
}
STUDY = pin.STUDY | {"model": "calibrated"}
UNFINISHED = pin_0_2.UNFINISHED | {"model": "calibrated"}


def trial():
    frame, rng = pin_0_2.trial(), np.random.default_rng(3)
    frame["wavy"] = np.tanh(np.log(frame["dose"])) + np.cos(frame["age"] / 7) + 0.05 * rng.normal(size=len(frame))
    frame["visits"] = rng.poisson(np.exp(1.5 * frame["score"]))
    frame["share"] = expit(2 * frame["score"])
    frame["apart"] = frame["score"] + 12 * (frame["site"] == "north")
    return frame


def fit_tables(fit):
    tables = pin_0_2.fit_tables(fit) | {"slopes": fit.slopes()}
    by_tau = fit.predict_interval(pin.NEW)["extrapolated"].to_numpy().reshape(len(pin.NEW), -1)
    is_outside = by_tau.any(axis=1)
    tables["predict_new"] = fit.predict(pin.NEW).assign(extrapolated=is_outside)
    draws = fit.predict_draws(pin.NEW)[::5]
    tables["predict_draws"] = draws.to_dataframe("quantile").assign(extrapolated=np.resize(is_outside, draws.size))
    if len(fit.taus) > 1:
        tables["compare_taus"] = fit.compare_taus()
    with suppress(bq.InputError):  # without random effects
        tables["group_effects"] = fit.group_effects()
    return tables


if __name__ == "__main__":
    warnings.simplefilter("ignore", bq.FitWarning)
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, options in FITS.items():
        bq.fit(**{"X": pin.FORMULA, "y": trial()} | options | pin.SHORT).save(folder / f"{name}.nc")
        pin_0_2.write(fit_tables(bq.load(folder / f"{name}.nc")), folder / f"{name}.json")
    pin_0_2.write(pin.study_tables(bq.study(**STUDY, out=folder / "study")), folder / "study.json")
    pin_0_2.save_unfinished(folder / "unfinished", UNFINISHED)
    pin_0_2.write(pin.study_tables(bq.load_study(folder / "unfinished")), folder / "unfinished.json")
