"""The last steps of any fit: the curve's level, its modes, and the notes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.calibrate.corrections import corrected, needs_sandwich
from bqsim_jax.calibrate.estimator import Shift
from bqsim_jax.calibrate.offsets import draw_offsets
from bqsim_jax.fitting import checks, monotone, notes
from bqsim_jax.fitting.answer import LEAST_AGREEMENT, LEAST_GAIN, derived_sigma, gain_over_flat, judge_answer
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.identification import identified_range
from bqsim_jax.fitting.task import Task
from bqsim_jax.impute.pooling import pooled
from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.link import spline
from bqsim_jax.model.losses import CompositeLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.samplers import identified, modes
from bqsim_jax.samplers.settings import Output

# The fitted curve is read at this many draws and rows at most.
CURVE_DRAWS, CURVE_ROWS = 64, 4000
# The mean curve is read at every row, and at no more draws than make this many values ...
MEAN_CELLS = 100_000
# ... or at this many. Its Monte Carlo error is then far below sigma's posterior sd.
FEWEST_MEAN_DRAWS = 8
MOST_CHECKED = 11  # of the taus that share an index


def _gain_over_flat(posterior: Posterior, draws: Draws) -> float:
    some = posterior.some(CURVE_ROWS)
    links, *others = draws.parts(some.table, -(-draws.count // CURVE_DRAWS))
    return float(gain_over_flat(posterior, some, links, sum(part.mean(axis=0) for part in others)))


def _in_basis(posterior: Posterior, values: Named, basis: Basis) -> tuple[Posterior, Named]:
    """A dense sampler's draws, which each have an interval of their own, as series on the basis' interval."""
    size = values["link"].shape[-1]
    nodes, project = chebyshev.projection(size)
    interval = {"link_centre": values["beta"] @ basis.shift, "link_half_width": values["norm"] * basis.half_width}
    at_nodes = interval["link_centre"][:, None] + interval["link_half_width"][:, None] * nodes
    link = posterior.index.links(values | {"deviate": 0 * values["norm"]}).at(at_nodes) @ project.T
    return posterior.with_index(basis=replace(basis, size=size)), values | interval | {"link": link}


def _changed(
    output: Output, fit: Approximation, change: Callable[[Posterior, Named, list[np.ndarray]], Named]
) -> Output:
    """`change` takes draws end to end, in one basis, and each mode's members."""
    posterior, mode = output.posterior, output.stats["mode"]
    values = {name: part.reshape(mode.size, *part.shape[2:]) for name, part in output.values.items()}
    if posterior.index.basis is None:
        posterior, values = _in_basis(posterior, values, fit.posterior.index.basis)
    values = change(posterior, values, [mode.ravel() == label for label in np.unique(mode)])
    return output._replace(values={name: part.reshape(*mode.shape, *part.shape[1:]) for name, part in values.items()})


def _corrected(task: Task, output: Output, fit: Approximation, shift: Shift) -> Output:
    """With the default model's corrections, if it calls for any."""
    if shift.borrowed is None or not (shift.borrowed.link.any() or needs_sandwich(task.groups, task.row_weights)):
        return output
    return _changed(
        output, fit, partial(corrected, borrowed=shift.borrowed, groups=task.groups, weights=task.row_weights)
    )


