"""From a user's arrays to standardised data, in pure JAX. A wrong shape raises; a wrong value sets a flag."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.data.checks import COLLINEAR_SD, MIN_ROWS, check_row_count
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.padding import Standardised
from bqsim_jax.model.linalg import eigh

ROUNDINGS = 30  # a column that varies by no more than this many roundings of its values is taken to be constant
BATCH_HINT = "For a batch, use jax.vmap(bq.infer)."


class Moments(NamedTuple):
    """The means and sample sds of columns."""

    mean: Array
    sd: Array

    def standardise(self, values: Array) -> Array:
        return (values - self.mean) / self.sd

    def restore(self, standardised: Array) -> Array:
        return self.mean + self.sd * standardised


class Units(NamedTuple):
    """Of the predictors, the response on its modelled scale, and the linear terms."""

    x: Moments
    y: Moments
    z: Moments


def _real(name: str, values: ArrayLike) -> Array:
    try:
        array = jnp.asarray(values if isinstance(values, Array | list | tuple) else np.asarray(values))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of real numbers. For formulas, factors and text, use bq.fit."
        ) from None
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array.astype(float)


def shaped(
    X: ArrayLike, y: ArrayLike, tau: ArrayLike, linear: ArrayLike | None, weights: ArrayLike | None
) -> Standardised:
    """The arguments as floating-point arrays of the right shapes, not yet standardised."""
    x, y, tau = _real("X", X), _real("y", y), _real("tau", tau)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.shape[1] or y.shape != x.shape[:1]:
        raise InputError(
            f"X must have shape (rows, predictors) and y shape (rows,), not {x.shape} and {y.shape}. {BATCH_HINT}"
        )
    if tau.ndim:
        raise InputError(f"tau must be one number, not of shape {tau.shape}. {BATCH_HINT}")
    check_row_count(len(y))
    z = x[:, :0] if linear is None else _real("linear", linear)
    z = z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or len(z) != len(y):
        raise InputError(f"linear must have shape ({len(y)},) or ({len(y)}, terms), not {z.shape}.")
    weights = jnp.ones_like(y) if weights is None else _real("weights", weights)
    if weights.shape != y.shape:
        raise InputError(f"weights must have shape {y.shape}, not {weights.shape}.")
    return Standardised(x, y, z, weights, tau)


def standardise(raw: Standardised, transform: str | None, every_row: bool) -> tuple[Standardised, Units, Array]:
    """The data on the model's scale, their units, and whether they can be fitted.

    Rows of weight 0 are left out whatever they hold, or with `every_row` are not allowed. Data that cannot be fitted
    are replaced by harmless ones, so that they cannot hold up a batch.
    """
    (n, p), counts = raw.x.shape, raw.weights > 0
    y = {"log": jnp.log, "sqrt": jnp.sqrt}.get(transform or "", jnp.positive)(raw.y)
    table, rows = jnp.where(counts[:, None], jnp.column_stack([raw.x, raw.z, y]), 0), counts.sum()
    size = abs(table).max(axis=0)  # dividing by it keeps squares within range
    mean = (table / size).sum(axis=0) / rows
    centred = jnp.where(counts[:, None], table / size - mean, 0)
    sd = jnp.sqrt((centred**2).sum(axis=0) / (rows - 1))
    table, weights = centred / sd, raw.weights / raw.weights.max()

    rounding = ROUNDINGS * jnp.finfo(table.dtype).eps
    least_variance = eigh(table[:, :-1].T @ table[:, :-1] / (rows - 1))[0][0]
    independent = (least_variance > max(rounding, COLLINEAR_SD**2)) | (table.shape[1] > rows)
    weighted = (weights >= 0).all() & (rows >= (n if every_row else MIN_ROWS))
    usable = (sd > rounding).all() & independent & weighted & (raw.tau > 0) & (raw.tau < 1)

    table = jnp.where(
        usable, table, 2**0.5 * jnp.sin(jnp.arange(1.0, n + 1)[:, None] * np.sqrt(2.0 + np.arange(table.shape[1])))
    )
    weights, tau = jnp.where(usable, weights * rows / weights.sum(), 1), jnp.where(usable, raw.tau, 0.5)
    units = Units(*(Moments((size * mean)[own], (size * sd)[own]) for own in (np.s_[:p], -1, np.s_[p:-1])))
    return Standardised(table[:, :p], table[:, -1], table[:, p:-1], weights, tau), units, usable
