"""The stage that turns stored cells into tables, boxplots and the page of results."""

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.paper.cells import stored_cells
from benchmarks.paper.comparison import CLOSE, headline, mse_table, summary_table, verdict_table
from benchmarks.paper.drawing import COLOUR, boxes, grid
from benchmarks.paper.run import Run
from bqsim_jax.results.plots.style import MUTED, tau_label
from bqsim_jax.studies.tables import cell_table, markdown

# The examples and the highest tau for which the paper draws boxplots.
BOXED, HIGHEST_BOXED = ("example1", "example2", "example3"), 0.9
# Tables of the other stages, which the page shows where they exist.
SIDE_TABLES = {
    "autocorrelation": "Mixing of the three samplers",
    "wrong_tau": "Example 4 fitted at the right and the wrong tau",
    "sensitivity": "Sensitivity to the hyperparameters",
    "cyclone_index": "The cyclones' standardised index",
    "cyclone_bootstrap": "Bootstrap stability on the cyclones",
}


def boxplots(rows: pd.DataFrame, example: str) -> Figure:
    rows = rows[(rows["example"] == example) & (rows["tau"] <= HIGHEST_BOXED)]
    taus, names = rows["tau"].unique(), rows["parameter"].unique()
    figure, axes = grid(f"Example {example[-1]}: estimates by BQSIM (B) and QSIM (Q), by n", len(names), len(taus))
    for name, line in zip(names, axes, strict=True):
        for tau, panel in zip(taus, line, strict=True):
            part = rows[(rows["tau"] == tau) & (rows["parameter"] == name)]
            groups = dict(list(part.groupby(["n", "method"])["mean"]))
            values = {f"{method[0]}{n}": estimates.dropna() for (n, method), estimates in groups.items()}
            boxes(panel, values, [COLOUR[method] for _, method in groups])
            panel.axhline(part["true"].max(), color=MUTED, linewidth=0.8, linestyle="--")
            panel.set_title(f"{name}, {tau_label(tau)}")
    return figure


def agreement(cells: pd.DataFrame) -> Figure:
    figure, axes = grid("MSE of the index in each cell", 1, 2, size=(4.6, 4.0))
    views = [("paper_mse", "BQSIM, as published"), ("qsim_mse", "QSIM, here")]
    for panel, (column, label) in zip(axes[0], views, strict=True):
        for marker, (example, part) in zip("osD^vP", cells.groupby("example"), strict=False):
            panel.scatter(part[column], part["mse"], s=18, marker=marker, label=example)
        ends = pd.Series([cells["mse"].min() / 2, cells["mse"].max() * 2])
        panel.plot(ends, ends, color=MUTED, linewidth=0.8, label="equal")
        panel.plot(ends, CLOSE * ends, color=MUTED, linewidth=0.8, linestyle=":", label=f"{CLOSE} times")
        panel.set(xscale="log", yscale="log", xlabel=label, ylabel="BQSIM, here")
        panel.minorticks_off()
    axes[0, 0].legend(fontsize=8)
    return figure


def page(run: Run, lines: list[str], cells: pd.DataFrame) -> str:
    command = "python -m benchmarks.paper" + run.size("", " --quick")
    times = pd.DataFrame([{"stage": stage} | entry for stage, entry in run.times().items() if stage != "tables"])
    parts = [f"# Results of the reproduction\n\nWritten by `{command}`.\n", "".join(f"- {line}\n" for line in lines)]
    shown = cells.drop(columns=["replicates", "failed", "qsim_unconverged", "qsim_failed"])
    parts += ["## Wall time\n", markdown(times), "## The cells\n", markdown(shown)]
    for name, title in SIDE_TABLES.items():
        if (run.results / f"{name}.csv").exists():
            parts += [f"## {title}\n", markdown(pd.read_csv(run.results / f"{name}.csv"))]
    parts += ["## Figures\n", *(f"![{path.stem}]({path.name})\n" for path in sorted(run.results.glob("[!.]*.png")))]
    return "\n".join(parts)


def write_tables(run: Run) -> None:
    replicates = stored_cells(run)
    table = cell_table(replicates)
    mse = mse_table(table)
    cells = verdict_table(replicates, mse)
    for name, result in {"mse": mse, "posterior_summaries": summary_table(table), "cells": cells}.items():
        run.write_table(name, result)
    for example in sorted(set(BOXED) & set(replicates["example"])):
        run.write_figure(f"boxplots_{example}", boxplots(replicates, example))
    run.write_figure("agreement", agreement(cells))
    lines = headline(cells, mse)
    run.write_text("README.md", page(run, lines, cells))
    printed = ["example", "n", "tau", "mse", "paper_mse", "ratio", "unconverged", "qsim_mse", "winner", "clear"]
    print(cells[printed].to_string(index=False, float_format="{:.3g}".format), *lines, sep="\n")
