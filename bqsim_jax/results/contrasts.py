"""What the effect of a variable is: a slope for a number, and steps from a reference for anything else."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import listing
from bqsim_jax.data.tables import clean_name, level_name
from bqsim_jax.data.times import DURATIONS
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.averages import Population, Tangent, mean_quantiles_after, mean_slopes
from bqsim_jax.results.effects import require_terms
from bqsim_jax.results.index import by_size
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import Rows, fitted_rows, values_of, with_values

STEP = 1e-5  # of a central difference: this share of a value's size, or of the variable's sd if that is less
OLDER_FILE = "was saved by an earlier version, which kept only the terms made from"


class Variable(NamedTuple):
    """A column of the user's table."""

    name: str
    steps: list  # the values between which it steps, the reference first. None if it has a slope
    sd: float
    time: str  # one of `times.KINDS`, or ""

    def label(self, value: Any) -> str:
        """One of its values in words."""
        if self.time and self.time != DURATIONS:
            return str(pd.Timestamp(value, unit="D").round("s")).removesuffix(" 00:00:00")
        return value if isinstance(value, str) else level_name(float(f"{value:.6g}"))

    @property
    def contrasts(self) -> list[str]:
        """The names of its effects."""
        if not self.steps:
            return ["per day" if self.time else "per unit"]
        return [f"{self.label(value)} - {self.label(self.steps[0])}" for value in self.steps[1:]]

    def set_to(self, record: Record, value: Any, rows: Rows) -> Rows:
        """The rows with this value in all."""
        return with_values(record, rows, {self.name: np.array([value], object if isinstance(value, str) else float)})

    def nudged(self, record: Record, rows: Rows) -> tuple[Rows, Rows, np.ndarray]:
        """The rows a little lower and a little higher, and the distance between them."""
        values = values_of(record, rows, self.name)
        step = STEP * np.where(values == 0, self.sd, np.minimum(np.abs(values), self.sd))
        lower, higher = values - step, values + step
        return (
            with_values(record, rows, {self.name: lower}),
            with_values(record, rows, {self.name: higher}),
            higher - lower,
        )

    def tangent(self, record: Record, rows: Rows) -> Tangent:
        """How its terms move with it."""
        lower, higher, distance = self.nudged(record, rows)
        terms = record.variables.terms([self.name])
        rates = {j: (higher.columns[:, j] - lower.columns[:, j]) / distance for j in terms}
        random = record.design.encoder.random
        of_groups = [
            (term.columns(higher.sources) - term.columns(lower.sources)) / distance[:, None] for term in random
        ]
        return Tangent(rates, (higher.offset - lower.offset) / distance, tuple(of_groups))


def _has_slope(record: Record, number: Variable, rows: Rows, values: np.ndarray) -> bool:
    """Not if a term jumps, or has values at the edge of its domain, as sqrt(x) has at 0."""
    if record.variables.jumps(number.name, values):
        return False
    try:
        number.nudged(record, rows.take([int(np.nanargmin(values)), int(np.nanargmax(values))]))
    except InputError:
        return False
    return True


def describe(record: Record, name: str, given: Rows) -> Variable:
    """From the fitted rows; or, if an older file lacks them, from the rows that were given."""
    variables, fitted = record.variables, fitted_rows(record)
    rows = fitted if variables.can_change(name, fitted.sources) else given
    values, time = values_of(record, rows, name), record.design.encoder.times.get(name, "")
    is_factor = variables.is_text(name) or any(f.kind == "levels" and f.is_column for f in variables.factors(name))
    if is_factor or (rows is fitted and len(np.unique(values[~np.isnan(values)])) == 2):
        return Variable(name, variables.levels(name, values), 0.0, time * (not is_factor))
    number = Variable(name, [], float(np.nanstd(values)) or 1.0, time)
    if _has_slope(record, number, rows, values):
        return number
    quartiles = np.nanquantile(values, [0.25, 0.75], method="nearest")
    return number._replace(steps=list(quartiles) if np.ptp(quartiles) else [np.nanmin(values), np.nanmax(values)])


def available(record: Record, rows: Rows) -> list[str]:
    """The variables that can be changed in these rows."""
    return [name for name in record.variables.names if record.variables.can_change(name, rows.sources)]


def lost(record: Record) -> list[str]:
    """Those that an older file does not hold."""
    return [name for name in record.variables.names if name not in available(record, fitted_rows(record))]


def require_variables(record: Record, names: Any, rows: Rows) -> list[str]:
    """Check one name or several. None stands for all."""
    known = record.variables.names
    if not known:
        require_terms(record, "variables")
    names = known if names is None else list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not names:
        raise InputError(f"No variable is named. Use some of {listing(known, most=20)}.")
    names = list(dict.fromkeys(map(clean_name, names)))
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The fit has no variable {listing(unknown)}. Its variables are {listing(known, most=20)}.")
    if absent := [name for name in names if name not in available(record, rows)]:
        raise InputError(f"This fit {OLDER_FILE} {listing(absent)}. Pass your table as new=, or fit the model again.")
    return names


def largest_variables(record: Record) -> list[str]:
    """The available variables, by the largest of their terms."""
    read = dict(zip(record.terms, record.variables.of_terms, strict=True))
    ranked = dict.fromkeys(name for term in by_size(record) for name in sorted(read[term]))
    names = available(record, fitted_rows(record))
    return [name for name in ranked if name in names] + [name for name in names if name not in ranked]


def effect_draws(record: Record, draws: Draws, population: Population, variables: Sequence[Variable]) -> np.ndarray:
    """Each draw's average effects, (draws, contrasts), in the order of the variables' contrasts."""
    numbers, effects = [variable for variable in variables if not variable.steps], {}
    if numbers:
        slopes = mean_slopes(record, draws, population, lambda rows: [each.tangent(record, rows) for each in numbers])
        effects = {variable.name: slopes[:, k : k + 1] for k, variable in enumerate(numbers)}
    for variable in variables:
        if variable.steps:
            changes = [partial(variable.set_to, record, value) for value in variable.steps]
            means = mean_quantiles_after(record, draws, population, changes)
            effects[variable.name] = means[:, 1:] - means[:, :1]
    return np.hstack([effects[variable.name] for variable in variables])
