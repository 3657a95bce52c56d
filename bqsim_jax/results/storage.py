"""A fit as one netCDF file: ArviZ's groups, and a group `bqsim` with all that is needed to rebuild it."""

import json
from collections import defaultdict
from dataclasses import asdict
from functools import cache
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.design import Design
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.offsets import OffsetScale
from bqsim_jax.data.output import atomic_path
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.completion import GroupDraws
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import NAMED
from bqsim_jax.model.spec import rebuild
from bqsim_jax.numerics.arrays import Named
from bqsim_jax.results import checksum, stored_draws, summary, xarrays
from bqsim_jax.results.predict import quantile_draws
from bqsim_jax.results.record import Record, tasks
from bqsim_jax.results.row_labels import describe_rows, rebuild_rows
from bqsim_jax.results.rows import fitted_rows
from bqsim_jax.version import __version__

FORMAT, FORMAT_VERSION = "bqsim-jax fit", 4
HDF5 = b"\x89HDF\r\n\x1a\n"
GROUP = "bqsim"
GROUPS = "groups"  # the part of the layout that counts terms of random effects, and not taus
VECTORS = ("y", "weights", "groups", "offset", "event")
RESTORE = "Restore it from a copy, or fit the model again."


def _coded(sources: Sources) -> tuple[np.ndarray, dict[str, list[str] | None]]:
    """Numbers as they are, and factors as places among their levels; and each one's levels, if it has any."""
    coded = {
        name: pd.factorize(values) if values.dtype == object else (values, None) for name, values in sources.items()
    }
    levels = {name: None if names is None else list(names) for name, (_, names) in coded.items()}
    return np.array([numbers for numbers, _ in coded.values()], float), levels


def _decoded(numbers: Any, levels: dict[str, list[str] | None]) -> Sources:
    return {
        name: values if names is None else np.array([*names, None], object)[values.astype(int)]
        for (name, names), values in zip(levels.items(), numbers, strict=True)
    }


def own_group(record: Record) -> xr.Dataset:
    """The record as a few arrays. All text is in one JSON document, so no name of the user's becomes a netCDF name.

    The draws lie end to end in one array, since their shapes differ between taus and each netCDF variable is slow.
    """
    design, stored = record.design, [stored_draws.flatten(draws) for draws in record.draws]
    pieces = [
        (k, part, name, np.asarray(values))
        for k, (arrays, _) in enumerate(stored)
        for part, named in arrays.items()
        for name, values in named.items()
    ]
    pieces += [
        (k, GROUPS, name, values)
        for k, term in enumerate(record.group_draws)
        for name, values in term._asdict().items()
    ]
    sources, levels = _coded(design.sources)
    document = {
        "options": record.options,
        "response": design.response,
        "rows": describe_rows(design.rows),
        "notes": design.notes,
        "encoder": design.encoder.to_dict(),
        "scaling": asdict(design.scaling),
        "offset_scale": design.offset_scale,
        "sources": levels,
        "gaps": {name: np.flatnonzero(mask) for name, mask in design.gaps.items()},
        "info": [info for _, info in stored],
        "layout": [[k, part, name, values.dtype.name, values.shape] for k, part, name, values in pieces],
    }
    text = json.dumps(document, default=lambda value: value.tolist())
    return xr.Dataset(
        {
            "json": ("byte", np.frombuffer(text.encode(), dtype=np.uint8)),
            "draws": ("number", np.concatenate([values.reshape(-1) for *_, values in pieces], dtype=np.float64)),
            "columns": (("row", "column"), record.columns),
            **({"sources": (("source", "row"), sources)} if levels else {}),
            **({} if design.limits is None else {"limits": (("side", "row"), design.limits)}),
            **{name: ("row", 1 * getattr(design, name)) for name in VECTORS if getattr(design, name) is not None},
        }
    )


def _pieces(document: dict[str, Any], numbers: np.ndarray) -> dict[tuple[int, str], Named]:
    pieces, start = defaultdict[tuple[int, str], Named](dict), 0
    for k, part, name, dtype, shape in document["layout"]:
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"{name} is not numeric")
        pieces[k, part][name] = numbers[start : start + prod(shape)].reshape(shape).astype(dtype)
        start += prod(shape)
    return pieces


def rebuild_draws(document: dict[str, Any], pieces: dict, design: Design, version: int) -> tuple[Draws, ...]:
    found = [{part: pieces[k, part] for part in stored_draws.PARTS} for k in range(len(document["info"]))]
    settings = document["options"]["settings"]
    if version == 1:
        for arrays, info in zip(found, document["info"], strict=True):
            stored_draws.upgrade_format_1(arrays, info, settings)

    @cache
    def of_model() -> Posterior:
        # Draws predict without their prior, so a user's own, which no file can hold, may be stood in for.
        described = settings["model"]
        model = rebuild(described if described["prior"]["name"] in NAMED else described | {"prior": {"name": "lasso"}})
        return tasks(design, [0.5], ())[0].posterior(model)

    return tuple(stored_draws.restore(of_model, *each) for each in zip(found, document["info"], strict=True))


