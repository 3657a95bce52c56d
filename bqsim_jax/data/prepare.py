"""From whatever a user passes to `fit` to a design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import check_arrays, check_row_count, counted, listing, name_rows, require_in_range
from bqsim_jax.data.design import Design
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.extras import SIDES, check_curves, check_limits, sides
from bqsim_jax.data.formula import Terms
from bqsim_jax.data.offsets import OffsetScale
from bqsim_jax.data.recipe import Recipe, read_recipe
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.survival import check_survival, read_events
from bqsim_jax.data.tables import align, as_column, as_frame, as_numbers, check_same_order, clean_name, require_columns
from bqsim_jax.data.variables import Variables
from bqsim_jax.errors import InputError

MISSING = ("raise", "drop", "impute")
Vectors = dict[str, pd.Series]  # by their part: y, weights, groups, event, and the limits


def prepare(
    X: Any,
    y: Any,
    *,
    linear: Any = None,
    smooth: Any = None,
    random: Any = None,
    weights: Any = None,
    groups: Any = None,
    censored: Any = None,
    event: Any = None,
    missing: str = "raise",
    transform: str | None = None,
) -> Design:
    """Check and encode the arguments of `fit`. `transform` is the scale on which any offset is added."""
    if not isinstance(missing, str) or missing not in MISSING:
        raise InputError(f'missing must be "raise", "drop" or "impute", not {missing!r}.')
    formula, table = (X, y) if isinstance(X, str) else (None, X)
    frame, named = as_frame(table, "X" if formula is None else "The formula's data")
    if formula is not None and not named:
        raise InputError('A formula needs a data frame with named columns: fit("y ~ a + b", frame).')
    given = {"weights": weights, "groups": groups, "event": event} | ({"y": y} if formula is None else {})
    given |= {
        what: np.full(len(frame), at) if np.isscalar(at) and not isinstance(at, str) else at
        for what, at in sides(censored).items()
    }
    for what, value in (given | {"linear": linear}).items():
        check_same_order(table, value, what)
    vectors = {what: _vector(value, what, frame) for what, value in given.items() if value is not None}
    if formula is None and y is None:
        raise InputError("y is None. Pass the response, or a formula and a data frame.")

    own, taken = list(frame.columns), {clean_name(value) for value in given.values() if isinstance(value, str)}
    frame, beside = _linear_recipe(linear, frame)
    recipe = read_recipe(formula, frame, own, beside, smooth, random, taken)
    require_columns(frame, recipe.outcome.columns + recipe.event.columns + recipe.columns)
    _check_response_apart(recipe.outcome.columns, vectors.get("y"), recipe.columns, frame)

    frame, vectors, notes = _usable_rows(frame, vectors, recipe, missing)
    frame, gaps = _with_first_fill(frame, recipe.columns) if missing == "impute" else (frame, {})
    columns = recipe.columns
    if formula is None:  # an array of new rows then holds the columns where X had them
        position = {name: j for j, name in enumerate(own)}
        columns = tuple(sorted(columns, key=lambda name: position.get(name, len(own))))
    encoder, of_terms = recipe.learn(frame, columns, named)
    encoder = replace(encoder, imputes=missing == "impute")
    return _design(encoder, frame, vectors, recipe, (*notes, *_filled_note(gaps), *of_terms), gaps, transform)


def _usable_rows(
    frame: pd.DataFrame, vectors: Vectors, recipe: Recipe, missing: str
) -> tuple[pd.DataFrame, Vectors, tuple[str, ...]]:
    """Without the rows that have a weight of 0, or a gap that is not to be imputed."""
    read = list(dict.fromkeys(recipe.outcome.columns + recipe.event.columns + recipe.columns))
    for name in read:
        if missing != "raise" and len(frame) and frame[name].isna().all():
            raise InputError(f"Column {name!r} has no values: every cell is missing. Leave it out.")
    fixed = [
        *recipe.offsets.columns,
        *recipe.grouping,
        *(name for term in recipe.random for name in term.slopes.columns),
    ]
    imputable = set(recipe.columns) - {*fixed, *recipe.outcome.columns}
    needed = [frame[name] for name in read if missing != "impute" or name not in imputable]
    keep, notes = _rows_to_keep([*needed, *vectors.values()], vectors.get("weights"), missing, imputable)
    check_row_count(int(keep.sum()), " ".join(notes))
    if keep.all():
        return frame, vectors, notes
    return frame.loc[keep, read], {what: column[keep] for what, column in vectors.items()}, notes


def _with_first_fill(frame: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Each gap takes a value of its column at random, from which imputation starts. Also returns the gaps."""
    gaps = {name: mask for name in names if (mask := frame[name].isna().to_numpy()).any()}
    frame, rng = frame.copy(deep=False), np.random.default_rng(0)
    for name, mask in gaps.items():
        if frame[name].nunique() < 2:
            raise InputError(f"Column {name!r} has no values to impute from, or only one. Leave it out.")
        rows = np.where(mask, rng.choice(np.flatnonzero(~mask), len(mask)), np.arange(len(mask)))
        frame[name] = frame[name].iloc[rows].set_axis(frame.index)
    return frame, gaps


