"""Plots of the link and the share of rows under it, and the overview that joins them to the index."""

from matplotlib.figure import Figure

from bqsim_jax.results import predict, share
from bqsim_jax.results.index import index_by_tau, matched_signs
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.index import INDEX_AXIS, forest_height, reversed_signs
from bqsim_jax.results.plots.style import canvas, colours, footnote, grid_shape, panels, style, tau_legend, text
from bqsim_jax.results.record import Record

# Plots and the report work from at most this many rows: a share in one bin is then good to about 0.01.
SHOWN_ROWS = 10_000


def rows_remark(record: Record, most: int, what: str) -> str:
    n = len(record.design.y)
    return f"{what} a random {most:,} of the {n:,} rows." if n > most else ""


def link(record: Record, level: float) -> Figure:
    figure, found = panels(f"Link, with its {100 * level:g}% band", len(record.taus), 3.2, sharey=True)
    for axes, (tau, colour) in zip(found, colours(record).items(), strict=True):
        marks.link_panel(axes, record.at(tau), predict.link(record.at(tau), level), colour)
    footnote(figure, record, rows_remark(record, marks.PLOTTED_POINTS, "The points are"))
    return figure


def share_below(record: Record, level: float) -> Figure:
    figure, (axes,) = panels("Share of rows under the curve", 1, 3.4)
    marks.share_panel(axes, share.share_below(record.subsample(SHOWN_ROWS), None, level), colours(record))
    tau_legend(figure, record)
    key = f"Bars: where {100 * level:g}% of shares would fall under the true quantile."
    footnote(figure, record, key, rows_remark(record, SHOWN_ROWS, "Shares are of"))
    return figure


def overview(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    size, colour_of, signs = len(record.taus), colours(record), matched_signs(record)
    rows, columns = grid_shape(size, 5)
    heights = [3.1 * rows, max(3.1, forest_height(len(terms), size) * 0.8)]
    title = f"Quantile{'s' * (size > 1)} of {text(record.design.response)} along a single index"
    if size == 1:
        figure = canvas(11, heights[1] + 0.9, title)
        layout = figure.add_gridspec(1, 3, width_ratios=[3, 2, 2])
        left, right = layout[1], layout[2]
    else:
        figure = canvas(11, sum(heights) + 0.9, title)
        layout = figure.add_gridspec(2, 1, height_ratios=heights)
        bottom = layout[1].subgridspec(1, 2, width_ratios=[3, 2], wspace=0.05)
        left, right = bottom[0], bottom[1]
    cells, first = layout[0].subgridspec(rows, columns), None
    for k, (tau, colour) in enumerate(colour_of.items()):
        axes = style(figure.add_subplot(cells[k], sharey=first))
        axes.tick_params(labelleft=k % columns == 0)
        marks.link_panel(axes, record.at(tau), predict.link(record.at(tau), level), colour, signs[k])
        first = first or axes

    axes = style(figure.add_subplot(left))
    marks.forest(axes, index_by_tau(record, level).rename(columns={"predictor": "term"}), terms, "tau", colour_of)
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
        figure, record, reversed_signs(record), rows_remark(record, marks.PLOTTED_POINTS, "The points are"), remark
    )
    return figure
