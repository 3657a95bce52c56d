"""Cross-validation and the bootstrap: the same model under other weights on the rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import require_count
from bqsim_jax.errors import InputError
from bqsim_jax.model.losses import check_loss
from bqsim_jax.results.conformal import FOLDS, HeldOut
from bqsim_jax.results.groups import unknown_sd
from bqsim_jax.results.index import index_estimate, require_index
from bqsim_jax.results.notes import warn
from bqsim_jax.results.predict import uncross
from bqsim_jax.results.record import Record
from bqsim_jax.results.refit import Refit, Resample, refit
from bqsim_jax.results.rows import fitted_rows
from bqsim_jax.samplers.convergence import SMALLEST_ESS
from bqsim_jax.samplers.settings import Settings

# Second words of the seeds, which keep these random streams apart from the fit's own.
FOLD_STREAM, BOOTSTRAP_STREAM = 1, 2


def units(record: Record) -> np.ndarray:
    """What is resampled as a whole: each row's group, or the row itself."""
    groups = record.design.groups
    return np.arange(len(record.design.y)) if groups is None else groups


def assign_folds(record: Record, folds: int, seed: int) -> np.ndarray:
    """Each row's fold. Groups stay whole, and the folds get about equal weight."""
    unit = units(record)
    mass = np.bincount(unit, record.weights)
    if folds > len(mass):
        kind = "rows" if record.design.groups is None else "groups"
        raise InputError(f"folds is {folds}, but the fit has {len(mass)} {kind}. Use fewer folds.")
    order = np.random.default_rng((seed, FOLD_STREAM)).permutation(len(mass))
    order = order[np.argsort(-mass[order], kind="stable")]
    # Heaviest first, each round of `folds` units is dealt at random, but so that no fold gets two of them.
    rounds = np.tile(np.arange(folds), (-(-len(mass) // folds), 1))
    fold = np.empty(len(mass), dtype=int)
    fold[order] = np.random.default_rng((seed, FOLD_STREAM, 1)).permuted(rounds, axis=1).reshape(-1)[: len(mass)]
    return fold[unit]


def out_of_fold(record: Record, fold: np.ndarray, seed: int, progress: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row's quantiles from a refit without its fold, (rows, taus); and which refits converged, (folds, taus)."""
    folds, taus = fold.max() + 1, len(record.taus)
    training = (Resample(1 * (fold != k), (seed, FOLD_STREAM, k), np.flatnonzero(fold == k)) for k in range(folds))
    predicted, converged = np.empty((len(fold), taus)), np.empty((folds, taus), dtype=bool)
    for k, fits in enumerate(refit(record, training, folds, progress)):
        predicted[fold == k] = uncross(np.transpose([fit.predicted for fit in fits]), record.taus)
        converged[k] = [fit.converged for fit in fits]
    return predicted, converged


def held_out(record: Record) -> HeldOut:
    """For a conformal range, which holds whether or not the refits have converged."""
    design, seed = record.scored, record.options["seed"]
    fold = assign_folds(record, min(FOLDS, units(record).max() + 1), seed)
    quantiles, _ = out_of_fold(record, fold, seed, False)
    rows = HeldOut(quantiles, design.y, design.row_weights, group_sds=unknown_sd(record, fitted_rows(record), fold))
    return rows if design.limits is None else rows._replace(limits=tuple(design.limits))


def cross_validate(record: Record, folds: int, seed: int, progress: bool) -> pd.DataFrame:
    require_count("folds", folds, 2)
    require_count("seed", seed, 0)
    design, taus, weights = record.scored, np.array(record.taus), record.scored.row_weights
    fold = assign_folds(record, folds, seed)
    predicted, converged = out_of_fold(record, fold, seed, progress)
    constants = [
        np.quantile(design.y, taus, weights=weights * (fold != k), method="inverted_cdf") for k in range(folds)
    ]
    constant = np.array(constants)[fold]
    warn_of_unconverged(record, converged, "folds")
    seen = design.is_seen(predicted.T).T * weights[:, None] + 1e-300
    predicted, constant = (design.observed(each.T).T for each in (predicted, constant))  # Powell's loss
    residual = design.y[:, None] - predicted
    loss = check_loss(residual, taus)
    mean = np.average(loss, axis=0, weights=weights)
    totals = np.array([np.bincount(units(record), weights * column) for column in (loss - mean).T])
    table = {
        "tau": taus,
        "check_loss": mean,
        "se": np.sqrt(totals.shape[1] * totals.var(axis=1, ddof=1)) / weights.sum(),
        "constant_loss": np.average(check_loss(design.y[:, None] - constant, taus), axis=0, weights=weights),
        "share_below": np.average(residual < 0, axis=0, weights=seen),
        "folds": folds,
        "unconverged": (~converged).sum(axis=0),
    }
    return pd.DataFrame(table)


def resamples(record: Record, replicates: int, seed: int) -> Iterator[Resample]:
    """Rows or whole groups are drawn with replacement, and each counts as often as it was drawn."""
    unit = units(record)
    count = unit.max() + 1
    for replicate in range(replicates):
        key = (seed, BOOTSTRAP_STREAM, replicate)
        drawn = np.random.default_rng(key).integers(count, size=count)
        yield Resample(np.bincount(drawn, minlength=count)[unit], key, np.zeros(1, int))


def _matched(references: list[np.ndarray], again: Refit) -> Iterator[np.ndarray]:
    """For each index of a fit, the closest in a refit that no other has taken: raw and standardised, with its sign."""
    left = list(again.indices)
    for reference in references[: len(left)]:
        closest = left.pop(int(np.argmax([abs(standardised @ reference) for _, standardised in left])))
        yield -closest if closest[1] @ reference < 0 else closest


def bootstrap(record: Record, replicates: int, seed: int, progress: bool) -> pd.DataFrame:
    require_count("replicates", replicates, 1)
    require_count("seed", seed, 0)
    require_index(record, "index weights to bootstrap")
    references = [list(map(index_estimate, draws.components)) for draws in record.draws]
    converged, tables = np.empty((replicates, len(record.taus)), dtype=bool), []
    for replicate, fits in enumerate(refit(record, resamples(record, replicates, seed), replicates, progress)):
        converged[replicate] = [fit.converged for fit in fits]
        for tau, fit, of_fit in zip(record.taus, fits, references, strict=True):
            for number, (raw, standardised) in enumerate(_matched(of_fit, fit)):
                labels = {
                    "replicate": replicate,
                    "tau": tau,
                    "component": number,
                    "predictor": record.design.predictors,
                }
                estimates = {"estimate": raw, "estimate_std": standardised}
                tables.append(pd.DataFrame(labels | estimates | {"converged": fit.converged, "note": fit.doubt}))
    warn_of_unconverged(record, converged, "replicates")
    return pd.concat(tables, ignore_index=True).drop(columns=["component"] * (len(record.components) == 1))


def _cure(settings: Settings) -> str:
    if settings.model.calibrated and settings.sampler != "nuts":
        has_few_draws = settings.draws is not None and settings.chains * settings.draws < SMALLEST_ESS
        return "more draws, or with draws=None" if has_few_draws else "a tau nearer 0.5, or fewer terms"
    if settings.sampler == "variational":
        return 'sampler="auto"'
    return "more draws and warmup" if settings.draws is None else "more draws, or with draws=None"


def warn_of_unconverged(record: Record, converged: np.ndarray, kind: str) -> None:
    cure = _cure(record.settings())
    for tau, failed in zip(record.taus, (~converged).sum(axis=0), strict=True):
        if failed:
            warn(
                f"tau {tau:g}: {failed} of {len(converged)} {kind} did not converge. They are kept, and counted in "
                f"the table. Refits use the fit's settings, so fit with {cure}."
            )
