"""What one term of a formula asks for: a number, a factor with levels, a basis, a curve or an offset."""

import ast
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bqsim_jax.data import expressions
from bqsim_jax.data.bases import BASES
from bqsim_jax.data.expressions import UnsafeTerm, function_name
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.tables import level_name, parse_numbers, require_columns, stray_text
from bqsim_jax.data.times import as_times
from bqsim_jax.errors import InputError

AS_FACTOR = ("C", "factor")
TREATMENT = ("Treatment", "contr.treatment")
# Text that spells at most this many whole numbers is a set of codes, such as "4", "6" and "8" cylinders.
MOST_CODES = 20
NAME = re.compile(r"""("[^"]*"|'[^']*')|\bv(\d+)\b(?!\s*(?:\(|=(?!=)))""")  # a column: not quoted, called or set


def mostly_numbers(numeric: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a column is one of numbers with stray words, from its distinct values' kinds and counts."""
    return 2 * numeric.sum() > len(numeric) or 2 * counts[numeric].sum() >= counts.sum()


def read_column(column: pd.Series) -> Factor:
    """A column on its own: a factor if it is categorical or text, but for many dates, or numbers with a stray word."""
    number = Factor.column(str(column.name))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return replace(number, kind="levels")
    kinds = set(map(type, column.to_numpy(object))) if column.dtype.kind in "OUS" else set()
    if not any(issubclass(kind, str) for kind in kinds) or not all(issubclass(kind, Hashable) for kind in kinds):
        return number
    counts = column.value_counts()
    if len(counts) > MOST_CODES and as_times(column) is not None:
        return number
    values = parse_numbers(counts.index.to_series())
    numeric = ~np.isnan(values)
    cure = f"If the values are names, write C({_ticked(number.label)})."
    if numeric.all() and (len(values) > MOST_CODES or np.any(values != np.round(values))):
        raise InputError(f"Column {number.label!r} holds numbers as text. Convert it with pandas.to_numeric. {cure}")
    if not numeric.all() and mostly_numbers(numeric, counts.to_numpy()):
        raise stray_text(column, column.isin(counts.index[~numeric]).to_numpy(), f"Correct those cells. {cure}")
    return replace(number, kind="levels")


def read_term(code: str, names: Sequence[str], frame: pd.DataFrame) -> Factor:
    """The factor for code such as 'log(v3)', where v3 stands for names[3]."""
    label = NAME.sub(lambda found: found[1] or names[int(found[2])], re.sub(r"among\((v\d+), ", r"\1 %in% c(", code))
    sources = list(dict.fromkeys(names[int(found[2])] for found in NAME.finditer(code) if found[2]))
    local = NAME.sub(lambda found: found[1] or f"v{sources.index(names[int(found[2])])}", code)
    try:
        node = expressions.parse(local)
        factor = _outer_call(node, Factor(label, ast.unparse(node), tuple(sources)))
        expressions.check(expressions.parse(factor.expression), len(sources))
        if not sources:
            raise UnsafeTerm("it reads no column")
    except UnsafeTerm as error:
        raise InputError(
            f"The term {label} is not allowed: {error}. A formula may use {expressions.SAFE_SET}. "
            "Compute anything else as a new column of the data."
        ) from error
    require_columns(frame, sources)
    return read_column(frame[sources[0]]) if isinstance(node, ast.Name) else factor


def _outer_call(node: ast.expr, factor: Factor) -> Factor:
    """Take C(...), s(...), offset(...) or a basis off the outside of a term."""
    name = function_name(node)
    if not (isinstance(node, ast.Call) and node.args and name in (*AS_FACTOR, *BASES, "s", "offset")):
        return factor
    factor = replace(factor, expression=ast.unparse(node.args[0]))
    if name == "offset":
        if len(node.args) > 1 or node.keywords:
            raise UnsafeTerm("offset() takes one column and no option")
        return replace(factor, kind="offset")
    if name == "s":
        if len(node.args) > 1 or node.keywords:
            raise UnsafeTerm(
                "s() learns its own smoothness. Its options are by= and period=, in a term that is joined by +"
            )
        label = factor.sources[0] if isinstance(node.args[0], ast.Name) and factor.sources else factor.label[2:-1]
        return replace(factor, label=label, kind="smooth")
    if name in BASES:
        keyword, sizes = "degree" if name == "poly" else "df", BASES[name].sizes
        size = _option(node, 1, (keyword,))
        if not (isinstance(size, ast.Constant) and type(size.value) is int and size.value in sizes):
            raise UnsafeTerm(f"write {name}(x, {keyword}=k) with a whole number k from {sizes[0]} to {sizes[-1]}")
        return replace(factor, kind=name, parts=size.value)
    reference = _option(node, 1, ("ref", "contrasts"))
    if isinstance(reference, ast.Call) and function_name(reference) in TREATMENT:
        reference = _option(reference, 0, ("reference", "base"))
    if reference is not None and not isinstance(reference, ast.Constant):
        raise UnsafeTerm('write C(x) or, to choose the reference level, C(x, ref="name")')
    levels = () if reference is None else (level_name(reference.value),)
    label = factor.sources[0] if isinstance(node.args[0], ast.Name) and factor.sources else factor.label
    return replace(factor, label=label, kind="levels", levels=levels)


def _option(call: ast.Call, position: int, keywords: tuple[str, ...]) -> ast.expr | None:
    """A call's one optional argument, given by position or by name."""
    given = [*call.args[position:], *(keyword.value for keyword in call.keywords)]
    if len(given) > 1 or any(keyword.arg not in keywords for keyword in call.keywords):
        raise UnsafeTerm(f"its only option is {keywords[0]}=")
    return given[0] if given else None


def _ticked(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
