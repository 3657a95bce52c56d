"""The marks that plots are made of, each drawn from a table onto given axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bqsim_jax.data.times import DURATIONS
from bqsim_jax.results import groups
from bqsim_jax.results.index import index_estimate, labelled
from bqsim_jax.results.link import leading_link, other_links
from bqsim_jax.results.plots.style import INK, POINT, RULE, tau_label, text
from bqsim_jax.results.predict import index_values
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import fitted_rows

# More points than this hide each other and make the file heavy.
MEAN_DRAWS = 200  # behind the mean of the other terms, which is taken from the plotted responses
PLOTTED_POINTS = 2000
# The share of a row of a forest plot over which its series are spread.
DODGE = 0.6


def band(axes: Axes, x: Any, table: pd.DataFrame, colour: Any) -> None:
    axes.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, table["estimate"], color=colour, linewidth=2, solid_capstyle="round")


def whiskers(axes: Axes, place: Any, table: pd.DataFrame, colour: Any, *, upright: bool = False) -> None:
    """Estimates with their intervals. Where the table says that a term does not matter, the dot is hollow."""
    (axes.vlines if upright else axes.hlines)(place, table["lower"], table["upper"], color=colour, linewidth=1.6)
    faces = [colour if solid else "white" for solid in table.get("matters", [True] * len(table))]
    x, y = (place, table["estimate"]) if upright else (table["estimate"], place)
    axes.scatter(x, y, s=22, facecolors=faces, edgecolors=[colour], linewidths=1.2, zorder=3)


def zero_line(axes: Axes, *, upright: bool) -> None:
    (axes.axvline if upright else axes.axhline)(0, color=RULE, linewidth=1, zorder=1)


def offsets(size: int) -> np.ndarray:
    return (np.arange(size) - (size - 1) / 2) * DODGE / size


def forest_rows(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """The labels of a table's rows for these terms, an index at a time."""
    table = labelled(table)
    order = table.assign(place=table["column"].map({name: k for k, name in enumerate(names)})).dropna(subset="place")
    return list(order.sort_values([*{"component"} & {*order}, "place"], kind="stable")["term"].unique())


def forest(axes: Axes, table: pd.DataFrame, terms: Sequence[str], series: str, colours: dict[Any, Any]) -> None:
    """One row for each of `forest_rows`, with a whisker for each value of the column `series`."""
    names, table = forest_rows(table, terms), labelled(table)
    for offset, (key, colour) in zip(offsets(len(colours)), colours.items(), strict=True):
        part = table[(table[series] == key) & table["term"].isin(names)]
        whiskers(axes, [names.index(name) + offset for name in part["term"]], part, colour)
    name_rows(axes, [text(name) for name in names])


def name_rows(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0, labelcolor=INK)
    axes.grid(False, axis="y")
    axes.spines["left"].set_visible(False)
    zero_line(axes, upright=True)


def rows_remark(record: Record, most: int, what: str) -> str:
    n = len(record.design.y)
    return f"{what} a random {most:,} of the {n:,} rows." if n > most else ""


def scatter(axes: Axes, record: Record, x: np.ndarray, y: np.ndarray) -> None:
    """The record's rows. A censored one is a hollow triangle that points to where its response lies."""
    size, seen, limits = float(np.clip(250 / np.sqrt(len(y)), 5, 16)), record.is_observed, record.design.limits
    axes.scatter(x[seen], y[seen], s=size, color=POINT, alpha=0.45, linewidths=0, rasterized=True)
    is_below = np.zeros(len(y), bool) if limits is None else record.design.y <= limits[0]
    for marker, chosen in (("v", is_below), ("^", ~seen & ~is_below)):
        if chosen.any():
            hollow: dict[str, Any] = {"facecolors": "none", "edgecolors": INK, "linewidths": 0.6, "alpha": 0.55}
            axes.scatter(x[chosen], y[chosen], s=1.3 * size, marker=marker, rasterized=True, **hollow)


def censoring_key(record: Record) -> str:
    return "A triangle is a censored row, and points to where its response lies." * (not record.is_observed.all())


def link_panel(
    axes: Axes, record: Record, level: float, colour: Any, sign: float = 1.0, number: int | None = None
) -> None:
    """The leading link of a one-tau record over its data, from which the other terms have been taken."""
    sample, (draws,), table = record.subsample(PLOTTED_POINTS), record.draws, leading_link(record, level)
    _, *others = draws.parts(record.standardise(sample.tamed), -(-draws.count // MEAN_DRAWS))
    scaling, rest = record.design.scaling, sum(part.mean(axis=0) for part in others) - other_links(record, draws).mean()
    rest = rest + groups.mean_part(record, fitted_rows(sample))
    index = index_values(record, sample.tamed, index_estimate(draws))
    scatter(axes, sample, sign * index, scaling.restore_y(scaling.standardise_y(sample.design.y) - rest))
    band(axes, sign * table["index"], table, colour)
    if scaling.transform == "log":
        axes.set_yscale("log")
    axes.set_title(tau_label(record.taus[0]), color=colour)
    axes.set_xlabel(
        "standardised index" + ("" if number is None else f" [{number}]") + (" (sign reversed)" if sign < 0 else "")
    )
    if (spec := axes.get_subplotspec()) is not None and spec.is_first_col():
        axes.set_ylabel(text(record.design.response) + " less other terms" * bool(others or record.group_draws))


def share_panel(axes: Axes, table: pd.DataFrame, colours: dict[float, Any], axis: str = "index") -> None:
    """The share under each curve by bin, over the range that a true quantile would give."""
    bins = table[table["bin"] != "all"]
    for offset, (tau, colour) in zip(offsets(len(colours)), colours.items(), strict=True):
        part = bins[bins["tau"] == tau]
        places = np.arange(1, len(part) + 1)
        height = part["expected_upper"] - part["expected_lower"]
        axes.bar(places + offset, height, DODGE / len(colours), part["expected_lower"], color=colour, alpha=0.18)
        axes.axhline(tau, color=colour, linewidth=0.9, linestyle=(0, (4, 3)))
        axes.scatter(places + offset, part["share"], s=24, color=colour, zorder=3, clip_on=False)
        axes.set_xticks(places)
    axes.set(ylim=(0, 1), xlabel=f"equal-count bin, from low {axis} to high", ylabel="share of rows under the curve")
    axes.grid(False, axis="x")


def time_axis(axes: Axes, kind: str, label: str = "") -> None:
    """If the x axis holds one of `times.KINDS`, say so. Dates are days since 1970, as Matplotlib's are."""
    if kind == DURATIONS:
        axes.set_xlabel(f"{label} (days)" if label else "days")
    elif kind:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def name_term(axes: Axes, record: Record, name: str) -> None:
    """Title a panel whose x axis holds a variable's or a term's values."""
    axes.set_title(text(name))
    time_axis(axes, record.design.encoder.times.get(name, ""))
