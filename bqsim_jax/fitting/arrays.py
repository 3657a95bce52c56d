"""From a user's arrays to standardised data, in pure JAX. A wrong shape raises; a wrong value sets a flag."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bqsim_jax.data.checks import COLLINEAR_SD, MIN_ROWS, check_row_count
from bqsim_jax.data.scaling import TRANSFORMS, ResponseScale, Units
from bqsim_jax.errors import InputError
from bqsim_jax.estimation.strays import without_false_rows
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.units import robust_units
from bqsim_jax.fitting.padding import Dataset
from bqsim_jax.model.spec import Model
from bqsim_jax.numerics.control import select
from bqsim_jax.numerics.linalg import eigh

ROUNDINGS = 30  # a column that varies by no more than this many roundings of its values is taken to be constant
BATCH_HINT = "For a batch, use jax.vmap(bq.infer)."


def _real(name: str, values: ArrayLike) -> Array:
    try:
        array = jnp.asarray(values if isinstance(values, Array | list | tuple) else np.asarray(values))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of real numbers. For formulas, factors and text, use bq.fit."
        ) from None
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array


def _of_rows(name: str, values: ArrayLike, rows: int) -> Array:
    if (array := _real(name, values)).shape != (rows,):
        raise InputError(f"{name} must have shape {(rows,)}, not {array.shape}.")
    return array


def shaped(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    linear: ArrayLike | None,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
) -> Dataset:
    """The arguments as arrays of the right shapes, not yet standardised."""
    x, y, tau = _real("X", X), _real("y", y), _real("tau", tau)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.shape[1] or y.shape != x.shape[:1]:
        raise InputError(
            f"X must have shape (rows, predictors) and y shape (rows,), not {x.shape} and {y.shape}. {BATCH_HINT}"
        )
    if tau.ndim > 1 or not tau.size:
        raise InputError(f"tau must be one number or a vector, not of shape {tau.shape}. {BATCH_HINT}")
    check_row_count(len(y))
    z = x[:, :0] if linear is None else _real("linear", linear)
    z = z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or len(z) != len(y):
        raise InputError(f"linear must have shape ({len(y)},) or ({len(y)}, terms), not {z.shape}.")
    # XLA would spend a minute folding sums of a million constant weights.
    weights = lax.optimization_barrier(jnp.ones(len(y))) if weights is None else _of_rows("weights", weights, len(y))
    groups = None if groups is None else _of_rows("groups", groups, len(y))
    return Dataset(*(array.astype(float) for array in (x, y, z, weights, tau)))._replace(groups=groups)


def _moments(columns: Array, counted: Array) -> tuple[Array, Array, Array]:
    """Each column's mean, its sample sd, and its largest size. Dividing by that keeps squares within range."""
    columns = jnp.where(counted[:, None], columns, 0)
    size = abs(columns).max(axis=0)
    mean = (columns / size).sum(axis=0) / counted.sum()
    deviations = jnp.where(counted[:, None], columns / size - mean, 0)
    return size * mean, size * jnp.sqrt((deviations**2).sum(axis=0) / (counted.sum() - 1)), size


def _modelled_columns(raw: Dataset, model: Model) -> Array:
    return jnp.column_stack([raw.table, TRANSFORMS[model.fixed_transform].forward(raw.y)])


def _is_usable(raw: Dataset, model: Model, every_row: bool) -> Array:
    counted, columns = raw.weights > 0, _modelled_columns(raw, model)
    rows, (mean, sd, size) = counted.sum(), _moments(columns, counted)
    rounding = ROUNDINGS * jnp.finfo(columns.dtype).eps
    table = jnp.where(counted[:, None], (columns - mean) / sd, 0)[:, :-1]
    least_variance = eigh(table.T @ table / (rows - 1))[0][0]
    is_independent = (least_variance > max(rounding, COLLINEAR_SD**2)) | (columns.shape[1] > rows)
    is_weighted = (raw.weights / raw.weights.max() >= 0).all() & (rows >= (len(raw.y) if every_row else MIN_ROWS))
    is_usable = (sd > rounding * size).all() & is_independent & is_weighted
    if raw.groups is None:
        return is_usable
    has_others = (counted & (raw.groups != raw.groups[counted.argmax()])).any()
    return is_usable & has_others & (jnp.isfinite(raw.groups) | ~counted).all()


def _harmless(raw: Dataset) -> Dataset:
    """Data of the same shapes that any model can fit."""
    (n, p), frequencies = raw.x.shape, np.sqrt(2.0 + np.arange(raw.table.shape[1] + 1))
    columns = 2 + jnp.sin(jnp.arange(1.0, n + 1)[:, None] * frequencies)
    groups = None if raw.groups is None else (jnp.arange(n) % 2).astype(raw.groups.dtype)
    return Dataset(columns[:, :p], columns[:, -1], columns[:, p:-1], jnp.ones(n), jnp.asarray(0.5), groups)


def _numbered(groups: Array, counted: Array) -> Array:
    """Labels as numbers from 0. Rows that do not count join the first that does."""
    groups = jnp.where(counted, groups, groups[counted.argmax()])
    return jnp.unique(groups, return_inverse=True, size=len(groups))[1]


def _plain_units(raw: Dataset, model: Model) -> Units:
    mean, sd, _ = _moments(_modelled_columns(raw, model), raw.weights > 0)
    return Units(mean[:-1], sd[:-1], ResponseScale(list(TRANSFORMS).index(model.fixed_transform), mean[-1], sd[-1]))


def standardise(raw: Dataset, model: Model, every_row: bool) -> tuple[Dataset, Units, Array]:
    """The data on the model's scale, their units, and whether they can be fitted.

    Rows of weight 0 are left out whatever they hold, or with `every_row` are not allowed. Data that cannot be fitted
    are replaced by harmless ones, so that they cannot hold up a batch.
    """
    is_usable, p = _is_usable(raw, model, every_row), raw.x.shape[1]
    is_level = (raw.tau > 0) & (raw.tau < 1)  # kept apart, so that a batch of taus shares all work on the table
    raw = select(is_usable, raw, _harmless(raw))._replace(tau=jnp.where(is_level, raw.tau, 0.5))
    counted, weights = raw.weights > 0, raw.weights / raw.weights.max()
    weights *= counted.sum() / weights.sum()
    stand_in = jnp.where(
        counted, np.arange(len(counted)), counted.argmax()
    )  # a row that counts, for each that does not
    table, y = raw.table[stand_in], raw.y[stand_in]
    if model.calibrated:
        units, limits = robust_units(table, y, weights, Structure(model, p))
        table, weights = without_false_rows(table, weights, limits)
    else:
        units = _plain_units(raw, model)
    table, y = units.standardise(table) * counted[:, None], units.response.standardise(y) * counted
    groups = None if raw.groups is None else _numbered(raw.groups, counted)
    return Dataset(table[:, :p], y, table[:, p:], weights, raw.tau, groups), units, is_usable & is_level
