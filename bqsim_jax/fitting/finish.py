"""The last steps of a fit: the verdict on its curve; and for the paper's samplers, their modes and notes."""

from dataclasses import replace
from typing import Any

import numpy as np

from bqsim_jax.fitting import checks, notes
from bqsim_jax.fitting.answer import LEAST_AGREEMENT, LEAST_GAIN, derived_sigma, gain_over_flat, judge_answer
from bqsim_jax.fitting.identification import identified_range
from bqsim_jax.fitting.series_draws import SeriesDraws
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers import modes
from bqsim_jax.samplers.settings import Output

# The fitted curve is read at this many draws and rows at most.
CURVE_DRAWS, CURVE_ROWS = 64, 4000
# The mean curve is read at every row, and at no more draws than make this many values ...
MEAN_CELLS = 100_000
# ... or at this many. Its Monte Carlo error is then far below sigma's posterior sd.
FEWEST_MEAN_DRAWS = 8


def _in_own_units(task: Task, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response, and the curve as far as censoring lets it be seen."""
    fitted = fitted if task.extras.limits is None else np.clip(fitted, *task.limits)
    return (
        (task.y, fitted) if task.scaling is None else (task.scaling.restore_y(task.y), task.scaling.restore_y(fitted))
    )


def judged(task: Task, fitted: np.ndarray, info: dict[str, Any], checks_residuals: bool = True) -> dict[str, Any]:
    """`info`, with what the mean curve at the task's rows says."""
    answer = judge_answer(*_in_own_units(task, fitted), task.row_weights, task.tau)
    converged = bool(info["converged"] and answer.passes)
    info = info | {"tau": float(task.tau), "converged": converged}
    info["answer"] = {name: part.item() for name, part in answer._asdict().items()}
    if checks_residuals:
        info["checks"] = checks.check(
            task, task.x @ info["modes"][0]["direction"] if info["modes"] else fitted.round(9), fitted
        )
    if (observed := task.observed or task).extras.limits is not None:
        info |= identified_range(observed, fitted)
    if task.imputation:
        info |= {"imputation": task.imputation, "converged": converged and task.imputation["converged"]}
    return info


def derived_sigma_draws(
    task: Task, model: Model, fitted: np.ndarray, shape: Any, rng: np.random.Generator
) -> np.ndarray:
    """The asymmetric Laplace scale that fits the mean curve's residuals, in the response's own units over its sd."""
    y, fitted = _in_own_units(task, fitted)
    law = derived_sigma(model, (y - fitted) / (task.scaling.y_sd if task.scaling else 1), task.row_weights, task.tau)
    return law.scale / rng.gamma(law.shape, size=shape)


def _gain_over_flat(posterior: Posterior, draws: SeriesDraws) -> float:
    some = posterior.some(CURVE_ROWS)
    links, *others = draws.parts(some.table, -(-draws.count // CURVE_DRAWS))
    return float(gain_over_flat(posterior, some, links, sum(part.mean(axis=0) for part in others)))


def _mean_curve(table: np.ndarray, draws: SeriesDraws) -> np.ndarray:
    thin = -(-draws.count // np.clip(MEAN_CELLS // len(table), FEWEST_MEAN_DRAWS, CURVE_DRAWS))
    chunks = (table[first : first + CURVE_ROWS] for first in range(0, len(table), CURVE_ROWS))
    return np.concatenate([draws.quantile(rows, thin).mean(axis=0) for rows in chunks])


def _described(posterior: Posterior, draws: SeriesDraws) -> dict[str, Any]:
    info, gain = draws.info, _gain_over_flat(posterior, draws)
    described, agreement = modes.describe(draws.values["beta"], draws.stats["mode"], posterior.index.gram)
    is_identified = posterior.x.shape[1] == 1 or (gain > LEAST_GAIN and agreement > LEAST_AGREEMENT)
    converged = info["converged"] and info["basis_suffices"] and info["modes_mixed"]
    return info | {"modes": described, "gain": gain, "identified": bool(is_identified), "converged": bool(converged)}


def finish(task: Task, model: Model, output: Output, rng: np.random.Generator) -> SeriesDraws:
    """Turn the output of one of the paper's model's samplers into draws."""
    posterior, values = output.posterior, output.values | {"level": np.zeros(output.values["sigma"].shape)}
    draws = SeriesDraws(values, output.stats, output.info, replace(posterior, table=None))
    fitted = _mean_curve(posterior.table, draws)
    info = judged(task, fitted, _described(posterior, draws))
    if task.scaling and task.scaling.transform:
        values = values | {"sigma": derived_sigma_draws(task, model, fitted, draws.shape, rng)}
    info["notes"] = notes.collect(task, model, info, [*output.notes, *notes.about_series(draws)])
    return replace(draws, values=values, info=info)
