"""What a fit shows, in plain words. Every sentence is read off one of the fit's tables."""

from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import listing
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.record import Record
from bqsim_jax.results.share import axis_name
from bqsim_jax.results.summary import describe_intercept

# Terms that a sentence names before it says "and 3 more".
NAMED_TERMS = 8
SENTENCES = 3  # the clearest effects get one each


def number(value: float) -> str:
    """Three significant digits, without an exponent at everyday sizes."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded == 0 or 100 <= abs(rounded) < 1e9 else f"{rounded:#.3g}"


def heading(tau: float) -> str:
    return "The median (τ = 0.5)" if tau == 0.5 else f"The {100 * tau:g}% quantile (τ = {tau:g})"


def cautions(draws: Draws) -> list[str]:
    found = []
    if not draws.info["converged"]:
        found.append("The fit did not converge, so none of these numbers can be relied on yet.")
    if any(note["code"] == "censored" for note in draws.info["notes"]):
        found.append(
            f"Censoring hides this quantile in {draws.info['share_beyond']:.0%} of the rows, so these averages rest "
            "in part on an assumed tail."
        )
    if draws.info.get("identifies") == "span":
        found.append("The data identify only the span of the indices: no index means anything on its own.")
    elif not draws.info["identified"]:
        found.append("The data do not identify a direction: the index says nothing about the predictors.")
    elif len(modes := draws.info["modes"]) > 1:
        weights = f"the heaviest has {modes[0]['weight']:.0%} of the weight"
        found.append(
            f"The data support {len(modes)} different directions, and "
            f"{weights if draws.info['modes_mixed'] else 'their weights could not be measured'}. "
            "The index shown is one of them, and its intervals span them all."
        )
    return found


def sentences(record: Record, slopes: pd.DataFrame, shares: pd.DataFrame, level: float) -> list[str]:
    """The findings of a record with one tau, from that tau's rows of each table."""
    of_intercept = [] if record.terms else [_intercept_sentence(record, level)]
    return [*of_intercept, *(_effect_sentences(record, slopes) if len(slopes) else ()), _share_sentence(record, shares)]


def _intercept_sentence(record: Record, level: float) -> str:
    estimate, lower, upper = (
        number(part.item()) for part in describe_intercept(record, record.draws[0], level).values()
    )
    where = " in a typical group" * bool(record.group_draws) + " at an offset of 0" * (record.design.offset is not None)
    return f"This quantile of {record.design.response} is {estimate}{where} ({level:.0%} interval {lower} to {upper})."


def _effect_sentences(record: Record, slopes: pd.DataFrame) -> list[str]:
    is_clear = (slopes["lower"] > 0) | (slopes["upper"] < 0)
    clear = slopes[is_clear]
    clearest = clear.iloc[np.argsort(-(clear["estimate"] / clear["sd"]).abs().to_numpy(), kind="stable")]
    found = [effect_sentence(record, row) for row in clearest.drop_duplicates("variable").head(SENTENCES).itertuples()]
    if others := list(clearest["variable"].unique()[SENTENCES:]):
        found.append(f"Also clear: {listing(others, quote=False, most=NAMED_TERMS)}.")
    contrasts = slopes["variable"].value_counts(sort=False).drop(clear["variable"].unique())
    if unclear := [name + " (each level against its first)" * (count > 1) for name, count in contrasts.items()]:
        found.append(f"No clear average effect either way: {listing(unclear, quote=False, most=NAMED_TERMS)}.")
    return found


def _share_sentence(record: Record, shares: pd.DataFrame) -> str:
    overall, bins, axis = shares.iloc[0], shares.iloc[1:], axis_name(record)
    share = f"{overall['share']:.1%} of the rows lie under the curve, against a target of {100 * overall['tau']:g}%"
    if len(bins) == 1:
        return f"{share}."
    strays = int(((bins["share"] < bins["expected_lower"]) | (bins["share"] > bins["expected_upper"])).sum())
    if strays:
        where = f"in {strays} of {len(bins)} stretches of the {axis}"
        return f"{share}; {where} the share is outside the range that chance allows."
    return f"{share}; along the {axis} the share stays within the range that chance allows."


def effect_sentence(record: Record, row: Any) -> str:
    """For a row of the table of slopes."""
    levels = row.contrast.split(" - ")
    step = "from {1} to {0}".format(*levels) if len(levels) == 2 else f"({row.contrast})"
    change = f"a step in {row.variable} {step}"
    if row.contrast in ("per unit", "per day"):
        change = f"one more {row.contrast.removeprefix('per ')} of {row.variable}"
    return (
        f"On average, {change} goes with a change of {'+' * (row.estimate > 0)}{number(row.estimate)} in this quantile "
        f"of {record.design.response} (95% interval {number(row.lower)} to {number(row.upper)})."
    )
