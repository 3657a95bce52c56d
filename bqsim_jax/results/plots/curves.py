"""Plots of the links, the smooth terms and the share of rows under the curve, and an overview with the index."""

from typing import Any

from matplotlib.figure import Figure

from bqsim_jax.errors import InputError
from bqsim_jax.results import share
from bqsim_jax.results.index import index_by_tau, matched_signs
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.index import INDEX_AXIS, forest_height, reversed_signs
from bqsim_jax.results.plots.marks import rows_remark
from bqsim_jax.results.plots.style import POINT, canvas, colours, footnote, grid_shape, panels, style, tau_legend, text
from bqsim_jax.results.record import Record
from bqsim_jax.results.smooths import column_of
from bqsim_jax.results.smooths import smooths as curves_of

# Plots and the report work from at most this many rows: a share in one bin is then good to about 0.01.
SHOWN_ROWS = 10_000


def link_panels(record: Record) -> list[tuple[Record, Any, float, int | None]]:
    """For each index and tau: its record, its colour, the sign that matches it to the other taus, and its number."""
    return [
        (each.at(tau), colours(record)[tau], sign, number if len(record.components) > 1 else None)
        for number, each in enumerate(record.components)
        for tau, sign in zip(each.taus, matched_signs(each), strict=True)
    ]


def link(record: Record, level: float) -> Figure:
    figure, found = panels(
        f"Link, with its {100 * level:g}% band", len(wanted := link_panels(record)), 3.2, sharey=True
    )
    for axes, (own, colour, _, number) in zip(found, wanted, strict=True):
        marks.link_panel(axes, own, level, colour, 1.0, number)
    footnote(figure, record, rows_remark(record, marks.PLOTTED_POINTS, "The points are"), marks.censoring_key(record))
    return figure


def smooths(record: Record, level: float) -> Figure:
    if not record.curved:
        raise InputError('The fit has no smooth term. Ask for one with s(x) in a formula, or use model="flexible".')
    table, transform = curves_of(record, level), record.design.scaling.transform
    title = f"Smooth terms: what each adds to {f'{transform} ' * bool(transform)}{text(record.design.response)}"
    figure, found = panels(title, len(record.curved), 2.4, sharey=True)
    for axes, curve in zip(found, record.curved, strict=True):
        marks.zero_line(axes, upright=False)
        for tau, colour in colours(record).items():
            part = table[(table["tau"] == tau) & (table["term"] == record.name_of(curve))]
            marks.band(axes, part["value"], part, colour)
        values = column_of(record.subsample(marks.PLOTTED_POINTS), curve)
        axes.plot(values, 0 * values + 0.02, "|", color=POINT, alpha=0.3, transform=axes.get_xaxis_transform())
        marks.name_term(axes, record, record.terms[curve.column])
        axes.set_title(text(record.name_of(curve)))
    tau_legend(figure, record)
    footnote(figure, record, f"Bands: {100 * level:g}% at each point. Ticks: the rows.")
    return figure


def share_below(record: Record, level: float) -> Figure:
    figure, (axes,) = panels("Share of rows under the curve", 1, 3.4)
    table = share.share_below(record.subsample(SHOWN_ROWS), None, level)
    marks.share_panel(axes, table, colours(record), share.axis_name(record))
    tau_legend(figure, record)
    key = f"Bars: where {100 * level:g}% of shares would fall under the true quantile."
    footnote(figure, record, key, rows_remark(record, SHOWN_ROWS, "Shares are of"))
    return figure


def overview(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    size, colour_of, signs = len(record.taus), colours(record), matched_signs(record)
    wanted, index = link_panels(record), index_by_tau(record, level)
    rows, columns = grid_shape(len(wanted), 5)
    heights = [3.1 * rows, max(3.1, forest_height(len(marks.forest_rows(index, terms)), size) * 0.8)]
    title = f"Quantile{'s' * (size > 1)} of {text(record.design.response)} along "
    title += "a single index" if len(record.components) == 1 else "each index"
    if len(wanted) == 1:
        figure = canvas(11, heights[1] + 0.9, title)
        layout = figure.add_gridspec(1, 3, width_ratios=[3, 2, 2])
        left, right = layout[1], layout[2]
    else:
        figure = canvas(11, sum(heights) + 0.9, title)
        layout = figure.add_gridspec(2, 1, height_ratios=heights)
        bottom = layout[1].subgridspec(1, 2, width_ratios=[3, 2], wspace=0.05)
        left, right = bottom[0], bottom[1]
    cells, first = layout[0].subgridspec(rows, columns), None
    for k, (own, colour, sign, number) in enumerate(wanted):
        axes = style(figure.add_subplot(cells[k], sharey=first))
        axes.tick_params(labelleft=k % columns == 0)
        marks.link_panel(axes, own, level, colour, sign, number)
        first = first or axes

    axes = style(figure.add_subplot(left))
    marks.forest(axes, index, terms, "tau", colour_of)
    axes.set(title=f"Index, with {100 * level:g}% intervals", xlabel=INDEX_AXIS)

    axes = style(figure.add_subplot(right))
    shares = share.share_below(record.subsample(SHOWN_ROWS), None, level)
    for tau, sign in zip(record.taus, signs, strict=True):
        if sign < 0:  # the bins follow the index as it is drawn
            chosen = (shares["tau"] == tau) & (shares["bin"] != "all")
            shares.loc[chosen] = shares[chosen].iloc[::-1].set_axis(shares.index[chosen])
    marks.share_panel(axes, shares, colour_of)
    axes.set_title("Rows under the curve")
    footnote(
        figure,
        record,
        reversed_signs(record),
        rows_remark(record, marks.PLOTTED_POINTS, "The points are"),
        marks.censoring_key(record),
        remark,
    )
    return figure
