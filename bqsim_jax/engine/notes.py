"""Plain warnings about one posterior, each with what to do."""

from collections.abc import Iterator

import numpy as np

from bqsim_jax.engine.draws import Draws
from bqsim_jax.engine.schedule import LARGEST_RHAT, SMALLEST_ESS
from bqsim_jax.engine.task import Task
from bqsim_jax.model.spec import Model

FEWEST_BEYOND = 10  # points expected beyond the quantile
TIED_SHARE = 0.5
# Rows this much closer than the link's correlation length count as neighbours; with too few, the link is noise.
RUNAWAY_SPREAD = 5.0
RUNAWAY_SHARE = 0.1


def _about_data(task: Task) -> Iterator[tuple[str, str]]:
    n = len(task.y)
    beyond = n * min(task.tau, 1 - task.tau)
    if beyond < FEWEST_BEYOND - 1e-9:
        yield (
            "thin_tail",
            f"Only about {beyond:.2g} of the {n} points lie beyond this quantile, so the tail is too thin to pin the "
            "curve down. Use a tau nearer 0.5, or more rows.",
        )
    counts = np.unique(task.y, return_counts=True)[1]
    if counts.max() >= TIED_SHARE * n or np.sum(counts**2.0) >= TIED_SHARE**2 * n * n:
        yield (
            "ties",
            f"The response is mostly tied: {counts.max()} of {n} rows share one value. Its quantiles "
            "move in steps, and the intervals may mislead. Jitter the response, or use a model for discrete data.",
        )


def _about_sampling(draws: Draws) -> Iterator[tuple[str, str]]:
    info = draws.info
    if info["rhat"] > LARGEST_RHAT or info["ess"] < SMALLEST_ESS:
        yield (
            "not_converged",
            f"The chains have not converged: R-hat is {info['rhat']:.3f} (at most {LARGEST_RHAT} is wanted) and the "
            f"smallest ESS is {info['ess']:.0f} (at least {SMALLEST_ESS}). Do not rely on this answer. Ask for more "
            "draws and warmup, and look at the traces.",
        )
    if not info["basis_suffices"]:
        yield (
            "basis",
            f"The link is too rough for the largest basis ({info['basis']} terms; the kernel's error may reach "
            f"{draws.stats['kernel_error'].mean():.1g}), so the fit does not count as converged. Use "
            'model="calibrated", transform predictors with far outliers, or, on small data, use sampler="collapsed".',
        )
    if info["clamped"]:
        yield (
            "far_rows",
            "A few rows (about 1% at most) lie so far out along the index that the link is held constant beyond the "
            "rest. Transform heavy-tailed predictors, with a log for example, to fit those rows too.",
        )


def _about_posterior(model: Model, draws: Draws) -> Iterator[tuple[str, str]]:
    info = draws.info
    rough = np.mean(draws.values["spread"] > RUNAWAY_SPREAD) > RUNAWAY_SHARE
    if not model.calibrated and (rough or not info["basis_suffices"]):
        yield (
            "runaway",
            "The norm of beta has run away: the link is turning into noise through the points, and is no estimate of "
            'the quantile. Use model="calibrated", whose prior prevents this.',
        )
    if not info["identified"]:
        yield (
            "no_direction",
            "The data do not identify a direction: the index is little better than a random one. Do not interpret it. "
            "Use more rows, or fewer or other predictors.",
        )
    elif len(info["modes"]) > 1:
        shares = ", ".join(f"{mode['weight']:.0%}" for mode in info["modes"])
        trust = (
            ""
            if info["modes_mixed"]
            else " The chains seldom move between them, so these shares are not to be trusted."
        )
        yield (
            "modes",
            f"The posterior has {len(info['modes'])} modes: competing directions with {shares} of the draws.{trust} "
            "Look at fit.modes() and report each, not one index.",
        )


def collect(task: Task, model: Model, draws: Draws) -> list[dict[str, str]]:
    """Every note that applies, as a code and a message."""
    found = [*_about_sampling(draws), *_about_posterior(model, draws), *_about_data(task)]
    return [{"code": code, "message": message} for code, message in found]