def rebuild_record(arrays: dict[str, np.ndarray], version: int) -> Record:
    document = json.loads(arrays["json"].tobytes())
    encoder = Encoder.from_dict(document["encoder"])
    scales: dict[str, Any] = {
        name: value if isinstance(value, str | None) else np.array(value, dtype=float)[()]
        for name, value in document["scaling"].items()
    }
    design = Design(
        x=arrays["columns"][:, : len(encoder.index.names)],
        z=arrays["columns"][:, len(encoder.index.names) :],
        y=arrays["y"],
        weights=arrays.get("weights"),
        groups=arrays.get("groups"),
        predictors=encoder.index.names,
        linear_terms=encoder.linear.names,
        response=str(document["response"]),
        rows=rebuild_rows(document["rows"]),
        notes=tuple(document["notes"]),
        encoder=encoder,
        scaling=Scaling(**scales),
        smooth_terms=encoder.smooth.names,
        limits=arrays.get("limits"),
        offset=arrays.get("offset"),
        offset_scale=OffsetScale(*document.get("offset_scale", ())),
        sources=_decoded(arrays.get("sources", ()), document.get("sources", {})),
        event=arrays["event"] > 0 if "event" in arrays else None,
        gaps={name: np.isin(np.arange(len(arrays["y"])), rows) for name, rows in document.get("gaps", {}).items()},
    )
    pieces = _pieces(document, arrays["draws"])
    group_draws = tuple(GroupDraws(**pieces[k, GROUPS]) for k in range(len(encoder.random)))
    return Record(
        design, rebuild_draws(document, pieces, design, version), document["options"], group_draws=group_draws
    )


def check_whole(record: Record) -> None:
    """Use each part once, so that a file whose parts do not agree fails now and not in some later call."""
    design = record.design
    if len({len(part) for part in (record.columns, design.y, design.rows, record.weights)}) > 1:
        raise ValueError("the data differ in length")
    summary.about_fit(record)
    for draws in record.draws:
        if not np.isfinite(quantile_draws(record, draws, fitted_rows(record).take([0]))).all():
            raise ValueError("the draws are not finite")


def save(record: Record, path: str | PathLike[str]) -> None:
    root = xr.Dataset(attrs={"format": FORMAT, "format_version": FORMAT_VERSION, "package_version": __version__})
    tree = xr.DataTree.from_dict({"/": root, **xarrays.groups(record), GROUP: own_group(record)})
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")
        checksum.append(temporary)


def check_format(path: Path, file: BinaryIO) -> int:
    """The version. Refuses a file that is not a fit, or that a later version wrote."""
    if file.read(len(HDF5)) != HDF5:
        raise InputError(f"{path} is not a saved fit: it is not a netCDF-4 file. Give a file written by fit.save.")
    with h5py.File(file, "r") as root:
        if "format" not in root.attrs or np.ravel(root.attrs["format"]).astype(str)[0] != FORMAT:
            raise InputError(f"{path} is a netCDF or HDF5 file, but not a saved fit. Give a file written by fit.save.")
        version = int(np.ravel(root.attrs["format_version"])[0])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that bqsim-jax "
            f"{__version__} reads. Upgrade bqsim-jax."
        )
    return version


def read(where: str | PathLike[str]) -> Record:
    if not isinstance(where, str | PathLike):
        raise InputError(f"load needs the path of a saved fit, not {type(where).__name__}.")
    path = Path(where).expanduser()
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Give the path of a file written by fit.save.")
        intact = checksum.verify(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if intact is False:
        raise InputError(f"{path} is damaged: it does not match its checksum. {RESTORE}")
    try:
        # Given an open file, HDF5 takes no lock, which another process might hold; nor can it take a name for a URL.
        with path.open("rb") as file:
            version = check_format(path, file)
            if intact is None:
                raise InputError(
                    f"{path} is damaged, or another program has changed it: its checksum is gone. {RESTORE}"
                )
            file.seek(0)
            with xr.open_dataset(file, group=GROUP, engine="h5netcdf", mask_and_scale=False) as stored:
                arrays = {str(name): values.to_numpy() for name, values in stored.data_vars.items()}
        record = rebuild_record(arrays, version)
        check_whole(record)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). {RESTORE}") from error
    return record
