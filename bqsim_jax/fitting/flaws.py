"""Warnings about the raw data that hold at every tau: stray cells, and levels with too few rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bqsim_jax.data.checks import counted, listing, name_rows
from bqsim_jax.data.outliers import stray_limits
from bqsim_jax.estimation.strays import agrees

FEWEST_IN_LEVEL = 5


def stray_cells(
    believed: np.ndarray | None, columns: Sequence[np.ndarray], names: Sequence[str], rows: Any
) -> Iterator[tuple[str, str]]:
    """A note for each of the columns, of which the response is the last, that has any.

    Under the default model, `believed` has the limits of the other columns' true values.
    """
    *predictors, y = columns
    for j, (column, name) in enumerate(zip(columns, names, strict=True)):
        is_response = j == len(predictors)
        low, high = stray_limits(column) if believed is None or is_response else believed[:, j]
        stray = (column < low) | (column > high)
        if is_response and stray.any():  # one that the predictors explain is no code
            table = np.reshape(predictors, (-1, len(y))).T
            stray &= ~agrees(table if believed is None else table.clip(*believed[:, :j]), y, np.ones(len(y), bool))
        if stray.any():
            values = listing((f"{value:.10g}" for value in np.unique(column[stray])), quote=False)
            action = "The fit takes it as it is" if is_response else "Its row fits badly, and is given no weight"
            action = "It can rule a fit of the paper's model" if believed is None else action
            yield (
                "stray_cells",
                f"Column {name!r} has {values} in {name_rows(stray, rows)}, while its other values lie between "
                f"{low:.4g} and {high:.4g}. That looks like a code for a missing value, or a wrong unit. {action}. "
                """Correct it, or blank it and pass missing="drop". If it is right, take the column's log.""",
            )


def rare_levels(columns: np.ndarray, indicators: dict[int, list[int]]) -> dict[int, int]:
    """The 0/1 columns whose contrast rests on too few rows, each with that count, which may be the reference's."""
    counts = {j: min(columns[:, j].sum(), np.sum(~columns[:, level].any(axis=1))) for j, level in indicators.items()}
    return {j: int(count) for j, count in counts.items() if 0 < count < FEWEST_IN_LEVEL}


def of_levels(columns: np.ndarray, indicators: dict[int, list[int]], names: Sequence[str]) -> Iterator[tuple[str, str]]:
    """One note on all of them."""
    parts = [
        f"{'' if columns[:, j].sum() == count else 'the reference level of '}{names[j]!r} has {counted(count, 'row')}"
        for j, count in rare_levels(columns, indicators).items()
    ]
    if parts:
        yield (
            "rare_level",
            f"Too few rows in a level: {listing(parts, quote=False)}. Its effect cannot be told from those rows' "
            "noise, so it is never said to matter. Merge the level with another, or leave its rows out.",
        )
