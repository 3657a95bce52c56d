"""Plain warnings about one posterior, each with what to do."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bqsim_jax.data.checks import counted
from bqsim_jax.data.ties import Limits, at_limits
from bqsim_jax.fitting.series_draws import SeriesDraws
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.spec import Model
from bqsim_jax.samplers.convergence import SMALLEST_ESS

FEWEST_EFFECTIVE = 30
FEWEST_BEYOND = 10  # points expected beyond the quantile
TIED_SHARE = 0.5
# Rows this much closer than the link's correlation length count as neighbours; with too few, the link is noise.
RUNAWAY_NORM = 5.0
RUNAWAY_SHARE = 0.1
# The data contradict a monotone link when the constraint moves the curve by this many posterior sds.
MONOTONE_SHIFT = 1.5
# A censored fit warns when the quantile lies past the limit in this share of the rows.
BEYOND_SHARE = 0.02


def _effective_rows(weights: np.ndarray) -> float:
    """Kish's count of equally weighted rows."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _few_rows(weights: np.ndarray) -> bool:
    return _effective_rows(weights) < min(FEWEST_EFFECTIVE, len(weights) / 2)


def about_data(y: np.ndarray, weights: np.ndarray, tau: float, limits: Limits) -> Iterator[tuple[str, str]]:
    """Those that need no fit."""
    n, effective = len(y), _effective_rows(weights)
    beyond = round(effective) * min(tau, 1 - tau)
    if _few_rows(weights):
        yield (
            "weights",
            f"The weights leave about {counted(round(effective), 'effective row')} of the {n:,}: the heaviest row has "
            f"{weights.max() / weights.sum():.0%} of the weight. Do not rely on this fit. Check the "
            "weights, cap the largest, or leave them out.",
        )
    elif beyond < FEWEST_BEYOND - 1e-9:
        yield (
            "thin_tail",
            f"Only about {beyond:.2g} of the {n} points lie beyond this quantile, so the tail is too thin to pin the "
            "curve down. Use a tau nearer 0.5, or more rows.",
        )
    values, counts = np.unique(y, return_counts=True)
    if len(values) > 2:
        counts = counts[~np.isin(values, y[at_limits(y, limits).any(axis=0)])]
    if len(counts) and np.linalg.norm(counts) >= TIED_SHARE * max(int(counts.sum()), n / 4):
        yield (
            "ties",
            f"The response is mostly tied: {counts.max()} of {n} rows share one value. Its quantiles move in steps, "
            "which a smooth curve runs through. Round the predictions to the nearest value, or use a model for "
            "discrete data.",
        )


def _about_residuals(info: dict[str, Any], model: Model) -> Iterator[tuple[str, str]]:
    results, tau = info["checks"], info["tau"]
    if not results["shares_pass"] and (info["identified"] or "identifies" in info):  # else the fit has a graver warning
        fault = "The sum of terms" if "identifies" in info or not info["modes"] else "One index"
        cure = 'Use model="flexible", which adds indices and smooth terms.'
        if not info["modes"]:
            cure = "Give a linear term a curve, as in s(x), or let terms act together, as in a:b or s(x, by=g)."
        elif model.indices == "auto" and model.find_smooths:
            cure = "Put products of the predictors that act together into the formula, as in a:b."
        yield (
            "lack_of_fit",
            f"{fault} does not fit: in a stretch of {results['along']}, {results['worst_share']:.0%} of the rows lie "
            f"under the curve where {100 * tau:g}% should. The curve is biased there and its band too narrow. {cure}",
        )
    if not results["neighbours_pass"]:
        cure = "Pass" if model.calibrated else 'Use model="calibrated", and pass'
        yield (
            "neighbours",
            "Neighbouring rows are alike: their residuals have a correlation of "
            f"{results['neighbour_correlation']:.2f}. "
            f"The fit takes rows to be independent, so its intervals are too narrow. {cure} groups= with the rows' "
            "clusters or, for a series, with blocks of about 25 rows: groups=np.arange(n) // 25.",
        )


def about_series(draws: SeriesDraws) -> Iterator[tuple[str, str]]:
    """Of the paper's model's link."""
    if not draws.info["basis_suffices"]:
        yield (
            "basis",
            f"The link is too rough for the largest basis ({draws.values['link'].shape[-1]} terms; the kernel's error "
            f"may reach {draws.stats['kernel_error'].mean():.1g}), so the fit does not count as converged. "
            'Use model="calibrated", or, on small data, sampler="collapsed". '
            "Transform predictors with far outliers, and put a column that makes a step into linear=.",
        )
    if draws.posterior.index.clamped:
        yield (
            "far_rows",
            "A few rows (about 1% at most) lie so far out along the index that the link is held constant beyond the "
            "rest. Transform heavy-tailed predictors, with a log for example, to fit those rows too.",
        )
    if np.mean(draws.values["norm"] > RUNAWAY_NORM) > RUNAWAY_SHARE or not draws.info["basis_suffices"]:
        yield (
            "runaway",
            "The norm of beta has run away: the link is turning into noise through the points, and is no estimate of "
            'the quantile. Use model="calibrated", whose prior prevents this.',
        )


