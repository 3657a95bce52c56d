"""From a study's records to tidy tables, and from tables to Markdown and LaTeX."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

CELL = ["example", "n", "tau", "method"]
SUMMARIES = ["true", "mean", "median", "sd", "lower", "upper"]
CURVE = ["link_error", "band_coverage", "share_below"]
DIAGNOSTICS = ["ess", "index_ess", "rhat", "sweeps", "indices", "effort"]
# What fits across a page.
PRINTED = [*CELL, "parameter", "bias", "mse", "mse_se", "coverage", "replicates", "unconverged", "failed"]


def replicate_table(name: str, records: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """One row for each replicate and parameter. A failed replicate has its rows too, with NaN for the numbers."""
    records = list(records)
    known: dict[tuple, list[dict[str, str]]] = {}
    for record in records:
        if record["parameters"]:
            known[record["n"], record["tau"], record["method"]] = [
                {"parameter": entry["parameter"]} for entry in record["parameters"]
            ]
    rows = [
        {"example": name, "error": ""} | record | entry
        for record in records
        for entry in record["parameters"]
        or known.get((record["n"], record["tau"], record["method"]), [{"parameter": "beta1"}])
    ]
    numbers = [*SUMMARIES, "half_width", *CURVE, *DIAGNOSTICS]
    columns = [*CELL, "replicate", "parameter", *numbers, "converged", "notes", "error", "mean_first_positive"]
    table = pd.DataFrame(rows, columns=columns).astype(
        dict.fromkeys([*numbers, columns[-1]], float) | {"converged": bool}
    )
    return table.assign(half_width=(table["upper"] - table["lower"]) / 2)


def cell_table(replicates: pd.DataFrame) -> pd.DataFrame:
    """One row for each cell and parameter. Unconverged replicates are in every average."""
    error, failed = replicates["mean"] - replicates["true"], replicates["error"] != ""
    inside = replicates["true"].between(replicates["lower"], replicates["upper"])
    rows = replicates.assign(
        miss=error,
        squared=error**2,
        covered=inside.astype(float).where(replicates["lower"].notna()),
        unconverged=~replicates["converged"] & ~failed,
        failed=failed,
    )
    columns = {
        "mse": ("squared", "mean"),
        "mse_se": ("squared", "sem"),
        "bias": ("miss", "mean"),
        "coverage": ("covered", "mean"),
        **{name: (name, "mean") for name in (*SUMMARIES, "half_width", *CURVE)},
        **{name: (name, "median") for name in ("ess", "index_ess")},
        "replicates": ("replicate", "size"),
        "unconverged": ("unconverged", "sum"),
        "failed": ("failed", "sum"),
    }
    return rows.groupby([*CELL, "parameter"], sort=False).agg(**columns).reset_index()


def _text(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return " ".join(str(value).split())
    if np.isnan(value):
        return ""
    if abs(float(value)) >= 100:
        return f"{value:.0f}"
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Three significant digits for figures; tau is a label and keeps all of its own."""
    return table.astype({name: str for name in table if name == "tau"}).astype(object).map(_text)


def markdown(table: pd.DataFrame) -> str:
    """A pipe table in which text stays text."""

    def line(cells: Iterable[str]) -> str:
        # An underscore inside a word is no markup.
        escaped = (re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", cell) for cell in cells)
        return f"| {' | '.join(escaped)} |\n"

    rule = "|" + "".join("--:|" if dtype.kind in "iuf" else "---|" for dtype in table.dtypes) + "\n"
    return line(map(_text, table.columns)) + rule + "".join(map(line, _as_text(table).to_numpy()))


def latex(table: pd.DataFrame) -> str:
    """A booktabs table in which text stays text."""
    alignment = "".join("r" if dtype.kind in "iuf" else "l" for dtype in table.dtypes)
    text = _as_text(table).to_latex(index=False, escape=True, column_format=alignment)
    return text.replace("<", r"\textless{}").replace(">", r"\textgreater{}").replace("|", r"\textbar{}")
