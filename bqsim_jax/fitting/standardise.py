"""From raw arrays to tasks: plainly under the paper's model, and under the default so that no cell rules the fit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bqsim_jax.calibrate.strays import believed_limits
from bqsim_jax.calibrate.transform import choose_transform
from bqsim_jax.data.checks import name_rows
from bqsim_jax.data.extras import Extras
from bqsim_jax.data.outliers import fences
from bqsim_jax.data.scaling import TRANSFORMS, Scaling
from bqsim_jax.data.ties import at_limits, point_masses
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.task import Family, Task, structure_of
from bqsim_jax.model.spec import Model

FALSE_ROW_WEIGHT = 1e-12  # of a row with a false cell


def _winsorised_moments(columns: Iterable[np.ndarray]) -> np.ndarray:
    held = (np.clip(column, *fences(column)) for column in columns)
    return np.reshape([(column.mean(), column.std(ddof=1)) for column in held], (-1, 2)).T


def _require_range(transform: str | None, y: np.ndarray) -> None:
    if transform is not None and (bad := y <= 0 if transform == "log" else y < 0).any():
        raise InputError(
            f'transform="{transform}" needs a response that is {"positive" if transform == "log" else "not negative"}, '
            f'and it is {y[bad][0]:g} in {name_rows(bad)}. Use transform="auto".'
        )


def scaling_for(
    model: Model, x: np.ndarray, y: np.ndarray, z: np.ndarray, weights: np.ndarray | None, extras: Extras = Extras()
) -> Scaling:
    """How the model standardises these data."""
    transform = None if model.transform == "auto" else model.transform
    _require_range(transform, y)
    if isinstance(model.indices, int) and model.indices > x.shape[1]:
        raise InputError(
            f"indices={model.indices} needs as many predictors in the index, which has {x.shape[1]}. Use fewer."
        )
    if not model.calibrated:
        return replace(Scaling.of(x, TRANSFORMS[transform][0](y), z), transform=transform)
    limits = believed_limits(np.hstack([x, z]), y)
    believed = (
        column[(column >= low) & (column <= high)]
        for column, low, high in zip((*x.T, *z.T), *limits[:, :-1], strict=True)
    )
    (mean, sd), p, (floor, ceiling) = _winsorised_moments(believed), x.shape[1], point_masses(y)
    scaling = Scaling(mean[:p], sd[:p], mean[p:], sd[p:], 0.0, 1.0, limits=limits)
    below, above = at_limits(y, (None, None) if extras.limits is None else tuple(extras.limits))
    floor, ceiling = None if below.any() else floor, None if above.any() else ceiling  # the response goes on there
    # Linear coefficients are to keep their meaning, and a response that is censored at 0 may be negative.
    if model.transform == "auto" and z.shape[1] == extras.smooth_only and np.all(y[below] > 0):
        (plain,) = tasks_of(scaling, x, y, z, weights, None, [0.5], (), extras)
        curved, indices = structure_of(model, extras).curved(plain.x, y), 1 + (model.indices != 1)
        stuck = (y == floor) | (y == ceiling) | below | above
        transform = choose_transform(plain.table, plain.y, plain.row_weights, stuck, curved, indices)
    modelled = TRANSFORMS[transform][0](y)
    (y_mean,), (y_sd,) = _winsorised_moments([modelled])
    signed = model.transform is None or y.min() < 0 or below.any()
    knee = None if signed or transform == "log" or y.min() == 0 else modelled.min() / 2
    floor = 0.0 if not signed and y.min() == 0 else floor
    return replace(scaling, y_mean=y_mean, y_sd=y_sd, transform=transform, floor=floor, ceiling=ceiling, knee=knee)


def tasks_of(
    scaling: Scaling,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    weights: np.ndarray | None,
    groups: np.ndarray | None,
    taus: Sequence[float],
    seed: tuple[int, ...],
    extras: Extras = Extras(),
    **labels: Any,
) -> list[Task]:
    """What it takes to fit raw data at each tau. `labels` are further fields of the tasks."""
    p = x.shape[1]
    tamed_x, tamed_z = scaling.tamed(x, slice(p)), scaling.tamed(z, slice(p, -1))
    if (false := (tamed_x != x).any(axis=1) | (tamed_z != z).any(axis=1)).any():
        weights = np.where(false, FALSE_ROW_WEIGHT, 1) * (1 if weights is None else weights)
        weights /= weights.mean()
    x, z = scaling.standardise_x(tamed_x), scaling.standardise_z(tamed_z)
    y, labels = scaling.standardise_y(y), dict[str, Any](extras=extras, family=Family(tuple(taus))) | labels
    return [
        Task(x, y, tau, seed, z if z.shape[1] else None, weights, groups, scaling=scaling, **labels) for tau in taus
    ]
