"""Users' arrays and data frames as pandas objects, and their columns as numbers."""

import difflib
import unicodedata
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import counted, listing, name_rows, refuse_tracers
from bqsim_jax.errors import InputError


def _from_polars(data: Any) -> Any:
    """Polars frames and series, and Arrow tables, as pandas. Anything else comes back as it is."""
    if type(data).__module__.startswith("polars") and hasattr(data, "collect"):
        data = data.collect()
    if not hasattr(data, "to_pandas"):
        return data
    converted = data.to_pandas()
    if not type(data).__module__.startswith("polars"):
        return converted
    if isinstance(converted, pd.Series):
        return _with_sorted_levels(converted, data.dtype)
    return converted.assign(**{name: _with_sorted_levels(converted[name], kind) for name, kind in data.schema.items()})


def _with_sorted_levels(column: pd.Series, polars_type: Any) -> pd.Series:
    """A Polars Categorical lists its levels as the rows bring them, which means nothing. An Enum's order is chosen."""
    is_unordered = type(polars_type).__name__ == "Categorical"
    return column.cat.reorder_categories(sorted(column.cat.categories)) if is_unordered else column


def widened(narrow: np.ndarray) -> np.ndarray:
    """Short floats as the float64 of their shortest decimals. A plain cast would make 0.1 larger than 0.1."""
    wide = narrow.astype(np.float64)
    rows = np.flatnonzero((np.abs(wide) > 1e-12) & (np.abs(wide) < 1e22) & (wide != np.round(wide)))
    exponents = np.floor(np.log10(np.abs(wide[rows])))
    for digits in range(np.finfo(narrow.dtype).precision, np.finfo(narrow.dtype).precision + 4):
        powers = 10.0 ** (digits - 1 - exponents).clip(0)
        rounded = np.round(wide[rows] * powers) / powers
        is_same = rounded.astype(narrow.dtype) == narrow[rows]
        wide[rows[is_same]] = rounded[is_same]
        rows, exponents = rows[~is_same], exponents[~is_same]
    return wide


def _without_short_floats(frame: pd.DataFrame) -> pd.DataFrame:
    for j, dtype in enumerate(frame.dtypes):
        kind = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
        if kind.kind == "f" and kind.itemsize < 8:
            column, short = frame.iloc[:, j], f"f{kind.itemsize}"
            if kind is dtype:
                frame.isetitem(j, widened(column.to_numpy(short, na_value=np.nan)))
            else:
                frame.isetitem(j, column.cat.rename_categories(widened(dtype.categories.to_numpy(short))))
    return frame


def _as_array(data: Any, what: str) -> np.ndarray:
    if hasattr(data, "toarray"):
        raise InputError(f"{what} is a sparse matrix, which is not supported. Pass {what}.toarray().")
    try:
        array = np.asanyarray(data)
    except ValueError as error:
        raise InputError(f"The rows of {what} differ in length. Pass a rectangular array or a data frame.") from error
    if array.dtype.kind == "U":  # NumPy turns all of a list into text when one item is text
        return np.asarray(data, dtype=object)
    return np.asarray(array) if isinstance(array, np.matrix) else array


def as_frame(data: Any, what: str, prefix: str = "x") -> tuple[pd.DataFrame, bool]:
    """A table with text column names, and whether those are the user's. Others are x1, x2, ..."""
    refuse_tracers(data, what)
    data = _from_polars(data)
    if isinstance(data, pd.Series):
        data = data.to_frame(f"{prefix}1" if data.name is None else data.name)
    elif not isinstance(data, pd.DataFrame):
        data = data if isinstance(data, Mapping) else _as_array(data, what)
        if isinstance(data, np.ndarray) and data.dtype.names is None:
            if data.ndim not in (1, 2):
                found = f"an array of shape {data.shape}" if data.ndim else type(data.item()).__name__
                raise InputError(f"{what} must be a data frame or an array of shape (rows, columns), not {found}.")
            data = data[:, None] if data.ndim == 1 else data
            names = [f"{prefix}{j + 1}" for j in range(data.shape[1])]
            return _without_short_floats(pd.DataFrame(data, columns=names, copy=False)), False
        try:
            one_row = isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame([data] if one_row else data)
        except ValueError as error:
            raise InputError(f"{what} is not a table: {error}.") from error
    frame = data.copy(deep=False)
    frame.columns = pd.Index([clean_name(name) for name in data.columns], dtype=object)
    return _without_short_floats(frame), True


def clean_name(name: Any) -> str:
    """A name as text, with accents composed, so that names that look the same are the same."""
    return unicodedata.normalize("NFC", str(name))


