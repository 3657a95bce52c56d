"""A part's figures over those of release 0.3.0, whose tables are kept in results/release."""

import pandas as pd

from benchmarks import common

FOLDER = common.RESULTS / "release"
PARTS = ("cells", "awkward_shapes", "hard_cells", "flawed")
LABELS = ("design", "tau", "table")
COMPARED = ("curve_error", "loss")


def with_ratios(part: str, table: pd.DataFrame) -> pd.DataFrame:
    """The table, with a ratio for each figure that the release has too. It is blank in a row that the release lacks."""
    if part not in PARTS:
        return table
    released = pd.read_csv(FOLDER / f"scorecard_{part}.csv")
    figures = [name for name in COMPARED if name in table and name in released]
    labels = [name for name in LABELS if name in table]
    same_rows = table[labels].merge(released, how="left", on=labels, validate="one_to_one")
    return table.assign(**{f"{name}_over_release": table[name] / same_rows[name].to_numpy() for name in figures})
