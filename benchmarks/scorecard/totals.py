"""Each part of the scorecard in a few figures."""

import numpy as np
import pandas as pd


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _of_simulations(cells: pd.DataFrame) -> dict[str, float]:
    return {
        "coverage": cells["coverage"].mean(),
        "least_coverage": cells["coverage"].min(),
        "band_coverage": cells["band_coverage"].mean(),
        "least_band_coverage": cells["band_coverage"].min(),
        "error": _geometric_mean(cells["error"]),
        "curve_error": _geometric_mean(cells["curve_error"]),
        "loss": _geometric_mean(cells["loss"]),
        "seconds": cells["seconds"].mean(),
    }


def _of_clusters(slopes: pd.DataFrame) -> dict[str, float]:
    widest = slopes.loc[slopes["clusters"] >= 20, "sd_over_error"].max()
    return {"least_coverage": slopes["coverage"].min(), "widest": widest, "largest_bias": slopes["bias"].abs().max()}


def _of_cases(cases: pd.DataFrame) -> dict[str, object]:
    return {"wrong": " ".join(cases.loc[~cases["right"], "case"])}


def _of_flawed(tables: pd.DataFrame) -> dict[str, float]:
    return {"largest_loss": tables["loss"].max(), "band_coverage": tables["band_coverage"].mean()}


def _of_random(tables: pd.DataFrame) -> dict[str, float]:
    return {
        "converged": tables["converged"].mean(),
        "nonsense": tables["nonsense"].sum(),
        "converged_nonsense": (tables["nonsense"] & tables["converged"]).sum(),
        "loss": _geometric_mean(tables["loss"]),
    }


def _of_samples(samples: pd.DataFrame) -> dict[str, float]:
    return {"converged": samples["converged"].mean(), "seconds": samples["seconds"].median()}


TOTALS = {
    "cells": _of_simulations,
    "awkward_shapes": _of_simulations,
    "hard_cells": _of_simulations,
    "clustered": _of_clusters,
    "cases": _of_cases,
    "flawed": _of_flawed,
    "random": _of_random,
    "clumped": _of_samples,
}


def _of_ratios(table: pd.DataFrame) -> dict[str, float]:
    return {name: _geometric_mean(ratios) for name, ratios in table.filter(like="_over_release").items()}


def totals(tables: dict[str, pd.DataFrame]) -> dict[str, object]:
    """Of these parts' tables, under names that begin with the part's."""
    return {
        f"{part}: {name}": round(float(figure), 4) if isinstance(figure, float | np.number) else figure
        for part, table in tables.items()
        for name, figure in (TOTALS[part](table) | _of_ratios(table)).items()
    }
