"""The overview of a fit that has no index: a panel for each variable, and for each term of random effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bqsim_jax.results.dependence import partial_dependence
from bqsim_jax.results.plots import effects, groups
from bqsim_jax.results.plots.style import POINT, colours, footnote, logarithmic, panels, tau_legend, text
from bqsim_jax.results.record import Record
from bqsim_jax.results.summary import describe_intercept

PANEL_HEIGHT = 3.0  # inches
MOST_NAMED = 16  # groups in a panel of that height
HISTOGRAM_BINS = 40
HISTOGRAM_TRIM = 0.005  # the share of the responses at each end that it may leave out


def _response_panel(axes: Axes, record: Record, level: float) -> None:
    """The quantiles over a histogram of the response."""
    y = record.design.y
    ends = np.quantile(y, [HISTOGRAM_TRIM, 1 - HISTOGRAM_TRIM], method="nearest")
    low, high = ends if np.ptp(ends) else (y.min(), y.max())
    is_logarithmic = record.design.scaling.transform == "log" and low > 0
    edges = (
        np.geomspace(low, high, HISTOGRAM_BINS + 1) if is_logarithmic else np.linspace(low, high, HISTOGRAM_BINS + 1)
    )
    axes.hist(y, list(edges), weights=record.weights, color=POINT, alpha=0.45)
    if is_logarithmic:
        axes.set_xscale("log")
        logarithmic(axes.xaxis, edges)
    for draws, colour in zip(record.draws, colours(record).values(), strict=True):
        estimate, lower, upper = (part.item() for part in describe_intercept(record, draws, level).values())
        axes.axvspan(lower, upper, color=colour, alpha=0.2, linewidth=0)
        axes.axvline(estimate, color=colour, linewidth=2)
    axes.set(title=text(record.design.response), ylabel="rows")


def overview(record: Record, level: float, terms: list[str], remark: str) -> Figure:
    of_groups = groups.effect_tables(record, level) if record.group_draws else []
    response, count = text(record.design.response), max(len(terms), 1)
    title = f"Quantile{'s' * (len(record.taus) > 1)} of {response}, with {100 * level:g}% intervals"
    figure, found = panels(title, count + len(of_groups), PANEL_HEIGHT)
    if terms:
        table = partial_dependence(record, terms, level)
        for axes, term in zip(found, terms, strict=False):
            effects.dependence_panel(axes, record, table, term)
        for axes in found[1:count]:
            axes.sharey(found[0])
        found[0].autoscale(axis="y")
        found[0].set_ylabel(response)
    else:
        _response_panel(found[0], record, level)
    for axes, table in zip(found[count:], of_groups, strict=True):
        groups.caterpillar(axes, table, MOST_NAMED)
        axes.set_xlabel("each group's effect")
    tau_legend(figure, record)
    footnote(
        figure,
        record,
        "Each variable's panel is averaged over the others." * (len(record.variables.names) > 1),
        "The quantiles are those within a typical group." * bool(of_groups),
        *(groups.caterpillar_remarks(record, of_groups, MOST_NAMED) if of_groups else ()),
        "The histogram has censored rows where they were last seen." * (record.is_censored and not terms),
        remark,
    )
    return figure
