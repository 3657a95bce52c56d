"""The last steps of any job: signs, modes, the level of a calibrated curve, and the notes."""

from typing import Any

import numpy as np

from bqsim_jax.engine import diagnostics, notes
from bqsim_jax.engine.draws import Draws
from bqsim_jax.engine.schedule import Verdict
from bqsim_jax.engine.task import Task
from bqsim_jax.model.likelihood import check_loss
from bqsim_jax.model.spec import link_mean_variances
from bqsim_jax.tuning import modes
from bqsim_jax.tuning.calibration import Prepared

# The fitted curve is read at this many draws and rows at most.
CURVE_DRAWS, CURVE_ROWS = 64, 4000
# The mean curve behind a calibrated sigma is read at every row, and at as many draws as make this many values ...
MEAN_CELLS = 100_000
# ... or at this many. Its Monte Carlo error is then far below sigma's posterior sd.
FEWEST_MEAN_DRAWS = 8
# The data fix a direction only if the link raises the mean log likelihood this far above a flat curve's best ...
LEAST_GAIN = 3.0
# ... and the index shares this much of its variance with that of its mode.
LEAST_AGREEMENT = 0.5
# Modes are sought among this many draws at most.
CLUSTERED_DRAWS = 5000
# Modes have trustworthy weights once membership of the heaviest has this many effective draws.
MODE_ESS = 100
LARGEST_REPORTED_RHAT = 99.0  # files hold no infinity


def _sign_draws(values: dict[str, np.ndarray], sign: np.ndarray) -> dict[str, np.ndarray]:
    link = values["link"].copy()
    link[sign < 0, 1::2] *= -1
    return values | {
        "beta": values["beta"] * sign[..., None],
        "link": link,
        "link_centre": values["link_centre"] * sign,
    }


def align(
    values: dict[str, np.ndarray], gram: np.ndarray, labels: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Give each draw a mode, heaviest first, and turn it towards its mode's axis. Returns the values and the modes.

    The heaviest mode's axis has its largest component positive, and the others' axes lean towards it.
    """
    beta = values["beta"].reshape(-1, len(gram))
    index, white = beta / np.linalg.norm(beta, axis=1, keepdims=True), modes.whiten(beta, gram)
    some = slice(None, None, -(-len(beta) // CLUSTERED_DRAWS))
    centres = [modes.principal_axis(white[some][rows]) for rows in modes.clusters(white[some], labels.ravel()[some])]
    mode = np.argmax(np.abs(white @ np.transpose(centres)), axis=1)
    mode = np.argsort(np.argsort(-np.bincount(mode), kind="stable"))[mode]
    axes = np.array([modes.principal_axis(index[mode == k]) for k in range(mode.max() + 1)])
    axes[0] *= np.sign(axes[0, np.argmax(np.abs(axes[0]))])
    axes *= modes.signs(axes, axes[0])[:, None]
    sign = np.where(np.sum(index * axes[mode], axis=1) < 0, -1.0, 1.0)
    return _sign_draws(values, sign.reshape(labels.shape)), mode.reshape(labels.shape)


def _describe_modes(beta: np.ndarray, mode: np.ndarray, gram: np.ndarray) -> dict[str, Any]:
    index, white = beta / np.linalg.norm(beta, axis=-1, keepdims=True), modes.whiten(beta, gram)
    found, agreement = [], 0.0
    for k in range(mode.max() + 1):
        mean, share = index[mode == k].mean(axis=0), float(np.mean(mode == k))
        found.append({"weight": share, "direction": (mean / np.linalg.norm(mean)).tolist()})
        agreement += share * np.mean((white[mode == k] @ modes.principal_axis(white[mode == k])) ** 2)
    mixed = len(found) == 1 or diagnostics.ess(1.0 * (mode == 0)[..., None])[0] >= MODE_ESS
    return {"modes": found, "modes_mixed": bool(mixed), "agreement": float(agreement)}


def _gain_over_flat(prepared: Prepared, draws: Draws) -> float:
    """The mean log likelihood of the draws, less that of the best flat link."""
    problem, thin = prepared.problem, -(-draws.values["gamma"].size // CURVE_DRAWS)
    rows = slice(None, None, -(-len(problem.y) // CURVE_ROWS))
    weight = problem.weight[rows] * problem.weight.sum() / problem.weight[rows].sum()
    partial = problem.y[rows] - problem.z[rows] @ draws.values["theta"].mean(axis=(0, 1))
    fitted = np.mean(check_loss(partial - draws.quantile(problem.x[rows], thin=thin), problem.tau) @ weight)
    level = np.quantile(partial, problem.tau, weights=weight, method="inverted_cdf")
    flat = check_loss(partial - level, problem.tau) @ weight
    if problem.free_scale:
        return float(len(problem.y) * np.log(problem.scale(flat) / problem.scale(fitted)))
    return float((flat - fitted) / problem.scale(fitted))


def finish(
    task: Task,
    prepared: Prepared,
    values: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    verdict: Verdict,
    facts: dict[str, Any],
    rng: np.random.Generator,
) -> Draws:
    """Turn aligned values into Draws.

    `stats` holds `mode` and `kernel_error`. `facts` holds `sweeps`, `warmup`, `clamped` and `basis_suffices`.
    """
    problem = prepared.problem
    info = facts | _describe_modes(values["beta"], stats["mode"], problem.gram)
    info |= {
        "tau": float(task.tau),
        "converged": bool(verdict.converged and facts["basis_suffices"] and info["modes_mixed"]),
        "rhat": min(verdict.rhat, LARGEST_REPORTED_RHAT),
        "ess": verdict.ess,
        "index_ess": verdict.index_ess,
        "basis": values["link"].shape[-1],
        "mean_variances": list(link_mean_variances(problem.model)),
        "prior_mean": 0.0,
    }
    draws = Draws(values, stats, info)
    agreement, info["gain"] = info.pop("agreement"), _gain_over_flat(prepared, draws)
    info["identified"] = bool(len(problem.gram) == 1 or (info["gain"] > LEAST_GAIN and agreement > LEAST_AGREEMENT))
    if problem.model.calibrated:
        _restore_level(task, prepared, draws, rng)
    info["notes"] = notes.collect(task, problem.model, draws)
    return draws


def _summed_loss(task: Task, z: np.ndarray, draws: Draws) -> float:
    """The weighted check loss of the posterior mean curve."""
    n = len(task.y)
    thin = -(-draws.values["gamma"].size // max(MEAN_CELLS // n, FEWEST_MEAN_DRAWS))
    chunks = (slice(first, first + CURVE_ROWS) for first in range(0, n, CURVE_ROWS))
    fitted = np.concatenate([draws.quantile(task.x[rows], z[rows], thin=thin).mean(axis=0) for rows in chunks])
    return n * float(np.average(check_loss(task.y - fitted, task.tau), weights=task.weights))


def _restore_level(task: Task, prepared: Prepared, draws: Draws, rng: np.random.Generator) -> None:
    """Move a calibrated curve to the response's own level, and draw the ALD scale that fits its residuals."""
    model, level = prepared.problem.model, draws.values["link"][..., 0]
    level += prepared.offset
    draws.info["prior_mean"] = prepared.offset
    loss = _summed_loss(task, prepared.problem.z, draws)
    level += prepared.level_sd * rng.standard_normal(level.shape)
    draws.values["sigma"] = (model.b_sigma + loss) / rng.gamma(len(task.y) + model.a_sigma, size=level.shape)
