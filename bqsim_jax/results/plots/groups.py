"""The caterpillar plot of random effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bqsim_jax.results import groups
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.style import TAU_COLOURS, footnote, panels, text
from bqsim_jax.results.record import Record

MOST_NAMED, MOST_SHOWN = 60, 150  # levels in a panel


def effect_tables(record: Record, level: float) -> list[pd.DataFrame]:
    """The levels' effects, for each term of each grouping."""
    table = groups.group_effects(record.take_taus(np.zeros(1, int)), level)
    return [part for _, part in table.groupby(["group", "term"], sort=False)]


def caterpillar(axes: Axes, table: pd.DataFrame, most_named: int) -> None:
    """One of those tables in order of size. Its levels are named if there are at most so many."""
    table = table.sort_values("estimate", ascending=False)
    shown = table.iloc[np.linspace(0, len(table) - 1, min(len(table), MOST_SHOWN)).round().astype(int)]
    marks.whiskers(axes, np.arange(len(shown)), shown, TAU_COLOURS(0.0))
    marks.name_rows(axes, [text(name) * (len(shown) <= most_named) for name in shown["level"]])
    axes.set_title(text(f"{table['group'].iloc[0]}: {table['term'].iloc[0]}"))


def caterpillar_remarks(record: Record, tables: list[pd.DataFrame], most_named: int) -> list[str]:
    """What a reader of these panels must know."""
    most, scale = max(map(len, tables)), record.design.scaling.transform
    return [
        "All taus share the groups' effects." + f" They are on the {scale} scale." * bool(scale),
        "group_effects() names the groups." * (most > most_named),
        f"A panel shows {MOST_SHOWN} groups, evenly spaced in rank." * (most > MOST_SHOWN),
    ]


def group_effects(record: Record, level: float) -> Figure:
    tables = effect_tables(record, level)
    title = f"Each group's effect on {text(record.design.response)}, with {100 * level:g}% intervals"
    figure, found = panels(title, len(tables), 1.2 + 0.16 * min(max(map(len, tables)), MOST_NAMED))
    for axes, table in zip(found, tables, strict=True):
        caterpillar(axes, table, MOST_NAMED)
    footnote(figure, record, *caterpillar_remarks(record, tables, MOST_NAMED))
    return figure
