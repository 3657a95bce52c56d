"""From whatever a user passes to `fit` to checked numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import check_arrays, check_row_count, counted, listing, name_rows, require_in_range
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.extras import SIDES, Extras, check_curves, check_limits, sides
from bqsim_jax.data.factors import Factor
from bqsim_jax.data.formula import Terms, split_formula
from bqsim_jax.data.offsets import OffsetScale
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.tables import (
    align,
    as_column,
    as_frame,
    as_numbers,
    check_same_order,
    clean_name,
    require_columns,
)
from bqsim_jax.data.variables import Sources, Variables
from bqsim_jax.errors import InputError


@dataclass(frozen=True)
class Design:
    """The rows that a fit uses, in their own units, with what it takes to standardise them and to encode new ones."""

    x: np.ndarray  # (n, p) predictors of the index
    z: np.ndarray  # (n, q) linear terms, and then the columns that are only smooth terms; q may be 0
    y: np.ndarray  # (n,)
    weights: np.ndarray | None  # (n,) positive, of mean 1
    groups: np.ndarray | None  # (n,) cluster numbers from 0
    predictors: tuple[str, ...]
    linear_terms: tuple[str, ...]
    response: str
    rows: pd.Index  # labels of the rows used
    notes: tuple[str, ...]  # what was left out
    encoder: Encoder
    scaling: Scaling
    smooth_terms: tuple[str, ...] = ()
    limits: np.ndarray | None = None  # (2, n) of censoring
    offset: np.ndarray | None = None  # (n,) what has been taken from y and from the limits
    offset_scale: OffsetScale = field(default_factory=OffsetScale)
    sources: Sources = field(default_factory=dict)  # the variables that x and z do not show

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of x and z."""
        return tuple(dict.fromkeys(self.predictors + self.linear_terms + self.smooth_terms))

    @property
    def extras(self) -> Extras:
        """What a task must know of the smooth terms and the censoring."""
        smooth = tuple(map(self.terms.index, self.smooth_terms))
        return Extras(smooth, self.z.shape[1] - len(self.linear_terms), self.limits)

    def take(self, rows: np.ndarray) -> "Design":
        """Some of the rows, by position, with all else as it is."""
        parts = {name: getattr(self, name) for name in ("x", "z", "y", "weights", "groups", "rows", "offset")}
        kept: dict[str, Any] = {name: None if part is None else part[rows] for name, part in parts.items()}
        kept["limits"] = None if self.limits is None else self.limits[:, rows]
        return replace(self, sources={name: values[rows] for name, values in self.sources.items()}, **kept)

    def observed(self, quantiles: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Quantiles, with these rows along the last axis, as those of the censored response."""
        return quantiles if self.limits is None else np.clip(quantiles, *self.limits[:, rows])


def prepare(
    X: Any,
    y: Any,
    *,
    linear: Any = None,
    smooth: Any = None,
    weights: Any = None,
    groups: Any = None,
    censored: Any = None,
    missing: str = "raise",
    transform: str | None = None,
) -> Design:
    """Check and encode the data of a fit.

    Args:
        X, y: Predictors and a response (a vector, or the name of a column of X), or a formula and a data frame.
        linear: Terms beside the index: the right side of a formula, a list of column names, or an array or frame.
        smooth: Names or positions of columns that get a curve beside the index.
        weights, groups: A column name or a vector.
        censored: A lower and an upper limit, each one of those, a number or None.
        missing: "raise" refuses rows with gaps; "drop" leaves them out and says so in `notes`.
        transform: The scale on which an offset is added.
    """
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise InputError(f'missing must be "raise" or "drop", not {missing!r}.')
    formula, table = (X, y) if isinstance(X, str) else (None, X)
    frame, named = as_frame(table, "X" if formula is None else "The formula's data")
    if formula is not None and not named:
        raise InputError('A formula needs a data frame with named columns: fit("y ~ a + b", frame).')
    given = {"weights": weights, "groups": groups} | ({"y": y} if formula is None else {})
    given |= {
        what: np.full(len(frame), at) if np.isscalar(at) and not isinstance(at, str) else at
        for what, at in sides(censored).items()
    }
    for what, value in (given | {"linear": linear}).items():
        check_same_order(table, value, what)
    vectors = {what: _vector(value, what, frame) for what, value in given.items() if value is not None}
    if formula is None and y is None:
        raise InputError("y is None. Pass the response, or a formula and a data frame.")

    own = list(frame.columns)
    frame, beside = _linear_recipe(linear, frame)
    curves = Terms.of_curves(map(Factor.column, chosen_columns(smooth, own, "smooth")))
    taken = {
        *beside.columns,
        *curves.columns,
        *(clean_name(value) for value in given.values() if isinstance(value, str)),
    }
    free = [name for name in own if name not in taken]
    outcome = offsets = Terms((), ())
    index = Terms.of_curves(map(Factor.column, free))
    if formula is not None:
        outcome, index, written, offsets = split_formula(formula, frame, free)
        curves = Terms.of_curves(written.factors + curves.factors)
    if not index.columns and curves.factors:  # the link of one predictor is a curve of it
        index, curves = Terms.of_curves(curves.factors[:1]), Terms.of_curves(curves.factors[1:])
    if not index.columns:
        raise InputError("The index has no predictors. Give it at least one column that is not a linear term.")
    columns = tuple(dict.fromkeys(index.columns + beside.columns + curves.columns + offsets.columns))
    read = list(dict.fromkeys(outcome.columns + columns))
    require_columns(frame, read)
    _check_response_apart(outcome.columns, vectors.get("y"), columns, frame)

    keep, notes = _rows_to_keep([*(frame[name] for name in read), *vectors.values()], vectors.get("weights"), missing)
    check_row_count(int(keep.sum()), " ".join(notes))
    if not keep.all():
        frame, vectors = frame.loc[keep, read], {what: column[keep] for what, column in vectors.items()}

    block = outcome.learn(frame)
    if formula is None:
        response, values = str(vectors["y"].name), as_numbers(vectors["y"]).copy()
    else:
        if block.factors[0].times and block.factors[0].is_column:
            raise InputError(
                f"The response holds {block.factors[0].times[0]}. Write I({block.names[0]}) for their days."
            )
        response, values = block.names[0], block.matrix(frame)[:, 0]
    limits = _limits(vectors, len(values)) if sides(censored) else None
    if limits is not None:
        check_limits(values, limits, frame.index)
        values = np.clip(values, *limits)
    if formula is None:  # an array of new rows then holds the columns where X had them
        position = {name: j for j, name in enumerate(own)}
        columns = tuple(sorted(columns, key=lambda name: position.get(name, len(own))))
    encoder = Encoder(
        index.learn(frame), beside.learn(frame), columns, named, curves.learn(frame), offsets.learn(frame), block
    )
    offset, offset_scale = None, OffsetScale()
    if offsets.terms:
        require_in_range(transform, values)
        offset = encoder.offset.matrix(frame).sum(axis=1)
        offset_scale = OffsetScale.of(transform, offset)
        values, limits = (
            offset_scale.removed(values, offset),
            None if limits is None else offset_scale.removed(limits, offset),
        )
        response = response if transform else " - ".join([response, *encoder.offset.names])
    variables = Variables(encoder)
    (x, z), names = encoder.matrices(frame), encoder.index.names + encoder.linear.names + encoder.smooth_only
    _check_names(encoder)
    check_arrays(table := np.hstack([x, z]) if z.size else x, values, names, response)
    check_curves(table, names, x.shape[1], [names.index(name) for name in encoder.smooth.names])
    return Design(
        x=x,
        z=z,
        y=values,
        weights=_unit_mean(vectors["weights"]) if "weights" in vectors else None,
        groups=_group_codes(vectors["groups"]) if "groups" in vectors else None,
        predictors=encoder.index.names,
        linear_terms=encoder.linear.names,
        response=response,
        rows=frame.index,
        notes=notes,
        encoder=encoder,
        scaling=Scaling.of(x, values, z),
        smooth_terms=encoder.smooth.names,
        limits=limits,
        offset=offset,
        offset_scale=offset_scale,
        sources=variables.read(frame, variables.hidden),
    )


def chosen_columns(chosen: Any, columns: Sequence[str], what: str) -> list[str]:
    """The names of some columns, given by name or by position."""
    names = []
    for item in [] if chosen is None else [chosen] if np.ndim(chosen) == 0 else list(chosen):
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
    columns: Sequence[pd.Series], weights: pd.Series | None, missing: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = columns[0].index
    gaps, counts, notes = np.zeros(len(labels), bool), {}, []
    for column in columns:
        absent = column.isna().to_numpy()
        if absent.any():
            if missing == "raise":
                raise InputError(
                    f"Column {column.name!r} has {counted(absent.sum(), 'missing value')} "
                    f'({name_rows(absent, labels)}). Fill those NaN cells, or pass missing="drop".'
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
