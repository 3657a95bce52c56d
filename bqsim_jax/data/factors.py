"""One ingredient of a design column: a number, a set of levels, or a basis, with what it learnt from the data."""

import ast
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data import expressions, times
from bqsim_jax.data.bases import BASES
from bqsim_jax.data.checks import listing, name_rows
from bqsim_jax.data.tables import level_name
from bqsim_jax.errors import InputError

COLUMN = "v0"  # the expression that reads one column and does nothing to it
JUMP_POINTS = 64


@dataclass(frozen=True)
class Factor:
    """An expression from the safe set over the columns `sources`, and how its value becomes columns.

    Attributes:
        kind: "number", "smooth" or "offset" (until the formula has set it apart), "levels" (one indicator a level)
            or the name of a basis.
        parts: How many columns that gives.
        state: Means and sds of the expression's stateful calls, and under "basis" the basis's own numbers.
        times: For each source, which of `times.KINDS` it is, or "". Empty if none is any.
    """

    label: str
    expression: str
    sources: tuple[str, ...]
    kind: str = "number"
    parts: int = 1
    levels: tuple[str, ...] = ()
    state: dict[str, list[float]] = field(default_factory=dict)
    times: tuple[str, ...] = ()

    @classmethod
    def column(cls, name: str) -> "Factor":
        """A number column as it is."""
        return cls(name, COLUMN, (name,))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Factor":
        """The factor that `dataclasses.asdict` described. Raises ValueError if it is unsafe or incomplete."""
        state = {str(key): [float(value) for value in values] for key, values in saved["state"].items()}
        sources, levels = tuple(map(str, saved["sources"])), tuple(map(str, saved["levels"]))
        kind, parts, expression = saved["kind"], int(saved["parts"]), str(saved["expression"])
        keys = expressions.check(expressions.parse(expression), len(sources))
        if kind in BASES:
            complete = BASES[kind].fits(state["basis"], parts)
        else:
            complete = parts == {"number": 1, "levels": len(set(levels))}[kind]
        kinds = tuple(map(str, saved.get("times", ())))
        if not (complete and len(kinds) in (0, len(sources)) and sources and all(len(state[key]) == 2 for key in keys)):
            raise ValueError(f"the term {saved['label']!r} is incomplete")
        return cls(str(saved["label"]), expression, sources, kind, parts, levels, state, kinds)

    @property
    def is_column(self) -> bool:
        """Whether this is a column with nothing computed from it."""
        return self.expression == COLUMN and self.kind not in BASES

    @property
    def is_basis(self) -> bool:
        """Whether it is a polynomial or a spline."""
        return self.kind in BASES

    def jumps(self, name: str, values: np.ndarray) -> bool:
        """Whether it steps as one source runs over the range of these values. A jump stays as a grid is made finer."""
        nodes = ast.walk(expressions.parse(self.expression))
        if self.kind != "levels" and not any(isinstance(node, ast.Compare | ast.Mod) for node in nodes):
            return name in self.text_columns
        if self.kind != "number" or len(self.sources) > 1 or name in self.text_columns:
            return True
        grid = np.linspace(np.nanmin(values), np.nanmax(values), JUMP_POINTS**2 + 1)
        fine = self.evaluate(pd.DataFrame({name: grid}))
        return bool(np.abs(np.diff(fine)).max() >= np.abs(np.diff(fine[::JUMP_POINTS])).max() / 4)

    @property
    def text_columns(self) -> tuple[str, ...]:
        """The sources whose values are only matched as names."""
        if self.is_column:
            return self.sources if self.kind == "levels" else ()
        nodes = list(ast.walk(expressions.parse(self.expression)))
        asked = [f"v{test[0]}" for node in nodes if (test := expressions.membership(node))]
        read = [node.id for node in nodes if isinstance(node, ast.Name)]
        return tuple(name for j, name in enumerate(self.sources) if asked.count(f"v{j}") == read.count(f"v{j}"))

    def learn(self, frame: pd.DataFrame) -> "Factor":
        """This factor with its state taken from the training rows. For levels, `levels` may hold the reference."""
        kinds = tuple("" if name in self.text_columns else times.kind_of(frame[name]) for name in self.sources)
        fresh = replace(self, state={}, times=kinds * any(kinds))
        values = fresh._values(frame)
        if self.kind in BASES:
            fresh.state["basis"] = BASES[self.kind].learn(np.asarray(values), self.parts, self.label)
        if self.kind != "levels":
            return fresh
        levels = list(dict.fromkeys(map(level_name, _sorted_levels(values))))
        if len(levels) < 2:
            raise InputError(f"The factor {self.label!r} is constant (always {listing(levels)}). Leave it out.")
        for reference in self.levels:
            if reference not in levels:
                raise InputError(f"{self.label} has no level {reference!r}. Its levels are {listing(levels)}.")
            levels.insert(0, levels.pop(levels.index(reference)))
        return replace(fresh, parts=len(levels), levels=tuple(levels))

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """Numbers (rows,), level codes (rows,) or a basis (rows, parts), all with NaN for a missing value."""
        values = self._values(frame)
        if self.kind == "levels":
            return self._codes(values)
        numbers = np.asarray(values)
        if self.kind == "number":
            return numbers
        basis, present = np.full((len(frame), self.parts), np.nan), ~np.isnan(numbers)
        if present.any():
            basis[present] = BASES[self.kind].columns(numbers[present], self.parts, self.state["basis"])
        return basis

    def part(self, evaluated: np.ndarray, part: int) -> np.ndarray:
        """One column, from the result of `evaluate`."""
        if self.kind == "levels":
            return np.where(np.isnan(evaluated), np.nan, evaluated == part)
        return evaluated if self.kind == "number" else evaluated[:, part]

    def part_name(self, part: int) -> str:
        """'age', 'region[south]' or 'poly(age, 3)[2]'."""
        if self.kind == "number":
            return self.label
        return f"{self.label}[{self.levels[part] if self.kind == 'levels' else part + 1}]"

    def _values(self, frame: pd.DataFrame) -> Any:
        text, pairs = self.text_columns, zip_longest(self.sources, self.times, fillvalue="")
        columns = [frame[name] if name in text else times.as_input(frame[name], kind) for name, kind in pairs]
        if self.expression == COLUMN:
            return columns[0]
        with np.errstate(all="ignore"):
            values = expressions.evaluate(expressions.parse(self.expression), columns, self.state)
        values = np.broadcast_to(values, len(frame))
        undefined = ~np.isfinite(values) & ~np.any([pd.isna(column) for column in columns], axis=0)
        if undefined.any():
            first = int(np.argmax(undefined))
            read = zip(self.sources, columns, strict=True)
            where = ", ".join(f"{name} = {column[first]:g}" for name, column in read if name not in text)
            raise InputError(
                f"The term {self.label} is infinite or undefined in {name_rows(undefined, frame.index)}, first at "
                f"{where}. Change the term, or remove those rows."
            )
        return pd.Series(values, frame.index) if self.kind == "levels" else values

    def _codes(self, column: pd.Series) -> np.ndarray:
        codes, distinct = pd.factorize(column)
        known = {level: code for code, level in enumerate(self.levels)}
        names = [level_name(value) for value in distinct]
        unseen = [code for code, name in enumerate(names) if name not in known]
        if unseen:
            raise InputError(
                f"{self.label!r} has the level {listing(names[code] for code in unseen)} "
                f"({name_rows(np.isin(codes, unseen), column.index)}), which the fit has not seen. "
                f"Use one of {listing(self.levels, most=20)}, or remove those rows."
            )
        return np.array([*(known[name] for name in names), np.nan])[codes]  # a gap has the code -1


def _sorted_levels(column: pd.Series) -> list[Any]:
    """The values present: in a categorical's own order, else numbers by size and then text by its characters."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    distinct = list(column.dropna().unique())
    try:
        return sorted(distinct)
    except TypeError:
        return sorted(distinct, key=level_name)