def _filled_note(gaps: dict[str, np.ndarray]) -> list[str]:
    if not gaps:
        return []
    cells, rows = sum(mask.sum() for mask in gaps.values()), int(np.any(list(gaps.values()), axis=0).sum())
    causes = listing((f"{mask.sum():,} in {name!r}" for name, mask in gaps.items()), quote=False)
    return [
        f"Filled {counted(cells, 'missing cell')} in {counted(rows, 'row')} by imputation ({causes}). The intervals "
        "allow for that, provided that a gap does not depend on the value that it hides."
    ]


def _response(encoder: Encoder, frame: pd.DataFrame, vectors: Vectors) -> tuple[str, np.ndarray]:
    block = encoder.outcome
    if not block.names:
        return str(vectors["y"].name), as_numbers(vectors["y"]).copy()
    if block.factors[0].times and block.factors[0].is_column:
        raise InputError(f"The response holds {block.factors[0].times[0]}. Write I({block.names[0]}) for their days.")
    return block.names[0], block.matrix(frame)[:, 0]


def _events(recipe: Recipe, frame: pd.DataFrame, vectors: Vectors) -> np.ndarray | None:
    if not recipe.event.factors and "event" not in vectors:
        return None
    if SIDES.keys() & vectors.keys() or (recipe.event.factors and "event" in vectors):
        raise InputError("Say once which rows are censored: by Surv(time, event), by event=, or by censored=.")
    if "event" in vectors:
        return read_events(vectors["event"])
    factor = recipe.event.factors[0]
    if factor.is_column:
        return read_events(frame[factor.sources[0]])
    return read_events(pd.Series(factor.learn(frame).evaluate(frame), name=factor.label))


def _design(
    encoder: Encoder,
    frame: pd.DataFrame,
    vectors: Vectors,
    recipe: Recipe,
    notes: tuple[str, ...],
    gaps: dict[str, np.ndarray],
    transform: str | None,
) -> Design:
    (response, y), event = _response(encoder, frame, vectors), _events(recipe, frame, vectors)
    if event is not None:
        check_survival(y, event, frame.index, encoder.has_plain_outcome)
    limits = _limits(vectors, len(y)) if SIDES.keys() & vectors.keys() else None
    if limits is not None:
        check_limits(y, limits, frame.index)
        y = np.clip(y, *limits)
    offset, offset_scale = None, OffsetScale()
    if encoder.offset.names:
        require_in_range(transform, y)
        offset = encoder.offset.matrix(frame).sum(axis=1)
        offset_scale = OffsetScale.of(transform, offset)
        y = offset_scale.removed(y, offset)
        limits = None if limits is None else offset_scale.removed(limits, offset)
        response = response if transform else " - ".join([response, *encoder.offset.names])

    (x, z), names, variables = encoder.matrices(frame), encoder.whole.names, Variables(encoder)
    _check_names(encoder)
    check_arrays(table := np.hstack([x, z]) if z.size else x, y, names, response)
    check_curves(
        table,
        names,
        x.shape[1],
        *([names.index(name) for name in each] for each in (encoder.smooth.names, encoder.plain_curves)),
    )
    return Design(
        x=x,
        z=z,
        y=y,
        weights=_unit_mean(vectors["weights"]) if "weights" in vectors else None,
        groups=_group_codes(vectors["groups"]) if "groups" in vectors else None,
        predictors=encoder.index.names,
        linear_terms=encoder.linear.names,
        response=response,
        rows=frame.index,
        notes=notes,
        encoder=encoder,
        scaling=Scaling.of(x, y, z),
        smooth_terms=encoder.smooth.names,
        limits=limits,
        offset=offset,
        offset_scale=offset_scale,
        sources=variables.read(frame, variables.hidden),
        event=event,
        gaps=gaps,
    )


