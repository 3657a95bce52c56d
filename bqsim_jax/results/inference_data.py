"""The hand-over to ArviZ. The only module that knows how ArviZ 0.23 and 1.x differ."""

from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from bqsim_jax.results import xarrays
from bqsim_jax.results.distribution import FEWEST_TAUS
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record

# Unless asked for, the pointwise log likelihood is built only up to this many values: 200 MB.
UNASKED_CELLS = 25_000_000


def _warn_of_scale(record: Record) -> None:
    if not record.design.encoder.has_plain_outcome:
        warn(
            f"The log likelihood is a density of {record.design.encoder.outcome.names[0]}, so az.compare can set it "
            "only against fits with the same left side. To compare scales, keep the column itself on the left and use "
            'Model(transform="log"), or "sqrt" or "logit".'
        )


def _warn_of_divergences(record: Record) -> None:
    diverged = [
        tau for tau, draws in zip(record.taus, record.draws, strict=True) if np.any(draws.stats.get("diverging"))
    ]
    if diverged:
        warn(
            "Some draws diverged. az.plot_pair can mark them only where tau is not a dimension, so give it "
            f"fit.to_arviz().sel(tau={diverged[0]})."
        )


def _for_each_tau(log_likelihood: xr.Dataset) -> xr.Dataset:
    """ArviZ would take the taus for more rows. Given several variables, it asks which one is meant."""
    taus = log_likelihood["tau"].to_numpy()
    apart = {f"y_{tau:g}": log_likelihood["y"].isel(tau=k, drop=True) for k, tau in enumerate(taus)}
    return log_likelihood.assign(apart) if len(taus) > 1 else log_likelihood


def to_arviz(whole: Record, tau: float | None, log_likelihood: bool | None, posterior_predictive: bool | None) -> Any:
    record = whole.at(tau)
    _warn_of_divergences(record)
    groups = xarrays.groups(record)
    cells = len(record.design.y) * sum(draws.count for draws in record.draws)
    if log_likelihood is None and cells > UNASKED_CELLS:
        warn(
            f"The pointwise log likelihood would take {8 * cells / 1e9:.1f} GB, so it is left out. Pass "
            "log_likelihood=True to build it, tau= to build less of it, or log_likelihood=False to do without."
        )
    elif log_likelihood or log_likelihood is None:
        _warn_of_scale(record)
        groups["log_likelihood"] = _for_each_tau(xarrays.log_likelihood(record))
    unasked = log_likelihood is not False and len(whole.taus) >= FEWEST_TAUS and cells <= UNASKED_CELLS
    if unasked if posterior_predictive is None else posterior_predictive:
        groups["posterior_predictive"] = xarrays.posterior_predictive(whole)
    return from_groups(groups)


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """The container that this version of ArviZ expects."""
    tree = xr.DataTree.from_dict(groups)
    return az.from_datatree(tree) if az.__version__.startswith("0.") else tree
