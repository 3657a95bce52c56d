"""The centile chart: each quantile against one variable in its own units, over the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.checks import listing
from bqsim_jax.errors import InputError
from bqsim_jax.results import contrasts
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.style import canvas, colours, footnote, grid_shape, style, text
from bqsim_jax.results.predict import quantiles, unidentified, with_offset
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import Rows, fitted_rows, values_of, with_values

POINTS, MOST_PANELS = 200, 12
MOST_BANDS = 5  # with more taus their bands would hide the data
LABEL_GAP = 0.04  # between the curves' names, as a share of the panel's height


def numbers(record: Record) -> list[str]:
    """The variables that a chart can run along, largest first."""
    rows = fitted_rows(record)
    return [name for name in contrasts.largest_variables(record) if not contrasts.describe(record, name, rows).steps]


def overview_panels(record: Record) -> list[str] | None:
    """If one chart shows the whole fit, the variable, if any, whose values are its panels."""
    if len(record.design.predictors) > 1 and len(record.variables.names) > 1:
        return None
    if record.group_draws and not record.design.predictors:  # that overview shows the groups too
        return None
    along, rows = numbers(record), fitted_rows(record)
    others = [name for name in record.variables.names if name not in along]
    if len(along) != 1 or len(others) > 1 or contrasts.lost(record):
        return None
    return others if all(len(set(values_of(record, rows, name))) <= MOST_PANELS for name in others) else None


def _typical(values: np.ndarray) -> np.ndarray:
    """A number's median, or a factor's commonest level. Either is a value that occurs."""
    if values.dtype == object:
        return np.array([pd.Series(values).mode().iloc[0]], object)
    return np.nanquantile(values, [0.5], method="lower")


def _held(record: Record, free: set[str]) -> Sources:
    """The other variables at their typical values. All panels share them, so that they can be compared."""
    rows = fitted_rows(record)
    return {
        name: _typical(values_of(record, rows, name)) for name in contrasts.available(record, rows) if name not in free
    }


def _held_remark(record: Record, held: Sources) -> str:
    rows = fitted_rows(record)
    labels = {name: contrasts.describe(record, name, rows).label(value) for name, (value,) in held.items()}
    values = listing([f"{text(name)} = {text(label)}" for name, label in labels.items()], quote=False, most=4)
    return f"The curves are for {values}; the points have their own values."


def _along(record: Record, rows: Rows, x: str, held: Sources) -> tuple[np.ndarray, Rows]:
    """A grid that is finest where the rows are, and rows on it whose other variables are held."""
    values = values_of(record, rows, x)
    even = np.linspace(np.nanmin(values), np.nanmax(values), POINTS // 2)
    grid = np.unique(np.r_[even, np.nanquantile(values, np.linspace(0, 1, POINTS // 2))])
    typical = {name: _typical(values_of(record, rows, name)) for name in contrasts.available(record, rows)} | held
    on_grid = rows.take(np.zeros(len(grid), int))._replace(
        columns=np.tile(np.nanmedian(rows.columns, 0), (len(grid), 1))
    )
    return grid, with_values(record, on_grid._replace(in_own_groups=False), typical | {x: grid})


def _name_curves(axes: Axes, ends: np.ndarray, colour_of: dict[float, Any]) -> None:
    low, high = axes.get_ylim()
    places, steps = (ends - low) / (high - low), LABEL_GAP * np.arange(len(ends))
    raised, lowered = np.maximum.accumulate(places - steps), np.minimum.accumulate((places - steps)[::-1])[::-1]
    for place, (tau, colour) in zip((raised + lowered) / 2 + steps, colour_of.items(), strict=True):
        axes.text(1.01, place, f"{100 * tau:g}%", color=colour, va="center", fontsize=8.5, transform=axes.transAxes)


def _panel(axes: Axes, record: Record, x: str, level: float, members: np.ndarray, held: Sources) -> np.ndarray:
    """Returns the curves' right ends."""
    own = replace(record, design=record.design.take(members))
    sample = own.subsample(marks.PLOTTED_POINTS)
    rows, (grid, on_grid) = fitted_rows(sample), _along(record, fitted_rows(own), x, held)
    marks.scatter(
        axes, sample, values_of(record, rows, x), record.design.offset_scale.added(sample.design.y, rows.offset)
    )
    described = quantiles(record, on_grid, level)
    (estimate, lower, upper), hidden = with_offset(record, described, on_grid), unidentified(record, described[0])
    for k, colour in enumerate(colours(record).values()):
        if len(record.taus) <= MOST_BANDS:
            axes.fill_between(grid, lower[:, k], upper[:, k], color=colour, alpha=0.18, linewidth=0)
        axes.plot(grid, np.where(hidden[:, k], np.nan, estimate[:, k]), color=colour, linewidth=1.8)
        if hidden[:, k].any():
            axes.plot(grid, estimate[:, k], color=colour, linewidth=1, linestyle=":")
    return estimate[-1]


def _groups(record: Record, by: Any) -> dict[str, np.ndarray]:
    """Each panel's title and rows."""
    rows = fitted_rows(record)
    if by is None:
        return {"": np.arange(len(rows.labels))}
    name, *others = contrasts.require_variables(record, by, rows)
    values, variable = values_of(record, rows, name), contrasts.describe(record, name, rows)
    levels = record.variables.levels(name, values)
    if others or len(levels) > MOST_PANELS:
        raise InputError(
            f"by must be one variable with at most {MOST_PANELS} values, and {name!r} has {len(levels):,}."
        )
    return {f"{name} = {variable.label(level)}": np.flatnonzero(values == level) for level in levels}


def centiles(record: Record, level: float, x: Any = None, by: Any = None) -> Figure:
    choices = numbers(record)
    if x is not None:
        contrasts.require_variables(record, [x], fitted_rows(record))
    if not choices or x not in (None, *choices):
        raise InputError(f"x must be a variable that is a number. The fit has {listing(choices, most=20) or 'none'}.")
    x, groups = choices[0] if x is None else x, _groups(record, by)
    held = _held(record, {x, *np.atleast_1d(by)})
    down, across = grid_shape(len(groups), 3)
    response = text(
        record.design.response.removesuffix("".join(f" - {name}" for name in record.design.encoder.offset.names))
    )
    figure = canvas(max(7.5, 4.6 * across), 4.2 * down + 0.8, f"Centiles of {response} by {text(x)}")
    panels: list[tuple[Axes, np.ndarray]] = []
    for k, (title, members) in enumerate(groups.items()):
        first = panels[0][0] if panels else None
        axes = style(figure.add_subplot(down, across, k + 1, sharex=first, sharey=first))
        panels.append((axes, _panel(axes, record, x, level, members, held)))
        axes.set(title=text(title), xlabel=text(x), ylabel=response * (k % across == 0))
        marks.time_axis(axes, record.design.encoder.times.get(x, ""), text(x))
    for axes, ends in panels:
        _name_curves(axes, ends, colours(record))
    footnote(
        figure,
        record,
        f"Bands: {100 * level:g}% for each centile." * (len(record.taus) <= MOST_BANDS),
        _held_remark(record, held) * bool(held),
        "The curves are those within a typical group." * bool(record.group_draws),
        "A dotted curve is past what the censored data can show." * record.is_censored,
        marks.rows_remark(record, marks.PLOTTED_POINTS, "The points are"),
        marks.censoring_key(record),
    )
    return figure
