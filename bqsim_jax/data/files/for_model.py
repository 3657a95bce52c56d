"""The columns of a file that a formula or a fit reads, each in the type that it needs."""

import os
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from bqsim_jax.data.design import Design
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.files.options import Options
from bqsim_jax.data.files.table import open_table
from bqsim_jax.data.formula import Terms, mentioned
from bqsim_jax.data.recipe import read_recipe
from bqsim_jax.data.tables import clean_name
from bqsim_jax.errors import InputError


def read_training(
    path: str | os.PathLike[str],
    formula: str,
    options: Options,
    *,
    linear: str | None = None,
    weights: str | None = None,
    groups: str | None = None,
    event: str | None = None,
    random: str | None = None,
    smooth: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> pd.DataFrame:
    """The data for a fit with these arguments. `numbers` are further columns, such as limits of censoring.

    A faulty formula is refused before the rows are read.
    """
    extras = [clean_name(name) for name in (weights, groups, event, *numbers) if name]
    written = [
        formula,
        linear or "",
        random or "",
        *(term if term.startswith("s(") else f"`{term}`" for term in smooth),
    ]
    wanted = list(dict.fromkeys([*(name for text in written for name in mentioned(text)[0]), *extras]))
    table = open_table(path, wanted, options)
    empty = table.empty
    beside = Terms.parse_linear(linear, empty) if linear else Terms((), ())
    recipe = read_recipe(formula, empty, list(dict.fromkeys(empty)), beside, smooth, random, set(extras))
    numbers = list(map(clean_name, numbers))
    used = {
        *numbers,
        *recipe.outcome.columns,
        *recipe.event.columns,
        *(name for f in recipe.factors for name in f.sources),
    }
    computed = [factor for factor in recipe.factors + recipe.event.factors if not factor.is_column]
    computed += [*recipe.all_curves.factors, *recipe.offsets.factors]
    in_sums = [name for factor in computed for name in factor.sources if name not in factor.text_columns]
    frame = table.read(
        [name for name in empty if name in (*used, *extras, *recipe.grouping)],
        numbers={*recipe.outcome.columns, *in_sums, *numbers, *([clean_name(weights)] if weights else [])},
        factors={name: () for factor in recipe.factors for name in factor.text_columns},
        labels={*extras, *recipe.grouping} - used - {clean_name(event)},
        codes={
            clean_name(event),
            *(name for f in recipe.event.factors for name in f.sources if name not in f.text_columns),
        },
    )
    # A column that the formula takes out again with a minus sign must exist, but is not read.
    return frame.reindex(columns=[name for name in dict.fromkeys(empty) if name in frame or name in wanted])


def read_new(
    path: str | os.PathLike[str], encoder: Encoder, options: Options, keep: Sequence[str] = ()
) -> pd.DataFrame:
    """Rows to predict, with the columns `keep` as well."""
    wanted = list(dict.fromkeys([*encoder.columns, *keep]))
    if not wanted:
        raise InputError(
            "The fit has no predictor, so every row has the quantiles of its summary. For a line for each row, name "
            "one of the file's columns with --keep."
        )
    levels, labels = encoder.levels, encoder.grouping_only
    numbers = [name for name in encoder.columns if name not in (*levels, *labels)]
    return open_table(path, wanted, options).read(wanted, numbers=numbers, factors=levels, labels=[*keep, *labels])


def read_calibration(path: str | os.PathLike[str], design: Design, options: Options) -> pd.DataFrame:
    """Rows to predict, with the columns of the response as well."""
    outcome = [name for factor in design.encoder.outcome.factors for name in factor.sources] or [design.response]
    return read_new(path, replace(design.encoder, columns=(*design.encoder.columns, *outcome)), options)