def _about_posterior(info: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if info.get("monotone_shift", 0) > MONOTONE_SHIFT:
        yield (
            "not_monotone",
            f"The data contradict a monotone link: the constraint moves the curve by {info['monotone_shift']:.1f} "
            "posterior sds. The curve is biased where it is flat. Leave monotone=True out, and look at the link.",
        )
    if info.get("identifies", "indices") != "indices":
        span = info["identifies"] == "span"
        yield (
            "span" if span else "no_span",
            f"The data identify {'only the span of the indices' if span else 'neither the indices nor their span'}"
            ": other directions, with other links, give the same quantiles. Predictions and effects hold. "
            "Do not interpret an index on its own, or use fewer indices.",
        )
    elif not info["identified"]:
        yield (
            "no_direction",
            "The data do not identify a direction: the index is little better than a random one. Do not interpret it. "
            "Use more rows, or fewer or other predictors.",
        )
    elif len(info["modes"]) > 1:
        shares = ", ".join(f"{mode['weight']:.0%}" for mode in info["modes"])
        trust = "" if info["modes_mixed"] else " These shares could not be measured well."
        yield (
            "modes",
            f"The posterior has {len(info['modes'])} modes: competing directions with {shares} of the draws.{trust} "
            "Look at fit.modes() and report each, not one index.",
        )


def _about_hidden_parts(task: Task, info: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if info.get("share_beyond", 0) > BEYOND_SHARE:
        limit, tail = ("the follow-up", "normal") if task.extras.is_survival else ("the limit", "logistic")
        better = "a lower tau" if task.extras.is_survival else "a tau further from the limit"
        yield (
            "censored",
            f"In {info['share_beyond']:.0%} of the rows this quantile lies past {limit}, where the data cannot "
            f"identify it. They say only that it is past {limit}; the number given there assumes a {tail} tail. "
            f"The column 'identified' of predict_interval marks such rows. Use {better}.",
        )
    if not (run := task.imputation).get("converged", True):
        yield (
            "imputation",
            f"The chain behind the random effects, censored times or missing cells has not converged in "
            f"{run['sweeps']:,} sweeps (R-hat {run['rhat']:.3f}, ESS {run['ess']:.0f}). Do not rely on this answer. "
            "Leave draws out, or ask for more; and drop random effects that few groups inform.",
        )


def few_draws(count: int) -> tuple[str, str]:
    """Of the default model's independent draws."""
    return (
        "not_converged",
        f"The fit does not count as converged: its ESS is that of {counted(count, 'draw')}, and the ends of an "
        f"interval need at least {SMALLEST_ESS}. Leave draws out, or ask for more.",
    )


def unsettled(unrest: float) -> tuple[str, str]:
    """Of the default model's steps."""
    return (
        "not_converged",
        f"The fit has not converged: its last step still moved the curve by {unrest:.2g} posterior sds. Do not rely on "
        "this answer. Use a tau nearer 0.5, fewer indices or predictors, or the log of a predictor with far outliers.",
    )


def _about_answer(answer: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not answer["passes"]:
        yield (
            "wrong_answer",
            f"The fitted curve cannot be right: its check loss is {answer['loss']:.2g} times a constant's, and it "
            f"leaves the responses by {answer['overshoot']:.2g} times their range. So the fit does not count as "
            "converged. If no other warning names a cause, use a tau nearer 0.5, or take the log of a skewed response "
            "or predictor.",
        )


def collect(task: Task, model: Model, info: dict[str, Any], of_run: Iterable[tuple[str, str]]) -> list[dict[str, str]]:
    """Every note that applies, as a code and a message. The run's own come first."""
    notes = [*of_run, *_about_answer(info["answer"]), *task.notes]
    notes += about_data(task.y, task.row_weights, task.tau, task.limits)
    notes += _about_hidden_parts(task, info)
    if not _few_rows(task.row_weights):  # which would be the cause of all else
        notes += [*_about_posterior(info), *(_about_residuals(info, model) if "checks" in info else ())]
    return [{"code": code, "message": message} for code, message in notes]
