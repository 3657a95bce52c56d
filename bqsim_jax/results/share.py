"""The share of responses under the fitted quantile, overall and along the index or the quantile itself."""

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import ROUNDING, require_count
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.index import positions, stack
from bqsim_jax.results.predict import modelled_draws, quantiles
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import fitted_rows

# Enough to show a trend or a bow along the index, and few enough to fill at n = 100.
DEFAULT_BINS = 5
GROUP_DRAWS = 20


def _chance_below(record: Record, draws: Draws) -> np.ndarray:
    """A group's estimated effects follow its own rows, and so would make the tails look thin. Drawn effects do not."""
    modelled = modelled_draws(record, draws, fitted_rows(record), -(-draws.count // GROUP_DRAWS))
    return np.mean(record.scored.y < record.design.scaling.restore_y(modelled), axis=0)


def _between_values(values: np.ndarray, bins: int) -> np.ndarray:
    """Where to cut sorted values into at most so many bins of about equal counts. Equal values stay together."""
    changes = np.flatnonzero(np.diff(values) > ROUNDING * np.abs(values).max()) + 1
    even = np.arange(1, bins) * len(values) / bins
    return np.unique([changes[np.abs(changes - cut).argmin()] for cut in even if len(changes)]).astype(int)


def axis_name(record: Record) -> str:
    """What the bins lie along."""
    return "index" if record.design.predictors else "fitted quantile"


def share_below(record: Record, bins: int | None, level: float) -> pd.DataFrame:
    from scipy.stats import binom

    bins = DEFAULT_BINS if bins is None else bins
    require_count("bins", bins, 1)
    n = len(record.design.y)
    if bins > n:
        raise InputError(f"bins is {bins}, but the fit has {n} rows. Use fewer bins.")
    scored, fitted = record.scored, quantiles(record, fitted_rows(record))[0].T
    below, seen = (scored.y < fitted).T, scored.is_seen(fitted) & (scored.row_weights > 0)
    if record.group_draws:
        below = np.transpose([_chance_below(record, draws) for draws in record.draws])
    tables = []
    for k, (tau, draws) in enumerate(zip(record.taus, record.draws, strict=True)):
        index = positions(record, draws, record.tamed)
        order = np.argsort(index, kind="stable")
        order = order[seen[k, order]] if seen[k].sum() >= bins else order
        if draws.index_count:
            stretches = np.array_split(order, bins)
        else:
            stretches = np.split(order, _between_values(index[order], bins))
            index = record.design.scaling.restore_y(index)
        lines = []
        for label, rows in [("all", order), *enumerate(stretches, start=1)]:
            weights = scored.row_weights[rows] + 1e-300
            effective = round(1 / np.sum((weights / weights.sum()) ** 2))  # Kish's count of equally weighted rows
            low, high = binom.interval(level, effective, tau)
            lines.append(
                {
                    "bin": str(label),
                    "index_from": index[rows[0]],
                    "index_to": index[rows[-1]],
                    "rows": len(rows),
                    "share": np.average(below[rows, k], weights=weights),
                    "expected_lower": low / effective,
                    "expected_upper": high / effective,
                }
            )
        tables.append(pd.DataFrame(lines))
    return stack(record, tables)
