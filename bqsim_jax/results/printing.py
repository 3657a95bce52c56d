"""A fit on one screen: its effects, its index, whether all is well, and any warnings."""

import textwrap

import pandas as pd

from bqsim_jax.data.checks import counted, listing
from bqsim_jax.results import contrasts, groups, paper_table, questions, summary
from bqsim_jax.results.findings import number
from bqsim_jax.results.index import index_by_tau, labelled, largest
from bqsim_jax.results.notes import doubts, messages
from bqsim_jax.results.record import Record, bounds

MOST_ROWS, WIDTH, LEVEL = 12, 110, 0.95
FAILED_CHECKS = {"shares_pass": "the curve does not fit", "neighbours_pass": "neighbouring rows are alike"}


def _filled(line: str) -> str:
    return textwrap.fill(line, WIDTH, subsequent_indent="  ")


def _grid(cells: pd.DataFrame) -> str:
    return cells.rename(columns="tau {:g}".format).rename_axis(index=None, columns=None).to_string(line_width=WIDTH)


def _effects(record: Record) -> list[str]:
    (variables, left_out), lines = paper_table.leading(record, MOST_ROWS), []
    if variables:
        cells = paper_table.laid_out(record, questions.slopes_of(record, variables, LEVEL))
        lines += ["", "Average effects on the quantile, with 95% intervals", _grid(cells)]
    if left_out:
        lines.append(f"... and {left_out} more: see fit.slopes()")
    if lost := contrasts.lost(record):
        lines.append(_filled(f"This fit {contrasts.OLDER_FILE} {listing(lost)}. See fit.effects() for those."))
    return lines


def _intercept(record: Record) -> list[str]:
    if record.design.predictors:
        return []
    described = [summary.describe_intercept(record, draws, LEVEL) for draws in record.draws]
    sds = [summary.intercept(record, draws).std() for draws in record.draws]
    table = pd.concat(map(pd.DataFrame, described)).assign(variable="intercept", contrast="per unit", sd=sds)
    heading = "The quantile" + " where every term is 0" * bool(record.variables.names)
    return ["", f"{heading}, with 95% intervals", _grid(paper_table.laid_out(record, table))]


def _groups(record: Record) -> list[str]:
    sds = groups.variance_draws(record).get("group_sd", {})
    lines = [
        f"{name}  {number(draws.mean())} [{', '.join(map(number, bounds(draws.ravel(), LEVEL)))}]"
        for name, draws in sds.items()
    ]
    return ["", "Random effects' sds. Quantiles are those within a group", *lines] if lines else []


def _index(record: Record) -> list[str]:
    names = record.design.predictors
    if len(names) <= 1:
        return []
    index, shown = labelled(index_by_tau(record, LEVEL)), largest(record, names, MOST_ROWS)
    index["cell"] = [f"{row.estimate:5.2f} [{row.lower:5.2f}, {row.upper:5.2f}]" for row in index.itertuples()]
    cells = index.pivot(index="term", columns="tau", values="cell").fillna("")
    lines = [
        "",
        "Standardised index with 95% intervals" + ", and its number in brackets" * ("component" in index),
        _grid(cells.loc[index.loc[index["column"].isin(shown), "term"].unique()]),
    ]
    if len(shown) < len(names):
        lines.append(f"... and {counted(len(names) - len(shown), 'smaller component')}")
    if flipped := [f"{tau:g}" for tau in index.loc[index["flipped"], "tau"].unique()]:
        lines.append(f"Its sign is reversed at tau {', '.join(flipped)}, to match the other taus.")
    return lines


def _measures(runs: pd.DataFrame) -> str:
    """The worst over these taus."""
    worst = {key: runs[key].min() if "ess" in key else runs[key].max() for key in summary.MEASURES if key in runs}
    return ", ".join(
        f"{name} {form.format(worst[key])}" for key, (name, form) in summary.MEASURES.items() if key in worst
    )


def _trouble(state: str, runs: pd.DataFrame) -> str:
    taus = ", ".join(map("{:g}".format, runs["tau"]))
    return _filled(f"tau {taus}: {state} ({'at worst ' * (len(runs) > 1)}{_measures(runs)})")


def _verdict(record: Record) -> list[str]:
    """One line if all is well, and else one for each kind of trouble."""
    runs, states = summary.diagnostics(record), []
    are_independent = summary.kind_of_run(record.draws[0]) == "gaussian"
    for draws in record.draws:
        failed = [words for name, words in FAILED_CHECKS.items() if not draws.info.get("checks", {}).get(name, True)]
        states.append("; ".join(filter(None, ["converged" * draws.info["converged"], doubts(draws), *failed])))
    if set(states) == {"converged"}:
        checked = ", and the residuals pass their checks" * any("checks" in draws.info for draws in record.draws)
        of_draws = "independent draws: " * are_independent + _measures(runs.drop(columns="unrest", errors="ignore"))
        return [f"The fit converged{checked} ({of_draws})."]
    return [_trouble(state, alike) for state, alike in runs.groupby(pd.Series(states), sort=False)]


def printed(whole: Record) -> str:
    """Of very many taus it shows some."""
    record = whole.overview()
    lines = [*map(_filled, summary.about_fit(record)), *_intercept(record), *_effects(record)]
    lines += [*_groups(record), *_index(record)]
    lines += [f"Shown: {len(record.draws)} of the {len(whole.draws)} taus"] * record.hidden
    lines += ["", *_verdict(whole.ascending())]
    return "\n".join(lines + [_filled(f"Warning: {message}") for message in messages(whole.ascending())])
