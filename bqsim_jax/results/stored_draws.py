"""Draws to and from what a file holds of them: named arrays in parts, and plain values."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.ladder_draws import LadderDraws
from bqsim_jax.fitting.series_draws import SeriesDraws
from bqsim_jax.model.basis import Basis, Warp
from bqsim_jax.model.index import Gaps
from bqsim_jax.model.losses import CheckLoss, CompositeLoss, SmoothedCheckLoss
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.model.smooths import Smooths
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
    smooths = {name: getattr(posterior.smooths, name) for name in SMOOTHS} if posterior.smooths else {}
    smooths = {name: part for name, part in smooths.items() if part is not None}
    basis, *others = (
        term.basis and {name: getattr(term.basis, name) for name in BASIS} for _, term in posterior.indices
    )
    own = {"loss": kind, "sigma_sampled": posterior.sigma_prior is not None, "basis": basis, "other_bases": others}
    if posterior.sigma_prior is None:  # calibration may have changed it
        own["index_prior"] = {name: getattr(posterior.index, name) for name in ("roughness", "gamma_prior", "gaps")}
    return {"values": draws.values, "stats": draws.stats, "loss": loss, "smooths": smooths}, draws.info | {
        "posterior": own
    }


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
    sigma_prior = of_model.sigma_prior if own["sigma_sampled"] else None
    if prior := own.get("index_prior"):
        gaps = prior["gaps"] and Gaps(*np.array(prior["gaps"], float))
        of_model = of_model.with_index(
            roughness=prior["roughness"], gamma_prior=InverseGamma(*prior["gamma_prior"]), gaps=gaps
        )
    terms = of_model.with_index(basis=own["basis"] and _basis(own["basis"])).terms
    for number, basis in enumerate(own.get("other_bases", ()), start=1):
        terms += (replace(of_model.index.further(number), basis=_basis(basis)),)
    if smooths := arrays["smooths"]:
        terms += (Smooths(range(of_model.table.shape[1]), **smooths, size=len(smooths["loadings"])),)
    return SeriesDraws(arrays["values"], arrays["stats"], info, Posterior(terms, None, loss, sigma_prior))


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
