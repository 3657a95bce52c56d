"""Average effects laid out for reading: variables down, and taus across."""

from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.results import contrasts, questions
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import fitted_rows

LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "\r": " ",
}


class Table(pd.DataFrame):
    """A data frame of text, which `to_latex` escapes unless it is told otherwise. `to_html` always did."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """As pandas' own."""
        if options.get("escape") is False:
            return super().to_latex(*arguments, **options)

        def escaped(cell: Any) -> str:
            text = str(cell).translate(str.maketrans(LATEX))
            return "{}" + text if text.startswith(("[", "*")) else text  # or the line break before would take it

        plain = pd.DataFrame(self).map(escaped).rename(index=escaped, columns=escaped)
        return plain.to_latex(*arguments, **options | {"escape": False})


def row_labels(slopes: pd.DataFrame) -> list[str]:
    """'age', or 'region: south - north'."""
    pairs = zip(slopes["variable"], slopes["contrast"], strict=True)
    return [variable if contrast == "per unit" else f"{variable}: {contrast}" for variable, contrast in pairs]


def _cells(row: pd.DataFrame) -> list[str]:
    """One effect at each tau, with two digits of its smallest sd."""
    size = max(row["sd"].min(), 1e-6 * row["estimate"].abs().max()) or 1.0
    decimals = max(1 - int(np.floor(np.log10(size))), 0)
    form = f"{{:z.{decimals}f}}" if decimals <= 8 and row["estimate"].abs().max() < 1e9 else "{:z.3g}"
    return [f"{form} [{form}, {form}]".format(*numbers) for numbers in row[["estimate", "lower", "upper"]].to_numpy()]


def laid_out(record: Record, slopes: pd.DataFrame) -> Table:
    """From the table of `slopes`."""
    count = len(slopes) // len(record.taus)
    cells = [_cells(slopes.iloc[k::count]) for k in range(count)]
    return Table(cells, row_labels(slopes.iloc[:count]), pd.Index(record.taus, name="tau"))


def leading(record: Record, most: int) -> tuple[list[contrasts.Variable], int]:
    """The largest variables, with at most so many contrasts in all; and how many contrasts that leaves out."""
    rows, chosen, room, total = fitted_rows(record), {}, most, 0
    for name in contrasts.largest_variables(record):
        variable = contrasts.describe(record, name, rows)
        total += len(variable.contrasts)
        if len(variable.contrasts) > most // 2 and variable.steps:  # one large factor must not crowd out the rest
            variable = variable._replace(steps=variable.steps[: most // 2 + 1])
        if len(variable.contrasts) <= room:
            chosen[name], room = variable, room - len(variable.contrasts)
    return [chosen[name] for name in record.variables.names if name in chosen], total - (most - room)


def table(record: Record, names: Any, level: float) -> Table:
    record = record.ascending()
    if unconverged := [f"{draws.info['tau']:g}" for draws in record.draws if not draws.info["converged"]]:
        warn(f"tau {', '.join(unconverged)} did not converge, so do not publish this table yet. See fit.warnings.")
    return laid_out(record, questions.slopes(record, names, None, None, level, False))
