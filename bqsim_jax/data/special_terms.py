"""The parts of a formula that are not sums of columns: Surv(), random effects, and s() with options."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data import expressions
from bqsim_jax.data.checks import counted
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.formula import TOKEN, Terms
from bqsim_jax.data.grouping import Grouped
from bqsim_jax.data.tables import level_name
from bqsim_jax.errors import InputError

FEWEST_LEVELS = 5  # with fewer, a variance is mostly its prior
HAS_OPTIONS = re.compile(r"s\(.*,\s*(by|period|bs)\s*=(?!=)", re.S)


def split_at(text: str, sign: str) -> list[str]:
    """At each sign that is outside all brackets and quotes."""
    masked, depth, cuts = TOKEN.sub(lambda token: "_" * len(token[0]), text), 0, [-1]
    for place, character in enumerate(masked):
        depth += (character in "([") - (character in ")]")
        if character == sign and not depth:
            cuts.append(place)
    return [text[start + 1 : end].strip() for start, end in zip(cuts, [*cuts[1:], len(text)], strict=True)]


def _inside(text: str, head: str) -> str | None:
    """What stands between the brackets, if the text is one call of `head`."""
    found = re.fullmatch(rf"{head}\s*\((.*)\)", text.strip(), re.S)
    masked = TOKEN.sub("_", found[1]) if found else ""
    is_whole = all(masked[:end].count("(") >= masked[:end].count(")") for end in range(len(masked) + 1))
    return found[1] if found and is_whole else None


def _is_random(part: str) -> bool:
    return (inside := _inside(part, "")) is not None and len(split_at(inside, "|")) > 1


class Special(NamedTuple):
    """A formula taken apart. Each part is still text."""

    formula: str  # without the others
    event: str | None
    random: list[str]
    curves: list[str]


def _survival(left: str) -> tuple[str, str | None]:
    if (inside := _inside(left, "Surv")) is None:
        return left, None
    parts = [re.sub(r"^(time|event)\s*=(?!=)", "", part).strip() for part in split_at(inside, ",")]
    if len(parts) != 2 or re.match(r"\w+\s*=(?!=)", parts[1]) or re.match(r"event\s*=", inside.strip()):
        raise InputError(f"Write Surv(time, event), for right censoring alone, and not {left.strip()!r}.")
    time, event = (part if TOKEN.fullmatch(part) or _inside(part, r"[\w.]+") else f"I({part})" for part in parts)
    return time, event


def take_apart(formula: str) -> Special:
    """A formula that is not well formed is left as it is, for `split_formula` to refuse."""
    if len(sides := split_at(formula, "~")) != 2:
        return Special(formula, None, [], [])
    (left, event), parts = _survival(sides[0]), split_at(sides[1], "+")
    random = list(filter(_is_random, parts))
    curves = [part for part in parts if HAS_OPTIONS.match(part) and _inside(part, "s") is not None]
    if not (event or random or curves):
        return Special(formula, None, [], [])
    rest = [part for part in parts if part not in random + curves]
    return Special(f"{left} ~ {' + '.join(rest) or '1'}", event, random, curves)


class RandomTerm(NamedTuple):
    """One that has not yet seen the rows."""

    by: tuple[str, ...]
    intercept: bool
    slopes: Terms

    def learn(self, frame: pd.DataFrame) -> tuple[Grouped, list[str]]:
        """With its levels; and any notes on them."""
        term = Grouped(self.by, self.intercept, self.slopes.learn(frame))
        counts = frame.groupby(list(self.by), observed=True).size()
        keys = (key if isinstance(key, tuple) else (key,) for key in counts.index)
        levels = tuple(dict.fromkeys(tuple(map(level_name, key)) for key in keys))
        if len(levels) < 2:
            raise InputError(
                f"Every row is in one group of {term.label!r}, so it has no variance. Leave that term out."
            )
        if counts.max() == 1:
            raise InputError(
                f"Every group of {term.label!r} has one row, so its effect cannot be told from that row's noise. "
                "Leave that term out."
            )
        few = (
            f"{term.label!r} has only {counted(len(levels), 'group')}, which say little of its variance, so "
            "predictions for a new group rest on the prior. If only these groups matter, put the column in linear=."
        )
        return Grouped(self.by, self.intercept, term.slopes, levels), [few] * (len(levels) < FEWEST_LEVELS)


def random_terms(text: str, frame: pd.DataFrame) -> list[RandomTerm]:
    """Read lme4's (1 + x | a), (0 + x | a), (x || a), (1 | a:b) and (1 | a/b), or a sum of them."""
    terms = []
    for part in split_at(text, "+"):
        if not _is_random(part):
            raise InputError(f"A term of random effects is written as in (1 + x | subject), and not {part!r}.")
        left, *second_bar, right = split_at(_inside(part, "") or "", "|")
        groups, slopes = Terms.parse(right, frame), Terms.parse_linear(left, frame)
        intercept = not re.search(r"(^|\+)\s*0\s*(\+|$)|-\s*1\s*(\+|$)", left)
        is_plain = all(factor.is_column for factor in groups.factors)
        if second_bar not in ([], [""]) or not (groups.terms and is_plain and (intercept or slopes.terms)):
            raise InputError(
                f"Cannot read {part!r}. Write the effects, a bar and the groups' column: (1 + x | subject)."
            )
        sets = [(intercept, slopes)]
        if second_bar:
            sets = [(True, Terms((), ()))] * intercept + [(False, slopes.only(term)) for term in slopes.terms]
        for term in groups.terms:
            by = tuple(groups.factors[j].sources[0] for j in term)
            terms += [RandomTerm(by, *each) for each in sets]
    return terms


class CurveTerm(NamedTuple):
    """s(x) with options, before it has seen the rows."""

    text: str  # of x
    x: Factor
    by: Terms  # one column, or none
    period: float | None  # 0 for a curve that is no cycle; None for the range of the data

    def period_in(self, frame: pd.DataFrame) -> float:
        """As mgcv's bs="cc", which joins the ends of the data."""
        return float(np.ptp(self.x.learn(frame).evaluate(frame))) if self.period is None else self.period


def _period(text: str, term: str) -> float:
    try:
        node = expressions.parse(re.sub(r"\b(np\.)?pi\b", repr(np.pi), text))
        expressions.check(node, 0)
        with np.errstate(all="ignore"):
            period = float(expressions.evaluate(node, [], {}))
    except ValueError:
        period = np.nan
    if not 0 < period < np.inf:
        raise InputError(f"The period in {term} must be a positive number, the length of one cycle, and not {text}.")
    return period


def curve_term(text: str, frame: pd.DataFrame) -> CurveTerm:
    """Read s(x, by=g), s(x, period=24) or s(x, bs="cc")."""
    x, *given = split_at(_inside(text, "s") or "", ",")
    options = {name.strip(): value.strip() for name, _, value in (each.partition("=") for each in given)}
    is_cyclic = "bs" in options and options["bs"].strip("\"'") in ("cc", "cp")
    if options.keys() - {"by", "period", *["bs"] * is_cyclic}:
        raise InputError(
            f'Cannot read {text}: s() learns its own smoothness. Its options are by=, period= and bs="cc".'
        )
    by = Terms.parse(options["by"], frame) if "by" in options else Terms((), ())
    if "by" in options and (len(by.factors) != 1 or not by.factors[0].is_column):
        raise InputError(f"by= in {text} must be one column. Compute anything else as a new column of the data.")
    period = _period(options["period"], text) if "period" in options else None if is_cyclic else 0.0
    return CurveTerm(x, Terms.parse(f"s({x})", frame).apart()[1].factors[0], by, period)
