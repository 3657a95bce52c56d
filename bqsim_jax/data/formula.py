"""Formulas. formulaic does the algebra of terms and decides which levels to leave out; `expressions` does the sums.

Columns are swapped for v0, v1, ... before formulaic sees the text, so any name works and none is taken for code.
"""

import ast
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.blocks import Block
from bqsim_jax.data.checks import counted
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.spellings import advice
from bqsim_jax.data.tables import clean_name, require_columns
from bqsim_jax.data.terms import read_column, read_term
from bqsim_jax.errors import InputError

# Far above any real model. They stop an identifier used as a factor, or (a + b + ...)**9, from filling the memory.
MOST_COLUMNS = 5_000
MOST_EXPANSION = 200_000

TOKEN = re.compile(
    r"""`(?P<ticked>[^`]+)`
    | \bQ\(\s*(?P<quote>["'])(?P<quoted>.+?)(?P=quote)\s*\)
    | "[^"]*" | '[^']*' | %in%
    | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
    | [^\W\d][\w.]*(?=\s*(?:\(|=(?!=)))
    | (?:np|numpy|math)\.(?P<constant>pi|e)\b(?!\.)
    | (?P<name>[^\W\d][\w.]*)
    | (?P<dot>\.)
    | (?P<caret>\^)""",
    re.VERBOSE,
)


def _column_of(token: re.Match[str]) -> str | None:
    return token["ticked"] or token["quoted"] or token["name"]


def mentioned(text: str) -> tuple[list[str], bool]:
    """The columns that a formula names, and whether it has a dot, which stands for all the others."""
    tokens = list(TOKEN.finditer(clean_name(text)))
    names = dict.fromkeys(name for token in tokens if (name := _column_of(token)))
    return list(names), any(token["dot"] for token in tokens)


