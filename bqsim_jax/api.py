"""The two ways to get a fit: from data, and from a file."""

from collections.abc import Sequence
from dataclasses import fields
from os import PathLike
from typing import Any

from bqsim_jax.data.checks import check_taus, require_count
from bqsim_jax.data.prepare import prepare
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.run import sample
from bqsim_jax.model.spec import Model, describe
from bqsim_jax.results.fit import Fit
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record, completed, scaled
from bqsim_jax.samplers.settings import Settings, model_for


def fit(
    X: Any,
    y: Any,
    tau: float | Sequence[float] = 0.5,
    *,
    linear: Any = None,
    smooth: Any = None,
    random: str | None = None,
    weights: Any = None,
    groups: Any = None,
    censored: Any = None,
    event: Any = None,
    missing: str = "raise",
    model: Model | str | None = None,
    sampler: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
    dtype: str = "float64",
) -> Fit:
    """Fit the tau-quantile of y as eta(x'beta) + z'theta, with an unknown link eta.

    Args:
        X: Predictors, as an array or a pandas or Polars frame; or a formula such as "y ~ a + log(b)".
        y: The response; or, after a formula, the frame.
        tau: One or several quantile levels between 0 and 1. They are rounded to 12 digits.
        linear: Terms z beside the index: a formula's right side, a list of column names, or an array or frame.
        smooth: Names or positions of columns that leave the index for a curve of their own, as s(x) in a formula;
            or terms such as "s(age, by=sex)" and "s(hour, period=24)".
        random: Random effects, such as "(1 + days | subject)". A formula may hold them too.
        weights: A column name or a vector. A row's check loss is multiplied by its weight, after the weights are
            rescaled to mean 1. Rows of weight 0 are left out.
        groups: A column name or a vector that marks clusters of dependent rows, which widens the intervals to suit.
            The paper's model has none.
        censored: Known limits (lower, upper), each a number, a column name, a vector or None. A response at or past
            its limit is known only to be there. Results are quantiles of the uncensored response.
        event: For survival times, a column name or a vector: 1 or True where the event came, and 0 or False where the
            time is censored; or R's 2 and 1. In a formula, write Surv(time, event).
        missing: "raise"; "drop" to leave out rows with gaps; or "impute" to fill the predictors' gaps, in the fit and
            in predictions. Both say what they did.
        model: "calibrated"; "flexible", which also chooses smooth terms and indices; "paper"; or a `Model`. None is
            "calibrated", or "paper" under one of the paper's samplers.
        sampler: Under the default model, "auto" and "variational" both give independent draws from its Gaussian, and
            "nuts" runs BlackJAX's chains. Under the paper's: "auto"; "variational", an approximation that compiles
            nothing; or the paper's own dense "collapsed" or "uncollapsed".
        chains: Number of chains at each tau.
        warmup: Warm-up sweeps in each chain. None chooses.
        draws: Draws kept in each chain. None keeps 2,000 in all; the paper's model then runs until its chains
            converge, within a budget.
        seed: The same seed gives the same draws at a tau, whatever other taus are fitted, unless they share an index.
        progress: Show a progress bar.
        dtype: "float64" or "float32", for the arithmetic of the paper's model's sampler="auto".

    Raises:
        InputError: Before anything is compiled, if the data or an argument cannot be used.

    Warns:
        FitWarning: For each entry of the fit's `warnings`.
    """
    taus = check_taus(tau)
    settings = Settings(model_for(model, sampler), sampler, chains, warmup, draws, dtype)
    require_count("seed", seed, 0)
    if groups is not None and not settings.model.calibrated:
        raise InputError('The paper\'s model has no clusters. Use model="calibrated", or leave groups out.')
    terms = {"linear": linear, "smooth": smooth, "random": random}
    rows = {"weights": weights, "groups": groups, "censored": censored, "event": event, "missing": missing}
    design = scaled(prepare(X, y, **terms, **rows, transform=settings.model.fixed_transform), settings.model)
    design, tasks, group_draws = completed(design, taus, (int(seed),), settings)
    draws_of_taus = tuple(sample(tasks, settings, progress=progress))
    plain = {field.name: getattr(settings, field.name) for field in fields(settings)}
    options = {"settings": plain | {"model": describe(settings.model)}, "seed": int(seed)}
    result = Fit(Record(design, draws_of_taus, options, settings, group_draws=group_draws))
    for message in result.warnings:
        warn(message)
    return result


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`. Nothing in the file is run as code.

    Raises:
        InputError: If the file is missing, damaged, not a saved fit, or of a newer format.
    """
    from bqsim_jax.results.storage import read

    return Fit(read(path))
