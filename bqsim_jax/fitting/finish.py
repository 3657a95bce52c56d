"""The last steps of any fit: the curve's level, its modes, and the notes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.calibrate.estimator import Shift
from bqsim_jax.calibrate.offsets import draw_offsets
from bqsim_jax.data.ties import at_limits
from bqsim_jax.fitting import checks, monotone, notes
from bqsim_jax.fitting.corrections import corrected
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.arrays import Named
from bqsim_jax.model.link import spline
from bqsim_jax.model.losses import CompositeLoss, check_loss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers import identified, modes
from bqsim_jax.samplers.settings import Output

# The fitted curve is read at this many draws and rows at most.
CURVE_DRAWS, CURVE_ROWS = 64, 4000
# The mean curve is read at every row, and at no more draws than make this many values ...
MEAN_CELLS = 100_000
# ... or at this many. Its Monte Carlo error is then far below sigma's posterior sd.
FEWEST_MEAN_DRAWS = 8
# The data fix a direction only if the link raises the mean log likelihood this far above a flat curve's best ...
LEAST_GAIN = 3.0
# ... and the index shares this much of its variance with that of its mode.
LEAST_AGREEMENT = 0.5
MOST_CHECKED = 11  # of the taus that share an index
FAR = 1e300  # files hold no infinity


def _gain_over_flat(posterior: Posterior, draws: Draws) -> float:
    """The mean log likelihood of the draws, less that of the best flat link."""
    some = posterior.some(CURVE_ROWS)
    loss, weight = some.loss, some.loss.weight * posterior.loss.weight.sum() / some.loss.weight.sum()
    link, *others = draws.parts(some.table, -(-draws.count // CURVE_DRAWS))
    rest = sum(part.mean(axis=0) for part in others)
    flat = np.quantile(loss.y - rest, loss.tau, weights=weight, method="inverted_cdf")
    fitted, best_flat = (np.mean(loss.value(curve + rest) @ weight) for curve in (link, flat))
    return float(posterior.log_likelihood(fitted) - posterior.log_likelihood(best_flat))


def _mean_over_draws(table: np.ndarray, draws: Draws, of: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
    thin = -(-draws.count // np.clip(MEAN_CELLS // len(table), FEWEST_MEAN_DRAWS, CURVE_DRAWS))
    chunks = (table[first : first + CURVE_ROWS] for first in range(0, len(table), CURVE_ROWS))
    return np.concatenate([of(rows, thin).mean(axis=0) for rows in chunks])


def _derived_sigma(task: Task, model: Model, fitted: np.ndarray) -> InverseGamma:
    """The law of the asymmetric Laplace scale, given the residuals of the mean curve on the response's own scale."""
    fitted = fitted if task.extras.limits is None else np.clip(fitted, *task.limits)
    residual = task.y - fitted
    if scaling := task.scaling:
        residual = (scaling.restore_y(task.y) - scaling.restore_y(fitted)) / scaling.y_sd
    loss = len(fitted) * np.average(check_loss(residual, task.tau), weights=task.weights)
    return InverseGamma(model.a_sigma, model.b_sigma).updated(len(fitted), loss)


def _identified_range(task: Task, fitted: np.ndarray) -> dict[str, Any]:
    """The quantiles that censored data bear out: as far as those of the rows whose own lie within their limits."""
    below, above = at_limits(fitted, task.limits)
    within = fitted[~below & ~above]
    lowest = min(within.min(initial=FAR), task.limits[0][below].max()) if below.any() and len(within) else -FAR
    highest = max(within.max(initial=-FAR), task.limits[1][above].min()) if above.any() and len(within) else FAR
    ends = max(lowest, task.limits[0].min()), min(highest, task.limits[1].max())
    return {"share_beyond": float(np.mean(below | above)), "identified_range": ends if len(within) else (FAR, FAR)}


def _describe(posterior: Posterior, draws: Draws) -> dict[str, Any]:
    """What holds at every tau that the posterior serves."""
    info, gain = draws.info, _gain_over_flat(posterior, draws)
    found, agreement = modes.describe(draws.values["beta"], draws.stats["mode"], posterior.index.gram)
    known = posterior.x.shape[1] == 1 or (gain > LEAST_GAIN and agreement > LEAST_AGREEMENT)
    converged = info["converged"] and info["basis_suffices"] and info["modes_mixed"]
    if len(posterior.indices) > 1:
        info = info | {"identifies": identified.what(posterior, draws.values)}
        known = info["identifies"] == "indices"
        converged = info["converged"] and info["basis_suffices"] and (info["modes_mixed"] or not known)
    return info | {"modes": found, "gain": gain, "identified": bool(known), "converged": bool(converged)}


def finish(
    tasks: Sequence[Task], model: Model, output: Output, pilot: Approximation, level: Shift, rng: np.random.Generator
) -> list[Draws]:
    """Turn a sampler's output into Draws for each task that it serves."""
    output = corrected(tasks[0], output, pilot.posterior.index.basis, level.borrowed)
    (posterior, values, stats, info, own_notes), family = output, tasks[0].family.taus
    table, shape, shared = posterior.table, values["sigma"].shape, isinstance(posterior.loss, CompositeLoss)

    def draws_of(values: Named, level: np.ndarray | float = 0.0) -> Draws:
        return Draws(replace(posterior, table=None), values | {"level": np.zeros(shape) + level}, stats, info)

    def places_of(draws: Draws) -> np.ndarray:
        return _mean_over_draws(table, draws, draws.places)

    if model.monotone:
        values = monotone.turned(
            values, stats["mode"], monotone.masses(places_of(draws_of(values)), posterior.loss.weight)
        )
    common, base = _describe(posterior, draws_of(values)), draws_of(values, level.mean)
    curve, places = (
        _mean_over_draws(table, base, base.quantile),
        places_of(base) if shared or model.monotone else np.empty(0),
    )
    if shared:
        offsets = draw_offsets(pilot, tasks[0].groups, curve - level.mean, places, family, base.count, rng)
    found, stride = [], -(-len(tasks) // MOST_CHECKED)
    for number, task in enumerate(tasks):
        own, fitted, info = dict(values), curve, common | {"tau": float(task.tau)}
        if shared:
            own["offset"] = offsets[family.index(task.tau)].reshape(*shape, -1)
            fitted = curve + spline(own["offset"].mean(axis=(0, 1)), places)
        if model.monotone:
            own["monotone"], info["monotone_shift"] = monotone.project(
                own, monotone.masses(places, posterior.loss.weight)
            )
            fitted = _mean_over_draws(table, base, draws_of(own, level.mean).quantile)
        if number % stride == stride // 2:
            info["checks"] = checks.check(task, task.x @ info["modes"][0]["direction"], fitted)
        info["answer"] = checks.of_answer(task, fitted)
        info["converged"] &= info["answer"]["passes"]
        if task.extras.limits is not None:
            info |= _identified_range(task, fitted)
        if posterior.sigma_prior is None or (task.scaling and task.scaling.transform):
            law = _derived_sigma(task, model, fitted)
            own["sigma"] = law.scale / rng.gamma(law.shape, size=shape)
        found.append(draws_of(own, rng.normal(level.mean, level.sd, shape)))
        info["notes"] = notes.collect(task, model, found[-1], own_notes)
    return found