def _mean_over_draws(table: np.ndarray, draws: Draws, of: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
    thin = -(-draws.count // np.clip(MEAN_CELLS // len(table), FEWEST_MEAN_DRAWS, CURVE_DRAWS))
    chunks = (table[first : first + CURVE_ROWS] for first in range(0, len(table), CURVE_ROWS))
    return np.concatenate([of(rows, thin).mean(axis=0) for rows in chunks])


def _in_own_units(task: Task, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response, and the curve as far as censoring lets it be seen."""
    fitted = fitted if task.extras.limits is None else np.clip(fitted, *task.limits)
    return (
        (task.y, fitted) if task.scaling is None else (task.scaling.restore_y(task.y), task.scaling.restore_y(fitted))
    )


def _describe(posterior: Posterior, draws: Draws) -> dict[str, Any]:
    """What holds at every tau that the posterior serves."""
    info, gain = draws.info, _gain_over_flat(posterior, draws)
    described, agreement = modes.describe(draws.values["beta"], draws.stats["mode"], posterior.index.gram)
    is_identified = posterior.x.shape[1] == 1 or (gain > LEAST_GAIN and agreement > LEAST_AGREEMENT)
    converged = info["converged"] and info["basis_suffices"] and info["modes_mixed"]
    if len(posterior.indices) > 1:
        info = info | {"identifies": identified.what(posterior, draws.values)}
        is_identified = info["identifies"] == "indices"
        converged = info["converged"] and info["basis_suffices"] and (info["modes_mixed"] or not is_identified)
    return info | {"modes": described, "gain": gain, "identified": bool(is_identified), "converged": bool(converged)}


class _Curve(NamedTuple):
    """Draws of one tau's values, with the mean curve in each row, and what is known of it."""

    values: Named
    fitted: np.ndarray
    info: dict[str, Any]


def _draws(output: Output, values: Named, info: dict[str, Any], level: np.ndarray | float = 0.0) -> Draws:
    values = values | {"level": np.zeros(values["sigma"].shape) + level}
    return Draws(replace(output.posterior, table=None), values, output.stats, info)


def _places(output: Output, values: Named) -> np.ndarray:
    draws = _draws(output, values, {})
    return _mean_over_draws(output.posterior.table, draws, draws.places)


def _curve(output: Output, values: Named, info: dict[str, Any], shift: Shift) -> _Curve:
    draws = _draws(output, values, info, shift.mean)
    return _Curve(values, _mean_over_draws(output.posterior.table, draws, draws.quantile), info)


def _with_offset(common: _Curve, offset: np.ndarray, places: np.ndarray) -> _Curve:
    """A tau's own, where taus share an index."""
    offset = offset.reshape(*common.values["sigma"].shape, -1)
    fitted = common.fitted + spline(offset.mean(axis=(0, 1)), places)
    return _Curve(common.values | {"offset": offset}, fitted, common.info)


def _made_monotone(output: Output, curve: _Curve, places: np.ndarray, shift: Shift) -> _Curve:
    rising, moved = monotone.project(curve.values, monotone.masses(places, output.posterior.loss.weight))
    return _curve(output, curve.values | {"monotone": rising}, curve.info | {"monotone_shift": moved}, shift)


def _judged(task: Task, curve: _Curve, checks_residuals: bool) -> _Curve:
    answer = judge_answer(*_in_own_units(task, curve.fitted), task.row_weights, task.tau)
    converged = bool(curve.info["converged"] and answer.passes)
    info: dict[str, Any] = curve.info | {"tau": float(task.tau), "converged": converged}
    info["answer"] = {name: part.item() for name, part in answer._asdict().items()}
    if checks_residuals:
        info["checks"] = checks.check(task, task.x @ info["modes"][0]["direction"], curve.fitted)
    if (observed := task.observed or task).extras.limits is not None:
        info |= identified_range(observed, curve.fitted)
    if task.imputation:
        info |= {"imputation": task.imputation, "converged": converged and task.imputation["converged"]}
    return curve._replace(info=info)


def _with_derived_sigma(task: Task, model: Model, curve: _Curve, rng: np.random.Generator) -> _Curve:
    y, fitted = _in_own_units(task, curve.fitted)
    law = derived_sigma(model, (y - fitted) / (task.scaling.y_sd if task.scaling else 1), task.row_weights, task.tau)
    sigma = law.scale / rng.gamma(law.shape, size=curve.values["sigma"].shape)
    return curve._replace(values=curve.values | {"sigma": sigma})


def finish(
    tasks: Sequence[Task], model: Model, output: Output, fit: Approximation, shift: Shift, rng: np.random.Generator
) -> list[Draws]:
    """Turn a sampler's output into Draws for each task that it serves."""
    output = _corrected(tasks[0], output, fit, shift)
    posterior, values, taus = output.posterior, output.values, tasks[0].family.taus
    is_shared = isinstance(posterior.loss, CompositeLoss)
    if model.monotone:
        masses = monotone.masses(_places(output, values), posterior.loss.weight)
        values = monotone.turned(values, output.stats["mode"], masses)
    info = _describe(posterior, _draws(output, values, output.info))
    common = _curve(output, values, info, shift)
    places = _places(output, values) if is_shared or model.monotone else np.empty(0)
    if is_shared:
        offsets = draw_offsets(
            fit, tasks[0].groups, common.fitted - shift.mean, places, taus, values["sigma"].size, rng
        )

    # The checks and offsets are of the rows that were fitted, and so must not see the other imputations.
    departures = tasks[0].departures
    of_all = departures and _changed(output._replace(values=values), fit, partial(pooled, departures=departures)).values

    results, stride = [], -(-len(tasks) // MOST_CHECKED)
    for number, task in enumerate(tasks):
        curve = _with_offset(common, offsets[taus.index(task.tau)], places) if is_shared else common
        if model.monotone:
            curve = _made_monotone(output, curve, places, shift)
        curve = _judged(task, curve, checks_residuals=number % stride == stride // 2)
        if of_all:
            curve = curve._replace(values=curve.values | of_all)
            if model.monotone:
                curve = curve._replace(values=_made_monotone(output, curve, places, shift).values)
        if posterior.sigma_prior is None or (task.scaling and task.scaling.transform):
            curve = _with_derived_sigma(task, model, curve, rng)
        draws = _draws(output, curve.values, curve.info, rng.normal(shift.mean, shift.sd, values["sigma"].shape))
        draws.info["notes"] = notes.collect(task, model, draws, output.notes)
        results.append(draws)
    return results
