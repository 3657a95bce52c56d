"""From raw arrays to tasks: plainly under the paper's model, and under the default so that no cell rules the fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bqsim_jax.data.checks import require_in_range
from bqsim_jax.data.extras import Extras
from bqsim_jax.data.scaling import TRANSFORMS, Scaling
from bqsim_jax.errors import InputError
from bqsim_jax.estimation.strays import without_false_rows
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.estimation.units import robust_units
from bqsim_jax.fitting.task import Family, Task
from bqsim_jax.model.spec import Model


def require_fittable(model: Model, x: np.ndarray, y: np.ndarray) -> None:
    """Refuse a response that the model's transform cannot take, or too few predictors for its indices."""
    require_in_range(model.fixed_transform, y)
    if not x.shape[1] and (not model.calibrated or model.monotone or model.shared_index):
        raise InputError("The index has no predictors, and this model needs one. Give it a column, or leave model out.")
    if isinstance(model.indices, int) and model.indices > max(x.shape[1], 1):
        raise InputError(
            f"indices={model.indices} needs as many predictors in the index, which has {x.shape[1]}. Use fewer."
        )


def scaling_for(
    model: Model, x: np.ndarray, y: np.ndarray, z: np.ndarray, weights: np.ndarray | None, extras: Extras = Extras()
) -> Scaling:
    """How the model standardises these data."""
    require_fittable(model, x, y)
    if not model.calibrated:
        return replace(Scaling.of(x, TRANSFORMS[model.fixed_transform].forward(y), z), transform=model.fixed_transform)
    weights = np.ones(len(y)) if weights is None else weights
    units, limits = robust_units(np.hstack([x, z]), y, weights, Structure(model, x.shape[1], extras))
    return Scaling.from_units(units, x.shape[1], np.column_stack([limits, [y.min(), y.max()]]))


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
    if scaling.limits is not None:
        asked = np.ones(len(y)) if weights is None else weights
        table, trusted = without_false_rows(np.hstack([x, z]), asked, scaling.limits[:, :-1])
        x, z = np.split(table, [x.shape[1]], axis=1)
        weights = None if weights is None and np.ptp(trusted) == 0 else trusted
    x, y, z = scaling.standardise_x(x), scaling.standardise_y(y), scaling.standardise_z(z)
    mean = np.r_[scaling.x_mean, scaling.z_mean]
    extras = extras._replace(variants=tuple(curve.standardised(mean, scaling.column_sd) for curve in extras.variants))
    labels = dict[str, Any](extras=extras, family=Family()) | labels
    return [
        Task(x, y, tau, seed, z if z.shape[1] else None, weights, groups, scaling=scaling, **labels) for tau in taus
    ]