@dataclass(frozen=True)
class Terms:
    """One side of a formula: factors that have not yet seen data, and the terms as tuples of their numbers."""

    factors: tuple[Factor, ...]
    terms: tuple[tuple[int, ...], ...]

    @classmethod
    def of_columns(cls, names: Sequence[str], frame: pd.DataFrame) -> "Terms":
        """One term a column."""
        require_columns(frame, names)
        return cls(tuple(read_column(frame[name]) for name in names), tuple((j,) for j in range(len(names))))

    @classmethod
    def parse(cls, text: str, frame: pd.DataFrame, dot: Sequence[str] | None = None) -> "Terms":
        """Read one side of a formula. A dot stands for the columns `dot`."""
        try:
            return cls._parse(clean_name(text), frame, dot)
        except InputError as error:
            if "backticks in the formula" in str(error) or not (words := advice(text)):
                raise
            raise InputError(f"Cannot read the formula {text.strip()!r}: {words}") from error

    @classmethod
    def _parse(cls, text: str, frame: pd.DataFrame, dot: Sequence[str] | None) -> "Terms":
        names, dotted = mentioned(text)
        if dotted and not dot:
            raise InputError(f"The dot in {text.strip()!r} has no columns to stand for. Name the columns.")
        for name in frame.columns:
            if name not in names and name in text and not set(mentioned(name)[0]).isdisjoint(set(names) - {*frame}):
                raise InputError(f"Put the column name {name!r} between backticks in the formula: `{name}`.")
        names = list(dict.fromkeys([*names, *(dot if dotted and dot else ())]))
        numbers = {name: f"v{j}" for j, name in enumerate(names)}

        def swap(token: re.Match[str]) -> str:
            if token["dot"]:
                return f"({' + '.join(numbers[name] for name in dot or ())})"
            if token["constant"]:
                return repr(getattr(math, token["constant"]))
            if token[0] == "as.factor" and not token["name"]:  # `as` is one of Python's own words
                return "factor"
            # R's power sign binds too loosely in Python, and formulaic reads the two alike.
            return "**" if token["caret"] else numbers.get(_column_of(token) or "", token[0])

        code = re.sub(r"\b(v\d+)\s*%in%\s*c\(", r"among(\1, ", TOKEN.sub(swap, text))
        terms = _expand(TOKEN.sub(lambda token: ":" if token[0] == "%in%" else token[0], code), text)  # R's nesting
        codes = {code: j for j, code in enumerate(dict.fromkeys(itertools.chain(*terms)))}
        factors = tuple(read_term(code, names, frame) for code in codes)
        require_columns(frame, names)  # also those that a minus sign removed
        return cls(factors, tuple(tuple(codes[code] for code in term) for term in terms))

    @classmethod
    def parse_linear(cls, text: str, frame: pd.DataFrame) -> "Terms":
        """Read `linear="a + b"`, which R's users may write "~ a + b"."""
        found, curves = cls.parse(text.strip().removeprefix("~"), frame).apart()
        if curves.terms:
            raise InputError(f"s({curves.factors[0].label}) is not linear. Put it in the formula, or in smooth=.")
        if any(factor.kind == "offset" for factor in found.factors):
            raise InputError("offset() is no linear term. Put it in the formula.")
        return found

    @classmethod
    def of_curves(cls, factors: Iterable[Factor]) -> "Terms":
        """One number a factor, each once."""
        numbers = {factor.label: replace(factor, kind="number") for factor in factors}
        return cls(tuple(numbers.values()), tuple((j,) for j in range(len(numbers))))

    def only(self, term: tuple[int, ...]) -> "Terms":
        """One of its terms alone."""
        return Terms(tuple(self.factors[j] for j in term), (tuple(range(len(term))),))

    def apart(self, kind: str = "smooth") -> tuple["Terms", "Terms"]:
        """The terms without this kind of factor, and those with it."""
        plain = [j for j, factor in enumerate(self.factors) if factor.kind != kind]
        if any(len(term) > 1 and not set(term) <= set(plain) for term in self.terms):
            raise InputError("A smooth term or offset cannot be part of an interaction. Join it to the others with +.")
        terms = tuple(tuple(map(plain.index, term)) for term in self.terms if term[0] in plain)
        curves = Terms.of_curves(factor for factor in self.factors if factor.kind == kind)
        return Terms(tuple(self.factors[j] for j in plain), terms), curves

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's columns that are read."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.sources))

    def learn(self, frame: pd.DataFrame) -> Block:
        """The design columns, with levels and transforms fixed by these rows."""
        factors = tuple(factor.learn(frame) for factor in self.factors)
        for factor in factors:
            if factor.kind == "levels" and factor.parts == len(frame):
                raise InputError(
                    f"The factor {factor.label!r} has another level in every row, like an identifier. Leave it out."
                )
        products: list[tuple[tuple[int, int], ...]] = []
        for term in _coded(self.terms, factors):
            parts = [[(j, part) for part in range(reduced, factors[j].parts)] for j, reduced in term]
            if len(products) + math.prod(map(len, parts)) > max(MOST_COLUMNS, len(self.terms)):
                raise InputError(
                    f"With {':'.join(factors[j].label for j, _ in term)} the formula gives over {MOST_COLUMNS:,} "
                    "columns. Merge rare levels, or leave terms out."
                )
            products += itertools.product(*parts)
        names = tuple(":".join(factors[j].part_name(part) for j, part in pairs) for pairs in products)
        return Block(names, factors, tuple(products))


