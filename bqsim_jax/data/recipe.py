"""What a call of `fit` asks for, before any row is read: which columns play which part."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import listing
from bqsim_jax.data.encoder import Encoder, Variant
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.formula import Terms, split_formula
from bqsim_jax.data.special_terms import CurveTerm, RandomTerm, curve_term, random_terms, take_apart
from bqsim_jax.data.tables import clean_name
from bqsim_jax.errors import InputError

NOTHING = Terms((), ())


def chosen_columns(chosen: Any, columns: Sequence[str], what: str) -> list[str]:
    """The names of some columns, given by name or by position."""
    names = []
    for item in _listed(chosen):
        if isinstance(item, Integral) and not isinstance(item, bool) and -len(columns) <= int(item) < len(columns):
            names.append(columns[int(item)])
        elif isinstance(item, str) and clean_name(item) in columns:
            names.append(clean_name(item))
        else:
            raise InputError(
                f"{what} holds {item!r}, which is neither the name nor the position of a column of X. The columns "
                f"are {listing(columns, most=20)}."
            )
    return names


def _listed(items: Any) -> list:
    return [] if items is None else [items] if np.ndim(items) == 0 else list(items)


def split_smooth(smooth: Any, columns: Sequence[str]) -> tuple[list[str], list[str]]:
    """`smooth=` as the names of columns, and the terms that are written out, such as "s(hour, period=24)"."""
    items = _listed(smooth)
    written = [item for item in items if isinstance(item, str) and item.startswith("s(") and item not in columns]
    return chosen_columns([item for item in items if item not in written], columns, "smooth"), written


class Recipe(NamedTuple):
    """Terms that have not yet seen the rows."""

    outcome: Terms  # of a formula
    event: Terms
    predictors: Terms  # of the index
    linear: Terms
    curves: Terms  # those with no option
    variants: list[CurveTerm]
    offsets: Terms
    random: list[RandomTerm]

    @property
    def all_curves(self) -> Terms:
        """The columns that have any curve."""
        return Terms.of_curves([*self.curves.factors, *(variant.x for variant in self.variants)])

    @property
    def factors(self) -> tuple[Factor, ...]:
        """On the right of the formula."""
        sides = self.predictors, self.linear, self.all_curves, self.offsets, *(term.slopes for term in self.random)
        return tuple(factor for side in sides for factor in side.factors)

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns that mark the groups of random effects."""
        return tuple(dict.fromkeys(name for term in self.random for name in term.by))

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that a prediction reads."""
        return tuple(dict.fromkeys([*(name for factor in self.factors for name in factor.sources), *self.grouping]))

    def learn(self, frame: pd.DataFrame, columns: tuple[str, ...], named: bool) -> tuple[Encoder, list[str]]:
        """The encoder that these rows fix, and any notes on it."""
        random = [term.learn(frame) for term in self.random]
        variants = [Variant(each.x.label, "".join(each.by.columns), each.period_in(frame)) for each in self.variants]
        varied = {variant.term for variant in variants}
        variants += [Variant(factor.label) for factor in self.curves.factors if factor.label in varied]
        encoder = Encoder(
            self.predictors.learn(frame),
            self.linear.learn(frame),
            columns,
            named,
            smooth=self.all_curves.learn(frame),
            offset=self.offsets.learn(frame),
            outcome=self.outcome.learn(frame),
            variants=tuple(dict.fromkeys(variants)),
            random=tuple(term for term, _ in random),
        )
        return encoder, list(dict.fromkeys(note for _, notes in random for note in notes))


def _with_main_effects(linear: Terms, index: Terms, variants: list[CurveTerm]) -> Terms:
    """A curve has mean 0, so the column by which it varies needs a term of its own."""
    for variant in variants:
        alone = [side.factors[term[0]] for side in (index, linear) for term in side.terms if len(term) == 1]
        if variant.by.terms and not any(factor.is_column and factor.sources == variant.by.columns for factor in alone):
            linear = Terms(linear.factors + variant.by.factors, (*linear.terms, (len(linear.factors),)))
    return linear


def read_recipe(
    formula: str | None, frame: pd.DataFrame, own: list[str], linear: Terms, smooth: Any, random: Any, taken: set[str]
) -> Recipe:
    """`own` are the columns of X, or of the formula's frame; those that are `taken` have a part already."""
    if random is not None and not isinstance(random, str):
        raise InputError(f'random must be text such as "(1 + x | subject)", not {type(random).__name__}.')
    special, (names, written) = take_apart(formula or ""), split_smooth(smooth, own)
    variants = [curve_term(text, frame) for text in special.curves + written]
    grouped = [term for text in special.random + _listed(random) for term in random_terms(text, frame)]
    event = Terms.parse(special.event, frame) if special.event else NOTHING
    recipe = Recipe(
        NOTHING, event, NOTHING, linear, Terms.of_curves(map(Factor.column, names)), variants, NOTHING, grouped
    )

    by_columns = (name for variant in variants for name in variant.by.columns)
    taken = {*taken, *linear.columns, *recipe.all_curves.columns, *event.columns, *recipe.grouping, *by_columns}
    free = [name for name in own if name not in taken]
    if formula is None:
        recipe = recipe._replace(predictors=Terms.of_curves(map(Factor.column, free)))
    else:
        outcome, index, curves, offsets = split_formula(special.formula, frame, free)
        curves = Terms.of_curves(curves.factors + recipe.curves.factors)
        recipe = recipe._replace(outcome=outcome, predictors=index, curves=curves, offsets=offsets)
    if formula is None and not recipe.columns:
        raise InputError('X has no predictors. Give it a column; or for a plain quantile, write the formula "y ~ 1".')
    return recipe._replace(linear=_with_main_effects(linear, recipe.predictors, variants))
