"""Draws to and from what a file holds of them: named arrays in parts, and plain values."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bqsim_jax.fitting.draws import Draws, index_tag
from bqsim_jax.fitting.ladder_draws import LadderDraws
from bqsim_jax.fitting.series_draws import RetiredDraws, SeriesDraws
from bqsim_jax.model.basis import Basis, Warp
from bqsim_jax.model.constants import LEVEL_SD
from bqsim_jax.model.losses import CheckLoss, SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.retired import CompositeLoss, RetiredIndex, Smooths
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.results import stored_gaussian

PARTS = ("values", "stats", "loss", "smooths", "gaussian")
LOSSES = {"check": CheckLoss, "smoothed_check": SmoothedCheckLoss, "composite": CompositeLoss}
BASIS = ("shift", "half_width", "size", "clamped", "rough", "warp")
SMOOTHS = ("columns", "axes", "loadings", "variances", "degrees", "options")


def flatten(draws: Draws) -> tuple[dict[str, Named], dict[str, Any]]:
    """The arrays, and `info` with what the posterior has beyond its model."""
    if isinstance(draws, LadderDraws):
        arrays, terms = stored_gaussian.flatten(draws.gaussian)
        return {"values": draws.values, "stats": draws.stats, "gaussian": arrays}, draws.info | {"terms": terms}
    assert isinstance(draws, SeriesDraws)
    posterior = draws.posterior
    kind = next((name for name, known in LOSSES.items() if known is type(posterior.loss)), None)
    loss = {field.name: getattr(posterior.loss, field.name) for field in fields(posterior.loss)} if kind else {}
    parts = {"values": draws.values, "stats": draws.stats, "loss": loss}
    own: dict[str, Any] = {"loss": kind, "sigma_sampled": draws.samples_sigma, "basis": _saved(posterior.index.basis)}
    if isinstance(draws, RetiredDraws):
        own["other_bases"] = [_saved(term.basis) for term in draws.further]
        parts["smooths"] = {name: part for name in SMOOTHS if (part := getattr(draws.smooths, name, None)) is not None}
    return parts, draws.info | {"posterior": own}


def _saved(basis: Basis | None) -> dict[str, Any] | None:
    return None if basis is None else {name: getattr(basis, name) for name in BASIS}


def _basis(saved: dict[str, Any]) -> Basis:
    rebuilt: dict[str, Any] = {
        "shift": np.array(saved["shift"], float),
        "warp": saved.get("warp") and Warp(*saved["warp"]),
    }
    return Basis(**saved | rebuilt)


def restore(build: Callable[[], Posterior], arrays: dict[str, Named], info: dict[str, Any]) -> Draws:
    """The inverse of `flatten`, given what makes the posterior of the model alone."""
    if "terms" in info:
        gaussian = stored_gaussian.restore(arrays["gaussian"], info.pop("terms"))
        return LadderDraws(arrays["values"], arrays["stats"], info, gaussian)
    own, of_model = info.pop("posterior"), build()
    loss = own["loss"] and LOSSES[own["loss"]](**arrays["loss"])
    posterior = replace(of_model.with_index(basis=own["basis"] and _basis(own["basis"])), table=None, loss=loss)
    draws = SeriesDraws(arrays["values"], arrays["stats"], info, posterior)
    if own["sigma_sampled"]:
        return draws
    return _retired(draws, own.get("other_bases", []), arrays["smooths"], of_model.table.shape[1])


def _retired(draws: SeriesDraws, other_bases: list[dict[str, Any]], smooths: Named, columns: int) -> RetiredDraws:
    """With what the default model had beyond the paper's, up to format 3."""
    index, linear = draws.posterior.index, draws.posterior.linear
    leading = RetiredIndex(**vars(index), level_sd=LEVEL_SD)
    further = tuple(
        replace(leading, tag=index_tag(number), level_sd=0.0, slope_sd=0.0, basis=_basis(basis))
        for number, basis in enumerate(other_bases, start=1)
    )
    linear = replace(linear, inputs=linear.inputs[: draws.values["theta"].shape[-1]])  # the rest have only curves
    posterior = replace(draws.posterior, index=leading, linear=linear)
    curves = Smooths(range(columns), **smooths) if smooths else None
    return RetiredDraws(draws.values, draws.stats, draws.info, posterior, further, curves)


def upgrade_format_1(arrays: dict[str, Named], info: dict[str, Any], settings: dict[str, Any]) -> None:
    """Version 1 kept the level within the link, no loss, and of the basis only each draw's interval."""
    values, level, size, clamped = arrays["values"], info.pop("prior_mean"), info.pop("basis"), info.pop("clamped")
    values["norm"], values["link_half_width"] = values.pop("spread"), values.pop("link_reach")
    values["link"][..., 0] -= level
    values["level"] = np.full(values["norm"].shape, float(level))
    basis, settings["model"]["transform"] = None, None
    if settings["sampler"] == "auto":
        shift = np.linalg.lstsq(np.concatenate(values["beta"]), values["link_centre"].ravel(), rcond=None)[0]
        half_width = np.mean(values["link_half_width"] / values["norm"])
        basis = {"shift": shift, "half_width": half_width, "size": size, "clamped": clamped}
    info["posterior"] = {"loss": None, "sigma_sampled": not info.pop("mean_variances")[0], "basis": basis}
