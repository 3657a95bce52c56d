"""Plots of the index, and of the draws behind a fit."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results import index as tables
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.style import (
    canvas,
    colours,
    footnote,
    logarithmic,
    panels,
    style,
    tau_label,
    tau_legend,
    text,
)
from bqsim_jax.results.record import Record
from bqsim_jax.results.summary import by_chains, kind_of_run, variables

INDEX_AXIS = "component of the standardised index"
# Series that carry no order, such as chains and modes.
PLAIN_COLOURS = colormaps["Dark2"]
HISTOGRAM_BINS = 30


def forest_height(rows: int, series: int) -> float:
    """Inches that keep the whiskers of a forest plot apart."""
    return max(2.0, rows * (0.16 + 0.09 * series) + 0.6)


def forest_figure(record: Record, table: pd.DataFrame, terms: list[str], title: str, axis: str) -> Figure:
    figure = canvas(7.5, forest_height(len(marks.forest_rows(table, terms)), len(record.taus)) + 0.8, title)
    axes = style(figure.add_subplot())
    marks.forest(axes, table, terms, "tau", colours(record))
    axes.set_xlabel(axis)
    tau_legend(figure, record)
    return figure


def index(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    table = tables.index_interval(record, level, True)
    figure = forest_figure(record, table, terms, f"Index, with {100 * level:g}% intervals", INDEX_AXIS)
    footnote(figure, record, remark)
    return figure


def importance(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    table = tables.importance(record, level)
    order = [term for term in tables.by_size(record) if term in terms]
    order += [name for name, curve in record.design.variants.items() if record.terms[curve.column] in terms]
    is_shown = {
        INDEX_AXIS: record.design.predictors,
        "standardised linear coefficient": record.design.linear_terms,
        "sd of a curve": record.curved,
    }
    axis = ", or ".join(words for words, shown in is_shown.items() if shown)
    figure = forest_figure(record, table, order, "Which terms matter", axis)
    footnote(figure, record, f"A filled dot: the term matters, judged by its {100 * level:g}% interval.", remark)
    return figure


def index_by_tau(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    table = tables.index_by_tau(record, level)
    terms, table = marks.forest_rows(table, terms), tables.labelled(table)
    figure, found = panels("Standardised index across quantiles", len(terms), 2.0, sharey=True)
    for axes, term in zip(found, terms, strict=True):
        part = table[table["term"] == term]
        marks.zero_line(axes, upright=False)
        axes.plot(part["tau"], part["estimate"], color=marks.POINT, linewidth=1)
        for tau, colour in colours(record).items():
            own = part[part["tau"] == tau]
            marks.whiskers(axes, own["tau"], own, colour, upright=True)
        axes.set(title=text(term), xlabel="τ", xlim=(0, 1))
    footnote(figure, record, reversed_signs(record), remark)
    return figure


def reversed_signs(record: Record) -> str:
    flipped = [f"{tau:g}" for tau, sign in zip(record.taus, tables.matched_signs(record), strict=True) if sign < 0]
    return f"The index's sign is reversed at τ = {', '.join(flipped)} to match the other taus." if flipped else ""


def modes(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    table = tables.modes(record, level)
    height = forest_height(len(marks.forest_rows(table, terms)), table["mode"].max() + 1) + 0.4
    figure, found = panels("Modes of the standardised index", len(record.taus), height)
    for axes, tau in zip(found, record.taus, strict=True):
        part = table[table["tau"] == tau]
        weights = part.groupby("mode")["weight"].first()
        marks.forest(axes, part, terms, "mode", {mode: PLAIN_COLOURS(mode) for mode in weights.index})
        for mode, weight in weights.items():
            axes.plot([], [], "o-", color=PLAIN_COLOURS(mode), markersize=4, label=f"weight {weight:.2f}")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2)
        axes.set_title(tau_label(tau) + ("" if part["mixed"].all() else ", weights unreliable"))
    footnote(figure, record, remark)
    return figure


def d(record: Record, level: float) -> Figure:
    wanted = [(number, draws) for number, each in enumerate(record.components) for draws in each.draws]
    figure, found = panels("Smoothness of the link: d = 1 / |β|²", len(wanted))
    for axes, (number, draws) in zip(found, wanted, strict=True):
        colour = colours(record)[tau := draws.info["tau"]]
        values = variables(record, draws)["d"].reshape(-1)
        edges = np.exp(np.histogram_bin_edges(np.log(values), HISTOGRAM_BINS))
        axes.hist(np.clip(values, edges[0], edges[-1]), list(edges), color=colour, alpha=0.75)
        axes.axvspan(*tables.bounds(values, level), color=colour, alpha=0.08, linewidth=0, zorder=0)
        axes.set_title(tau_label(tau) + f", index [{number}]" * (len(record.components) > 1), color=colour)
        axes.set(xscale="log", xlabel="d (larger is smoother)", ylabel="draws")
        logarithmic(axes.xaxis, values)
    footnote(figure, record, f"The shading is the {100 * level:g}% interval.")
    return figure


def _traced(record: Record, draws: Draws, terms: list[str]) -> list[tuple[str, np.ndarray]]:
    """Names and draws as (chain, draw): of the index and its scales, or else of the intercept and the terms."""
    found, design = variables(record, draws), record.design
    if draws.index_count:
        weights = [(term, found["index_std"][..., design.predictors.index(term)]) for term in terms]
        return weights + [(name, found[name]) for name in ("sigma", "d") if name in by_chains(draws)]
    linear = [(term, found["linear"][..., j]) for j, term in enumerate(design.linear_terms) if term in terms]
    curves = [
        (f"sd of s({record.name_of(curve)})", found["smooth"][..., j])
        for j, curve in enumerate(record.curved)
        if record.terms[curve.column] in terms
    ]
    return [("intercept", found["intercept"]), *linear, *curves]


def _trace_title(record: Record) -> str:
    draws = record.draws[0]
    source = "Independent draws" if kind_of_run(draws) == "gaussian" else "Chains"
    if not draws.index_count:
        return f"{source}: the intercept" + " and the terms" * bool(record.terms)
    first = "first " * (len(record.components) > 1)
    return f"{source}: the {first}standardised index{', sigma' * ('sigma' in by_chains(draws))} and d"


def trace(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    if not by_chains(record.draws[0]):
        raise InputError('A variational fit has no chains to trace. For those, fit with sampler="auto".')
    traced = [_traced(record, draws, terms) for draws in record.draws]
    rows, columns = len(traced[0]), len(record.taus)
    figure = canvas(max(7.0, 3.2 * columns + 0.8), 1.2 * rows + 1, _trace_title(record))
    grid = figure.subplots(rows, columns, sharex="col", squeeze=False)
    for column, tau, series in zip(grid.T, record.taus, traced, strict=True):
        for axes, (_, values) in zip(column, series, strict=True):
            for chain, path in enumerate(values):
                style(axes).plot(path, color=PLAIN_COLOURS(chain % PLAIN_COLOURS.N), linewidth=0.5, alpha=0.7)
        column[0].set_title(tau_label(tau))
        column[-1].set_xlabel("draw")
        if record.design.predictors:  # the last is d
            column[-1].set_yscale("log")
            logarithmic(column[-1].yaxis, values)
    for axes, (name, _) in zip(grid[:, 0], traced[0], strict=True):
        axes.set_ylabel(text(name), rotation=0, ha="right", va="center")
    footnote(figure, record, remark)
    return figure
