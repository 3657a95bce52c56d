"""Refusals of numbers that the model cannot use. NumPy only."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from bqsim_jax.data.scaling import TRANSFORMS, moments, row_chunks
from bqsim_jax.errors import InputError

# With fewer rows the priors alone decide the link, its roughness and the scale.
MIN_ROWS = 10
# A column whose sd is below this share of its size varies by rounding error alone.
ROUNDING = 1e-14
# Squares of values beyond these sizes leave the range of float64.
LARGEST, SMALLEST = 1e140, 1e-140
# Columns are collinear when a unit combination of them, standardised, has a smaller sd. Covers float32 rounding.
COLLINEAR_SD = 1e-6
# Items that a message lists before it says "and 12 more".
LISTED = 5
# A table's cells lie at most this deep in lists and dicts.
NESTING = 2


def listing(items: Iterable[Any], total: int | None = None, *, quote: bool = True, most: int = LISTED) -> str:
    """The first few items, for a message. `total` saves counting a long iterable."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = [repr(str(item)) if quote else str(item) for item in islice(items, most)]
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")


def counted(count: int, noun: str) -> str:
    """'1 row', '3 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def name_rows(mask: np.ndarray, labels: Any = None) -> str:
    """'rows 14, 90, 211' for the rows that a mask selects, by label or else by position."""
    positions = np.flatnonzero(mask)
    first = positions[:LISTED] if labels is None else labels[positions[:LISTED]]
    return f"row{'s' * (len(positions) != 1)} {listing(first, len(positions), quote=False)}"


def _holds(data: Any, kind: type, depth: int = NESTING) -> bool:
    if not depth or not isinstance(data, list | tuple | Mapping):
        return isinstance(data, kind)
    items = data.values() if isinstance(data, Mapping) else data
    only_numbers = set(map(type, items)) <= {float, int}  # much quicker to see than by a call for each
    return not only_numbers and any(_holds(item, kind, depth - 1) for item in items)


def refuse_tracers(data: Any, what: str) -> None:
    """Refuse values that JAX is tracing. There can be none unless JAX has been imported."""
    tracer = getattr(sys.modules.get("jax.core"), "Tracer", None)
    if tracer and _holds(data, tracer):
        raise InputError(
            f"{what} is traced by JAX, and this function needs concrete values. Under jit, vmap or grad, fit with "
            "result = bq.infer(key, X, y, tau) and predict with result.quantile(new)."
        )


def require_count(name: str, value: object, least: int) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    refuse_tracers(value, name)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def _is_probability(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < 1


def check_taus(tau: Any) -> tuple[float, ...]:
    """One quantile level or several, as a tuple in the order given."""
    refuse_tracers(tau, "tau")
    try:
        array = np.asarray(tau)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"tau must be a number between 0 and 1, or a flat list of them, not {tau!r}.")
    # Going through text turns a float32 0.9 into 0.9 and not 0.8999999762.
    values = [float(str(value)) if isinstance(value, np.floating) else value for value in array.reshape(-1)]
    for value in values:
        if not _is_probability(value):
            shown = value.item() if isinstance(value, np.generic) else value
            raise InputError(f"tau must be a number strictly between 0 and 1 (0.9 for 90%), not {shown!r}.")
    # 12 digits turn np.arange's 0.15000000000000002 into the 0.15 that a user would type.
    taus = tuple(clean if (clean := float(f"{value:.12g}")) < 1 else float(value) for value in map(float, values))
    if len(set(taus)) < len(taus):
        raise InputError(f"tau holds a level twice: {list(taus)}. Give each once.")
    return taus


def check_level(level: Any) -> float:
    """The probability that an interval holds."""
    if not _is_probability(level):
        raise InputError(f"level must be a number strictly between 0 and 1 (0.95 for 95%), not {level!r}.")
    return float(level)


def require_in_range(transform: str | None, y: np.ndarray) -> None:
    """Refuse a response that a scale cannot take."""
    with np.errstate(all="ignore"):
        bad = np.isfinite(y) & ~np.isfinite(TRANSFORMS[transform].forward(y))
    if bad.any():
        raise InputError(
            f'transform="{transform}" needs a response that is {TRANSFORMS[transform].domain}, '
            f'and it is {y[bad][0]:g} in {name_rows(bad)}. Use transform="auto".'
        )


def check_row_count(rows: int, after: str = "") -> None:
    """Refuse too few rows. `after` says what was left out on the way."""
    if rows < MIN_ROWS:
        raise InputError(f"Too few rows: the data have {rows}, and a fit needs at least {MIN_ROWS}. {after}".strip())


def check_arrays(x: np.ndarray, y: np.ndarray, names: Sequence[str] | None = None, response: str = "y") -> None:
    """Refuse predictors (n, p) and a response (n,) that cannot be fitted, naming the columns at fault."""
    x, y = np.asarray(x), np.asarray(y)
    if x.ndim != 2 or y.ndim != 1:
        raise InputError(f"X must have shape (rows, predictors) and y shape (rows,), not {x.shape} and {y.shape}.")
    if x.dtype.kind not in "biuf" or y.dtype.kind not in "biuf":
        raise InputError(f"X and y must hold real numbers, not {x.dtype} and {y.dtype}.")
    if len(x) != len(y):
        raise InputError(f"X has {counted(len(x), 'row')} but y has {len(y):,}. They must have the same length.")
    check_row_count(len(x))
    x, y = x.astype(np.float64, copy=False), y.astype(np.float64, copy=False)
    names = [f"x{j + 1}" for j in range(x.shape[1])] if names is None else names
    _checked_moments(y[:, None], [response], "The response", "There is nothing to predict.")
    mean, sd = _checked_moments(x, names, "Column", "Leave it out: the link already has a level.")
    _check_duplicates(x, mean, sd, names)
    if x.shape[1] < len(x):
        _check_rank(x, mean, sd, names)


def _checked_moments(x: np.ndarray, names: Sequence[str], role: str, cure: str) -> tuple[np.ndarray, np.ndarray]:
    size = np.maximum(x.max(axis=0), -x.min(axis=0))
    for j in np.flatnonzero(~np.isfinite(size)).tolist():
        bad = ~np.isfinite(x[:, j])
        raise InputError(
            f"{role} {names[j]!r} has {counted(int(bad.sum()), 'missing (NaN) or infinite value')} ({name_rows(bad)}). "
            "Correct or remove those rows."
        )
    for j in np.flatnonzero((size > LARGEST) | ((size > 0) & (size < SMALLEST))).tolist():
        raise InputError(f"{role} {names[j]!r} has values of size {size[j]:.3g}, too extreme to square. Rescale it.")
    mean, sd = moments(x)
    for j in np.flatnonzero(np.ptp(x, axis=0) <= ROUNDING * size).tolist():
        raise InputError(f"{role} {names[j]!r} is constant (always {x[0, j]:g}). {cure}")
    return mean, sd


def _check_duplicates(x: np.ndarray, mean: np.ndarray, sd: np.ndarray, names: Sequence[str]) -> None:
    """Equal columns have equal projections on any vector, so sorting one projection finds them even for huge p."""
    head = (row_chunks(x)[0] - mean) / sd
    probe = np.random.default_rng(0).standard_normal(len(head))
    projection = np.abs(probe @ head) / len(head)
    order = np.argsort(projection, kind="stable")
    for k in np.flatnonzero(np.diff(projection[order]) < COLLINEAR_SD):
        i, j = sorted(order[k : k + 2])
        first, second = (x[:, i] - mean[i]) / sd[i], (x[:, j] - mean[j]) / sd[j]
        if min(np.std(first - second), np.std(first + second)) < COLLINEAR_SD:
            how = "duplicates" if np.array_equal(x[:, i], x[:, j]) else "exactly collinear: duplicates but for units"
            raise InputError(f"Columns {names[i]!r} and {names[j]!r} are {how}. Leave one of them out.")


def _check_rank(x: np.ndarray, mean: np.ndarray, sd: np.ndarray, names: Sequence[str]) -> None:
    correlation = np.zeros((x.shape[1], x.shape[1]))
    for chunk in row_chunks(x):
        standard = (chunk - mean) / sd
        correlation += standard.T @ standard / (len(x) - 1)
    variances, combinations = np.linalg.eigh(correlation)
    null = combinations[:, variances < COLLINEAR_SD**2]
    if null.size:
        involved = [name for name, row in zip(names, null, strict=True) if np.linalg.norm(row) > 10 * COLLINEAR_SD]
        raise InputError(
            f"Columns {listing(involved, most=20)} are exactly collinear: one is a linear combination of the others "
            f"and a constant. Leave out {null.shape[1]} of them."
        )