def _limits(vectors: dict[str, pd.Series], n: int) -> np.ndarray:
    """Infinite where there is none."""
    limits = np.outer(list(SIDES.values()), np.ones(n))
    for own, what in zip(limits, SIDES, strict=True):
        if what in vectors:
            if vectors[what].dtype.kind == "b":
                raise InputError(f"censored needs {what} itself, in the response's units, and not True or False.")
            finite = (vectors[what] != own[0]).to_numpy(bool)
            own[finite] = as_numbers(vectors[what][finite])
    return limits


def _vector(value: Any, what: str, frame: pd.DataFrame) -> pd.Series:
    if isinstance(value, str):
        require_columns(frame, [clean_name(value)], f"the data (for {what})")
        return frame[clean_name(value)]
    return align(as_column(value, what), what, frame)


def _linear_recipe(linear: Any, frame: pd.DataFrame) -> tuple[pd.DataFrame, Terms]:
    """The linear terms, and the table with their columns in it."""
    if linear is None:
        return frame, Terms((), ())
    if isinstance(linear, str) and clean_name(linear) not in frame.columns:
        return frame, Terms.parse_linear(linear, frame)
    if isinstance(linear, pd.Index | np.ndarray) and linear.ndim == 1 and linear.dtype.kind in "OU":
        linear = list(linear) if all(name in frame.columns for name in linear) else linear
    names = [linear] if isinstance(linear, str) else linear
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return frame, Terms.of_columns([clean_name(name) for name in names], frame)
    extra = align(as_frame(linear, "linear", prefix="z")[0], "linear", frame)
    for name in set(extra.columns).intersection(frame.columns):
        if not extra[name].equals(frame[name]):
            raise InputError(f"linear has a column {name!r} that differs from the data's {name!r}. Rename one.")
    joined = pd.concat([frame, extra.loc[:, ~extra.columns.isin(frame.columns)]], axis=1)
    return joined, Terms.of_columns(list(extra.columns), joined)


def _check_response_apart(
    sources: Sequence[str], y: pd.Series | None, columns: Sequence[str], frame: pd.DataFrame
) -> None:
    """Refuse a response that the predictors hold, as after `fit(frame, frame["y"])`."""
    if y is not None and y.name in columns and y.equals(frame[y.name]):
        sources = [str(y.name)]
    if sources and set(sources) <= set(columns):
        raise InputError(f"The response {listing(sources)} is also among the predictors. Leave it out there.")


def _rows_to_keep(
    columns: Sequence[pd.Series], weights: pd.Series | None, missing: str, imputable: set[str]
) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = columns[0].index
    gaps, counts, notes = np.zeros(len(labels), bool), {}, []
    for column in columns:
        absent = column.isna().to_numpy()
        if absent.any():
            if missing == "raise":
                raise InputError(
                    f"Column {column.name!r} has {counted(absent.sum(), 'missing value')} "
                    f'({name_rows(absent, labels)}). Fill those NaN cells, or pass missing="drop"'
                    + (' or missing="impute".' if column.name in imputable else ".")
                )
            gaps |= absent
            counts[column.name] = absent.sum()
    if counts:
        causes = listing((f"{count:,} in {name!r}" for name, count in counts.items()), quote=False)
        notes.append(
            f"Dropped {gaps.sum():,} of {len(labels):,} rows for missing values ({causes}): {name_rows(gaps, labels)}."
        )
    if weights is not None:
        values = as_numbers(weights)
        if np.any(values < 0):
            raise InputError(f"weights are negative in {name_rows(values < 0, labels)}. They must be 0 or more.")
        zero = (values == 0) & ~gaps
        if zero.any():
            notes.append(f"Dropped {counted(zero.sum(), 'row')} of weight zero: {name_rows(zero, labels)}.")
        gaps |= zero
    return ~gaps, tuple(notes)


def _check_names(encoder: Encoder) -> None:
    names = pd.Index(encoder.index.names + encoder.linear.names)
    if names.has_duplicates:
        raise InputError(
            f"Duplicated column {listing(names[names.duplicated()])}. "
            "Give each term once: in the index or among the linear terms, not in both."
        )


def _unit_mean(weights: pd.Series) -> np.ndarray:
    values = as_numbers(weights)
    values = np.maximum(values / values.max(), np.finfo(np.float64).tiny)  # so that the sum cannot overflow
    return values / values.mean()


def _group_codes(groups: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(groups)
    if len(distinct) < 2:
        raise InputError("groups puts every row in one cluster. Give at least two clusters, or leave groups out.")
    return codes