def split_formula(formula: str, frame: pd.DataFrame, free: Sequence[str]) -> tuple[Terms, ...]:
    """The response, index, smooth terms and offsets of 'y ~ a + s(b)'. A dot stands for the other `free` columns."""
    masked = TOKEN.sub(lambda token: "_" * len(token[0]), formula)
    if masked.count("~") != 1 or not all(side.strip() for side in masked.split("~")):
        raise InputError(f'A formula has a response, one "~" and predictors, as in "y ~ a + b". Got {formula!r}.')
    left, right = formula[: masked.index("~")], formula[masked.index("~") + 1 :]
    outcome = Terms.parse(left, frame)
    if len(outcome.factors) != 1 or outcome.factors[0].parts != 1 or outcome.factors[0].kind in ("smooth", "offset"):
        raise InputError(
            f"The left of a formula must be one number, not {counted(len(outcome.factors), 'term')} from "
            f"{left.strip()!r}. Put arithmetic inside I(), as in I(a / b)."
        )
    factor = outcome.factors[0]
    outcome = Terms((Factor(factor.label, factor.expression, factor.sources),), ((0,),))  # never a set of levels
    dot = [name for name in free if name not in outcome.columns]
    rest, curves = Terms.parse(right, frame, dot).apart()
    index, offsets = rest.apart("offset")
    if (aside := curves.columns + offsets.columns) and (others := [name for name in dot if name not in aside]):
        index = Terms.parse(right, frame, others).apart()[0].apart("offset")[0]
    return outcome, index, curves, offsets


def _expand(code: str, text: str) -> list[tuple[str, ...]]:
    """Each term of one side as its factors' code. An intercept, there or not, means nothing: the link has a level."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    if re.search("[|~]", TOKEN.sub("", text)):
        raise InputError(
            f'Cannot use "|" or "~" in {text.strip()!r}. Write random effects in brackets, as in + (1 | subject). For '
            "clusters pass groups=; for controls, linear=."
        )
    if _expansion(code) > MOST_EXPANSION:
        raise InputError(f"The formula {text.strip()!r} expands to too many interactions. Name the ones you need.")
    try:
        parsed: Any = Formula(code)
    except (FormulaicError, SyntaxError, ValueError, AttributeError, KeyError, TypeError, RecursionError) as error:
        reason = re.sub(r"`?\bv\d+\b`?", "a name", str(error).split("\n")[0]).rstrip(".")
        reason = "a term is not well formed" if isinstance(error, SyntaxError) or "syntax" in reason else reason
        raise InputError(
            f"Cannot read the formula {text.strip()!r}: {reason}. Join terms with + : or *, and put a name that has "
            "spaces or signs between backticks."
        ) from error
    return [tuple(factor.expr for factor in term.factors) for term in parsed if str(term) != "1"]


def _expansion(code: str) -> float:
    """A bound on the products that formulaic would form, found without forming them."""

    def size(node: Any) -> float:
        match node:
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                return max(size(left), 2) ** min(power, 64) if size(left) < MOST_EXPANSION else math.inf
            case ast.BinOp(left, ast.Mult(), right):
                return (size(left) + 1) * (size(right) + 1) - 1
            case ast.BinOp(left, ast.MatMult() | ast.Div(), right):
                return size(left) * (size(right) + 1)
            case ast.BinOp():
                total = 0.0
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    total, node = total + size(node.right), node.left
                return total + size(node) if total else 1.0
        return 1.0

    try:
        return size(ast.parse(code.replace(":", "@").strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return 1.0  # formulaic says what is wrong


def _coded(terms: Sequence[tuple[int, ...]], factors: Sequence[Factor]) -> list[list[tuple[int, bool]]]:
    """The terms as (factor, whether its first level is left out), so that with a constant they have full rank."""
    if all(len(term) == 1 for term in terms) or all(factor.kind != "levels" for factor in factors):
        return [[(j, factors[j].kind == "levels") for j in term] for term in terms]
    from formulaic import model_matrix

    # The choice depends on which factors have levels and not on the data, so two made-up rows will do.
    toy = {f"f{j}": pd.Categorical(["a", "b"]) if f.kind == "levels" else np.ones(2) for j, f in enumerate(factors)}
    formula = " + ".join(":".join(f"f{j}" for j in term) for term in terms)
    structure = model_matrix(formula, pd.DataFrame(toy), context={}).model_spec.structure
    return [
        [(int(scoped.factor.expr[1:]), scoped.reduced) for scoped in term.factors]
        for row in structure
        for term in row.scoped_terms
        if term.factors
    ]