def as_column(data: Any, what: str) -> pd.Series:
    """A vector as a series, named `what` unless it has a name of its own."""
    data = _from_polars(data)
    if isinstance(data, pd.Categorical | pd.Index):
        data = pd.Series(data)
    if isinstance(data, pd.Series) and data.name in (None, ""):
        data = data.rename(what)
    table, named = as_frame(data, what)
    if table.shape[1] != 1:
        raise InputError(f"{what} must be one column, not {table.shape[1]}.")
    column = table.iloc[:, 0]
    column.name = table.columns[0] if named else what
    return column


def check_same_order(table: Any, other: Any, what: str) -> None:
    """Rows pair by position, so two pandas objects with the same labels in another order are a likely mistake."""
    if isinstance(table, pd.DataFrame | pd.Series) and isinstance(other, pd.DataFrame | pd.Series):
        ours, theirs = table.index, other.index
        if len(ours) == len(theirs) and not ours.equals(theirs) and theirs.isin(ours).all():
            raise InputError(
                f"{what} has the predictors' row labels in another order. Pass {what}.loc[X.index] to pair the rows "
                f"by label, or {what}.to_numpy() to pair them by position."
            )


def align(table: Any, what: str, frame: pd.DataFrame) -> Any:
    """A frame or series with the row labels of `frame`, whose rows it must match in number."""
    if len(table) != len(frame):
        raise InputError(
            f"The predictors have {counted(len(frame), 'row')} but {what} has {len(table):,}. "
            "They must have the same length."
        )
    table = table.copy(deep=False)
    table.index = frame.index
    return table


def require_columns(frame: pd.DataFrame, names: Sequence[str], where: str = "the data") -> None:
    """Refuse a table that lacks one of the columns, or has it twice."""
    absent = [name for name in names if name not in frame.columns]
    if absent:
        folded = {name.strip().casefold(): name for name in frame.columns}
        close = difflib.get_close_matches(absent[0].strip().casefold(), list(folded), n=1)
        hint = f" Did you mean {folded[close[0]]!r}?" if close and folded[close[0]] not in names else ""
        if hint and not folded[close[0]].replace(".", "_").isidentifier():
            hint += " In a formula it goes between backticks."
        raise InputError(
            f"No column {listing(absent)} in {where}.{hint} The columns are {listing(frame.columns, most=20)}."
        )
    twice = set(frame.columns[frame.columns.duplicated()]).intersection(names)
    if twice:
        raise InputError(f"Duplicated column name {listing(sorted(twice))} in {where}. Rename or remove one.")


def parse_numbers(column: pd.Series) -> np.ndarray:
    """A column of objects or text as floats, with NaN wherever a cell is not a number."""

    def parse(cell: Any) -> float:
        try:
            return np.nan if isinstance(cell, str) and "_" in cell else float(cell)
        except (TypeError, ValueError, OverflowError):
            return np.nan

    return np.array([parse(cell) for cell in column.to_numpy(object)], dtype=np.float64)


def stray_text(column: pd.Series, stray: np.ndarray, cure: str, wanted: str = "a number") -> InputError:
    """The error for cells that are not of their column's kind."""
    cells = listing(pd.unique(column[stray].astype(str).str.slice(0, 40)))
    return InputError(
        f"Column {column.name!r} has text where {wanted} should be: {cells} ({name_rows(stray, column.index)}). {cure}"
    )


def as_numbers(column: pd.Series, *, infinite: bool = False) -> np.ndarray:
    """A column as float64, NaN where a value is missing. Text and dates are refused, and by default infinities."""
    kind = column.dtype.kind
    if kind in "mMc":
        cure = "Pass its real part." if kind == "c" else "Turn it into a number first, such as days since the start."
        raise InputError(f"Column {column.name!r} holds {column.dtype} values, not real numbers. {cure}")
    if kind in "biuf":
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        values = parse_numbers(column)
        stray = np.isnan(values) & column.notna().to_numpy()
        if stray.any():
            factor = " A factor goes into a formula, or into linear=." if np.isnan(values).all() else ""
            raise stray_text(column, stray, f"Correct those cells.{factor}")
    if not infinite and (is_infinite := np.isinf(values)).any():
        raise InputError(
            f"Column {column.name!r} has {counted(is_infinite.sum(), 'infinite value')} "
            f"({name_rows(is_infinite, column.index)}). Correct or remove those rows."
        )
    return values


def level_name(value: Any) -> str:
    """A factor level as text. The integer 4 and the float 4.0 are one level, since a gap makes integers floats."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Real) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return clean_name(value)
