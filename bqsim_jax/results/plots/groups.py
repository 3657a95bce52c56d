"""The caterpillar plot of random effects."""

import numpy as np
from matplotlib.figure import Figure

from bqsim_jax.results import groups
from bqsim_jax.results.plots import marks
from bqsim_jax.results.plots.style import TAU_COLOURS, footnote, panels, text
from bqsim_jax.results.record import Record

MOST_NAMED, MOST_SHOWN = 60, 150  # levels in a panel


def group_effects(record: Record, level: float) -> Figure:
    table = groups.group_effects(record.take_taus(np.zeros(1, int)), level)
    parts = table.groupby(["group", "term"], sort=False)
    most = parts.size().max()
    title = f"Each group's effect on {text(record.design.response)}, with {100 * level:g}% intervals"
    figure, found = panels(title, len(parts), 1.2 + 0.16 * min(most, MOST_NAMED))
    for axes, ((group, term), part) in zip(found, parts, strict=True):
        part = part.sort_values("estimate", ascending=False)
        part = part.iloc[np.linspace(0, len(part) - 1, min(len(part), MOST_SHOWN)).round().astype(int)]
        marks.whiskers(axes, np.arange(len(part)), part, TAU_COLOURS(0.0))
        marks.name_rows(axes, [text(name) * (len(part) <= MOST_NAMED) for name in part["level"]])
        axes.set_title(text(f"{group}: {term}"))
    scale = record.design.scaling.transform
    footnote(
        figure,
        record,
        "All taus share these effects." + f" They are on the {scale} scale." * bool(scale),
        "group_effects() names the groups." * int(most > MOST_NAMED),
        f"A panel shows {MOST_SHOWN} groups, evenly spaced in rank." * int(most > MOST_SHOWN),
    )
    return figure
