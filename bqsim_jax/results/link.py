"""The link as a table: the quantile along the estimated index."""

import numpy as np
import pandas as pd

from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.index import for_each_index, in_heaviest_mode, index_estimate, require_index, stack
from bqsim_jax.results.record import Record, describe_draws

# Points along the link: smooth at any roughness that the prior allows.
LINK_POINTS = 120
MEAN_ROWS = 200  # over which the other links are averaged


def other_links(record: Record, draws: Draws) -> np.ndarray:
    """Each draw's sum of the links but the leading one, averaged over the fitted rows: (draws, 1)."""
    others = draws.parts(record.standardise(record.subsample(MEAN_ROWS).tamed))[1 : draws.index_count]
    return sum((part.mean(axis=1, keepdims=True) for part in others), np.zeros((draws.count, 1)))


def leading_link(record: Record, level: float) -> pd.DataFrame:
    """The quantile at the typical row for each value of the estimated index: the predictors' regression on it.

    Each draw's own unit index would not do. Correlated predictors give it a spread that changes from draw to draw,
    which would stretch the curve and widen its band for no reason that predictions share.
    """
    table, restore, tables = record.standardise(record.tamed), record.design.scaling.restore_y, []
    p = require_index(record, "link")
    for draws in record.draws:
        fitted = table[:, :p] @ index_estimate(draws)
        grid = np.linspace(fitted.min(), fitted.max(), LINK_POINTS)
        typical = np.outer(grid, fitted @ table / (fitted @ fitted) * (np.arange(table.shape[1]) < p))
        # Links in different modes are functions of different indices, so they cannot be pooled.
        curve = describe_draws((draws.parts(typical)[0] + other_links(record, draws))[in_heaviest_mode(draws)], level)
        tables.append(pd.DataFrame({"index": grid} | {name: restore(part) for name, part in curve.items()}))
    return stack(record, tables, noted=True)


link = for_each_index(leading_link)
