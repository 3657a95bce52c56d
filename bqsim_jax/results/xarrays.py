"""The fit as xarray objects, in the groups that ArviZ expects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bqsim_jax.fitting.draws import Draws
from bqsim_jax.model.losses import check_loss
from bqsim_jax.results.coupling import Coupling
from bqsim_jax.results.distribution import Ties, predictive
from bqsim_jax.results.predict import modelled_draws, over_chunks, read_rows, restored, uncross
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import fitted_rows
from bqsim_jax.results.summary import OF_AN_INDEX, variables
from bqsim_jax.version import __version__

LEADING = ("chain", "draw", "tau")
LAST_DIMENSION = {
    "index": "predictor",
    "index_std": "predictor",
    "beta": "predictor",
    "linear": "term",
    "smooth": "smooth_term",
}


def labels(names: Sequence[str]) -> np.ndarray:
    """Names as a coordinate. A netCDF string cannot hold the null character."""
    return np.array([name.replace("\0", "\ufffd") for name in names], dtype=object)


def over_taus(record: Record, each: list[dict[str, np.ndarray]], last: dict[str, str]) -> xr.Dataset:
    """Join one dict of (chain, draw, ...) arrays for each tau. A name that some tau lacks is left out."""
    data = {}
    for name in each[0]:
        if all(name in found for found in each):
            values = np.stack([found[name] for found in each], axis=2)
            data[name] = ((*LEADING, last.get(name, f"{name}_dim"))[: values.ndim], values)
    chains, draws = record.draws[0].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "tau": np.array(record.taus)}
    return xr.Dataset(data, coords, {"inference_library": "bqsim_jax", "inference_library_version": __version__})


def posterior(record: Record) -> xr.Dataset:
    found, *others = (
        over_taus(each, [variables(each, d) for d in each.draws], LAST_DIMENSION) for each in record.components
    )
    if others:  # a tau with fewer indices than another has NaN for the rest
        parts = [each[list(OF_AN_INDEX)].reindex(tau=found["tau"]) for each in (found, *others)]
        joined = xr.concat(parts, "component").assign_coords(component=range(len(parts)))
        found = found.assign(joined.transpose(*LEADING, "component", ...))
    names = {"predictor": record.design.predictors, "term": record.design.linear_terms}
    names["smooth_term"] = tuple(map(record.name_of, record.curved))
    return found.assign_coords({dimension: labels(values) for dimension, values in names.items() if values})


def row_coordinate(rows: pd.Index) -> np.ndarray:
    """The rows' labels where they are distinct integers or strings, and else their positions."""
    if rows.is_unique and rows.inferred_type == "integer":
        return rows.to_numpy(dtype=np.int64)
    if rows.is_unique and rows.inferred_type == "string" and not rows.hasnans:
        return labels(rows.tolist())
    return np.arange(len(rows))


def quantile_array(record: Record, coupling: Coupling, new: Any) -> xr.DataArray:
    """Every draw of every tau's quantile at each row."""
    rows = read_rows(record, new)
    values = np.full((record.draws[0].count, len(record.taus), len(rows.labels)), np.nan)

    def fill(k: int, chunk: np.ndarray) -> None:
        some = rows.take(chunk)
        values[:, k, chunk] = restored(record, coupling.tied(k, modelled_draws(record, record.draws[k], some)), some)

    for k, draws in enumerate(record.draws):
        list(over_chunks(record, draws, rows, partial(fill, k)))
    if record.shares_index:
        values = uncross(values.swapaxes(1, 2), record.taus).swapaxes(1, 2)
    coords = {"draw": np.arange(len(values)), "tau": np.array(record.taus), "row": row_coordinate(rows.labels)}
    return xr.DataArray(values, coords, list(coords), "quantile")


def groups(record: Record) -> dict[str, xr.Dataset]:
    """The groups whose size does not grow with rows times draws."""
    return {
        "posterior": posterior(record),
        "sample_stats": over_taus(record, [dict(draws.stats) for draws in record.draws], {}),
        "observed_data": xr.Dataset({"y": ("row", record.design.y)}, {"row": row_coordinate(record.design.rows)}),
    }


def posterior_predictive(record: Record) -> xr.Dataset:
    """A response for each draw and fitted row, censored as the observed ones are."""
    chains, draws = record.draws[0].shape
    rows = fitted_rows(record)
    drawn = Ties.of(record).snapped(predictive(record, rows, chains * draws, record.options["seed"]))
    found = record.design.observed(record.design.offset_scale.removed(drawn, rows.offset))
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "row": row_coordinate(record.design.rows)}
    return xr.Dataset({"y": (list(coords), found.reshape(chains, draws, -1))}, coords)


def log_likelihood(record: Record) -> xr.Dataset:
    """Each response's asymmetric Laplace log density in its own units, with scale sigma / weight."""
    design, weights, rows = record.design, record.weights, fitted_rows(record)

    def fill(tau: float, draws: Draws, density: np.ndarray, chunk: np.ndarray) -> None:
        quantile = design.scaling.restore_y(modelled_draws(record, draws, rows.take(chunk)))
        residual = design.y[chunk] - design.observed(quantile, chunk)
        rate = weights[chunk] / (draws.pooled["sigma"][:, None] * design.scaling.y_sd)
        density[:, chunk] = np.log(tau * (1 - tau) * rate) - rate * check_loss(residual, tau)
        if design.offset_scale.transform:  # the Jacobian from the response without its offset
            density[:, chunk] -= np.log(design.offset_scale.slopes(design.y[chunk], rows.offset[chunk])[0] + 1e-300)
        if design.event is not None:  # a censored time has the chance of outliving it
            loss = rate * check_loss(residual, tau)
            log_survival = np.where(residual > 0, np.log(1 - tau) - loss, np.log1p(-tau * np.exp(-loss)))
            density[:, chunk] = np.where(design.event[chunk], density[:, chunk], log_survival)

    each = []
    for tau, draws in zip(record.taus, record.draws, strict=True):
        density = np.empty((draws.count, len(design.y)))
        list(over_chunks(record, draws, rows, partial(fill, tau, draws, density)))
        each.append({"y": density.reshape(*draws.shape, -1)})
    return over_taus(record, each, {"y": "row"}).assign_coords(row=row_coordinate(record.design.rows))
