"""Plots of the effects. Variables have their own units, so each gets its own panel."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bqsim_jax.results import contrasts, dependence, questions
from bqsim_jax.results import effects as tables
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.marks import rows_remark
from bqsim_jax.results.plots.style import colours, footnote, panels, tau_legend, text
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import fitted_rows

# Pointwise effects lie on a smooth curve, which this many rows trace well.
POINTWISE_ROWS = 400
MOST_LEVELS = 12  # of a factor, in one panel
CROWDED_TEXT = 24  # characters along a panel's axis


def unit_of(record: Record, term: str) -> str:
    per = "step, 0 to 1" if record.terms.index(term) in record.indicators else "day" if term in record.timed else "unit"
    return f"change per {per}"


def _average_effects(record: Record, level: float, names: list[str]) -> pd.DataFrame:
    """Of variables, and of any other names as terms: tau, name, contrast, unit and the interval."""
    rows = fitted_rows(record)
    variables = [contrasts.describe(record, name, rows) for name in names if name in contrasts.available(record, rows)]
    parts = []
    if variables:
        shown = [variable._replace(steps=variable.steps[:MOST_LEVELS]) for variable in variables]
        table = questions.slopes_of(record, shown, level).rename(columns={"variable": "name"})
        is_slope = table["name"].isin([variable.name for variable in variables if not variable.steps])
        unit = ("change " + table["contrast"]).where(is_slope, "change")
        parts.append(table.assign(unit=unit, contrast=table["contrast"].mask(is_slope, "")))
    if len(variables) < len(names):
        table = tables.effects(record, None, level).rename(columns={"term": "name"})
        table = table[~table["name"].isin([variable.name for variable in variables])]
        parts.append(table.assign(contrast="", unit=[unit_of(record, term) for term in table["name"]]))
    return pd.concat(parts)


def effects(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    table = _average_effects(record, level, terms)
    most = table[table["name"].isin(terms)].groupby("name").size().max()
    title = f"Average effect on {text(record.design.response)}, with {100 * level:g}% intervals"
    figure, found = panels(title, len(terms), min(1.2 + 0.14 * most, 4.5))
    for axes, name in zip(found, terms, strict=True):
        part = table[table["name"] == name]
        for offset, (tau, colour) in zip(marks.offsets(len(record.taus)), colours(record).items(), strict=True):
            own = part[part["tau"] == tau]
            marks.whiskers(axes, np.arange(len(own)) + offset, own, colour)
        marks.name_rows(axes, [text(contrast) for contrast in own["contrast"]])
        axes.set(title=text(name), xlabel=part["unit"].iloc[0])
        axes.locator_params(axis="x", nbins=4)
    tau_legend(figure, record)
    is_cut = most >= (MOST_LEVELS - 1) * len(record.taus)
    footnote(figure, record, f"A factor shows at most {MOST_LEVELS} levels." * int(is_cut), remark)
    return figure


def pointwise_effects(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    sample, has_index = record.subsample(POINTWISE_ROWS), bool(record.design.predictors)
    table = tables.pointwise_effects(sample, None, level)
    title = f"Effect on {text(record.design.response)} at each row, with {100 * level:g}% intervals"
    figure, found = panels(title, len(terms), 2.3)
    for axes, term in zip(found, terms, strict=True):
        marks.zero_line(axes, upright=False)
        for tau, colour in colours(record).items():
            part = table[(table["tau"] == tau) & (table["term"] == term)]
            along = part["index"] if has_index else sample.tamed[:, record.terms.index(term)]
            axes.vlines(along, part["lower"], part["upper"], color=colour, alpha=0.1, linewidth=1)
            axes.scatter(along, part["estimate"], s=5, color=colour, linewidths=0, zorder=3)
        axes.set(
            title=text(term), xlabel="standardised index" if has_index else "its value", ylabel=unit_of(record, term)
        )
        if not has_index:
            marks.name_term(axes, record, term)
    tau_legend(figure, record)
    footnote(figure, record, rows_remark(record, POINTWISE_ROWS, "The points are"), remark)
    return figure


def dependence_panel(axes: Axes, record: Record, table: pd.DataFrame, term: str) -> None:
    """One term's rows of the table of partial dependence."""
    for offset, (tau, colour) in zip(marks.offsets(len(record.taus)), colours(record).items(), strict=True):
        part = table[(table["tau"] == tau) & (table["term"] == term)]
        is_factor = "level" in part and part["level"].astype(bool).any()
        if len(part) > 2 and not is_factor:
            marks.band(axes, part["value"], part, colour)
            continue
        part = part.iloc[:MOST_LEVELS]  # there is nothing between levels, or between two values
        labels = [text(name) for name in part["level"]] if is_factor else [f"{value:g}" for value in part["value"]]
        marks.whiskers(axes, np.arange(len(part)) + offset / 2, part, colour, upright=True)
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if len("".join(labels)) > CROWDED_TEXT else {}
        axes.set_xticks(range(len(part)), labels, **slant)
        axes.set_xlim(-0.5, len(part) - 0.5)
    marks.name_term(axes, record, term)


def partial_dependence(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    table = dependence.partial_dependence(record, terms, level)
    title = f"Partial dependence of {text(record.design.response)}, with {100 * level:g}% bands"
    figure, found = panels(title, len(terms), 2.3, sharey=True)
    for axes, term in zip(found, terms, strict=True):
        dependence_panel(axes, record, table, term)
    tau_legend(figure, record)
    footnote(figure, record, remark)
    return figure
