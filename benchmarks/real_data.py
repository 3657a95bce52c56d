"""Five-fold held-out check loss on real tables, beside five rivals: `python -m benchmarks.real_data`.

All methods get the same columns and folds, at their default settings; linear regression has no penalty. The other four
rivals are slow and use none of this package, so their figures are read from the release's table unless `--rivals` is
given.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor
from threadpoolctl import threadpool_limits

import bqsim_jax as bq
from benchmarks import common, tables
from bqsim_jax.model.losses import check_loss

RELEASED = common.RESULTS / "release" / "real_data.csv"
TAUS, FOLDS, SEED = (0.1, 0.5, 0.9), 5, 0
MODELS, LINEAR = {"default": "calibrated", "flexible": "flexible"}, "linear"
Rival = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # x, y and new rows -> (new rows, taus)


def _each_tau(make: Callable[[float], Any]) -> Rival:
    return lambda x, y, new: np.transpose([make(tau).fit(x, y).predict(new) for tau in TAUS])


def _catboost(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    from catboost import CatBoostRegressor

    quiet = {"verbose": False, "allow_writing_files": False, "thread_count": 1, "random_seed": SEED}
    return (
        CatBoostRegressor(loss_function=f"MultiQuantile:alpha={str(TAUS)[1:-1]}".replace(" ", ""), **quiet)
        .fit(x, y)
        .predict(new)
    )


def _forest(leaf: int) -> Rival:
    def predict(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
        from quantile_forest import RandomForestQuantileRegressor

        whole_leaves = {"min_samples_leaf": leaf, "max_samples_leaf": None} if leaf > 1 else {}
        return RandomForestQuantileRegressor(random_state=SEED, **whole_leaves).fit(x, y).predict(new, list(TAUS))

    return predict


RIVALS: dict[str, Rival] = {
    LINEAR: _each_tau(lambda tau: QuantileRegressor(quantile=tau, alpha=0)),
    "boosting": _each_tau(lambda tau: HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=SEED)),
    "catboost": _catboost,
    "forest": _forest(1),
    "forest, 5": _forest(5),
}


def held_out(x: np.ndarray, y: np.ndarray, fold: int, rivals: dict[str, Rival]) -> list[dict[str, Any]]:
    """For each method and tau, the summed check loss of one fold of shuffled rows."""
    test = np.arange(len(y)) % FOLDS == fold
    fits = {name: bq.fit(x[~test], y[~test], TAUS, model=model, progress=False) for name, model in MODELS.items()}
    predicted = {name: fit.predict(x[test]).to_numpy() for name, fit in fits.items()}
    with threadpool_limits(1):
        predicted |= {name: rival(x[~test], y[~test], x[test]) for name, rival in rivals.items()}
    rows = []
    for name, values in predicted.items():
        for k, tau in enumerate(TAUS):
            row = {"fold": fold, "tau": tau, "method": name, "loss": check_loss(y[test] - values[:, k], tau).sum()}
            if name in fits:
                row["converged"] = fits[name]._record.draws[k].info["converged"]
            rows.append(row)
    return rows


def _fold(name: str, fold: int, rivals: list[str]) -> pd.DataFrame:
    x, y = tables.load(name)
    rows = held_out(x, y, fold, {rival: RIVALS[rival] for rival in rivals})
    return pd.DataFrame(rows).assign(data=name, n=len(y), p=x.shape[1])


def ratios(results: pd.DataFrame) -> pd.DataFrame:
    """Each loss over the linear model's, as a geometric mean over the taus; and our fits that did not converge."""
    losses = results.pivot_table("loss", ["data", "n", "p", "tau"], "method", "sum", sort=False)
    table = np.exp(np.log(losses.div(losses[LINEAR], axis=0)).groupby(["data", "n", "p"], sort=False).mean())
    table = table.drop(columns=LINEAR).reset_index(["n", "p"]).rename_axis(columns=None)
    for name in MODELS:
        fits = results[results["method"] == name]
        table[f"{name}_unconverged"] = fits["converged"].eq(False).groupby(fits["data"]).sum()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivals", action="store_true", help="fit every rival again")
    fitted = list(RIVALS) if parser.parse_args().rivals else [LINEAR]
    jobs = [(name, fold, fitted) for name in tables.TABLES for fold in range(FOLDS)]
    table = ratios(pd.concat(common.on_all_cores(_fold, jobs), ignore_index=True))
    released = pd.read_csv(RELEASED, index_col="data")
    table = table.join(released[[name for name in RIVALS if name not in fitted]])
    table = table.join((table[list(MODELS)] / released[list(MODELS)]).add_suffix("_over_release"))
    common.report("real_data", table.reset_index())
    losses = table.drop(columns=["n", "p", *table.filter(like="unconverged")])
    print("Geometric means:", np.exp(np.log(losses).mean()).round(4).to_dict())


if __name__ == "__main__":
    main()
