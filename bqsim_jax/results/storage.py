"""A fit as one netCDF file: ArviZ's groups, and a group `bqsim` with all that is needed to rebuild it."""

import json
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bqsim_jax.data.design import Design
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.output import atomic_path
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.engine.draws import Draws
from bqsim_jax.errors import InputError
from bqsim_jax.results import datasets, seal, summary
from bqsim_jax.results.predict import quantile_draws
from bqsim_jax.results.record import Record
from bqsim_jax.version import __version__

FORMAT, FORMAT_VERSION = "bqsim-jax fit", 1
GROUP = "bqsim"
DATA = ("x", "z", "y", "weights", "groups")
RESTORE = "Restore it from a copy, or fit the model again."


def describe_rows(rows: pd.Index) -> dict[str, Any]:
    """Row labels as plain values. Labels that JSON lacks, such as dates, become text beside their type's name."""
    names = [plain_label(name) for name in rows.names]
    if isinstance(rows, pd.RangeIndex):
        return {"names": names, "range": [rows.start, rows.stop, rows.step]}
    levels = [rows.get_level_values(k) for k in range(rows.nlevels)]
    return {"names": names, "levels": [{"dtype": str(v.dtype), "labels": list(map(plain_label, v))} for v in levels]}


def plain_label(label: Any) -> Any:
    return label if label is None or isinstance(label, str | int | float) else str(label)


def rebuild_rows(description: dict[str, Any]) -> pd.Index:
    if "range" in description:
        return pd.RangeIndex(*description["range"], name=description["names"][0])
    levels = []
    for level in description["levels"]:
        labels = pd.Index(level["labels"])
        if level["dtype"].startswith("datetime64"):
            zone = level["dtype"].partition(", ")[2].removesuffix("]") or None
            dates = pd.to_datetime(labels, utc=True, format="ISO8601")
            try:
                labels = dates.tz_convert(zone)
            except (KeyError, ValueError):  # a zone that this machine does not know: the instants are still right
                labels = dates
        levels.append(labels)
    if len(levels) == 1:
        return levels[0].rename(description["names"][0])
    return pd.MultiIndex.from_arrays(levels, names=description["names"])


def own_group(record: Record) -> xr.Dataset:
    """The record as flat arrays. All text is in one JSON document, so no name of the user's becomes a netCDF name."""
    design = record.design
    document = {
        "options": record.options,
        "response": design.response,
        "rows": describe_rows(design.rows),
        "notes": design.notes,
        "encoder": design.encoder.to_dict(),
        "scaling": asdict(design.scaling),
        "info": [draws.info for draws in record.draws],
    }
    arrays = {"json": np.frombuffer(json.dumps(document, default=lambda v: v.tolist()).encode(), dtype=np.uint8)}
    arrays |= {name: getattr(design, name) for name in DATA if getattr(design, name) is not None}
    for k, draws in enumerate(record.draws):
        arrays |= {f"values.{k}.{name}": values for name, values in draws.values.items()}
        arrays |= {f"stats.{k}.{name}": values for name, values in draws.stats.items()}
    return xr.Dataset({name: ([f"axis{i}_{n}" for i, n in enumerate(a.shape)], a) for name, a in arrays.items()})


def rebuild_record(arrays: dict[str, np.ndarray]) -> Record:
    document = json.loads(arrays["json"].tobytes())
    encoder = Encoder.from_dict(document["encoder"])
    scales: dict[str, Any] = {
        field.name: np.array(document["scaling"][field.name], dtype=float)[()] for field in fields(Scaling)
    }
    design = Design(
        x=arrays["x"],
        z=arrays["z"],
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
    )

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    draws = tuple(
        Draws(values=under(f"values.{k}."), stats=under(f"stats.{k}."), info=info)
        for k, info in enumerate(document["info"])
    )
    return Record(design, draws, document["options"])


def check_whole(record: Record) -> None:
    """Use each part once, so that a file whose parts do not agree fails now and not in some later call."""
    design = record.design
    if len({len(part) for part in (record.columns, design.y, design.rows, record.weights)}) > 1:
        raise ValueError("the data differ in length")
    summary.printed(record)
    for draws in record.draws:
        if not np.isfinite(quantile_draws(record, draws, record.columns[:1])).all():
            raise ValueError("the draws are not finite")


def save(record: Record, path: str | PathLike[str]) -> None:
    root = xr.Dataset(attrs={"format": FORMAT, "format_version": FORMAT_VERSION, "package_version": __version__})
    tree = xr.DataTree.from_dict({"/": root, **datasets.groups(record), GROUP: own_group(record)})
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")
        seal.seal(temporary)


def check_format(path: Path) -> None:
    """Refuse a file that is not a fit, or that a later version wrote."""
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not a saved fit: it is not a netCDF-4 file. Give a file written by fit.save.")
    with h5py.File(path, "r") as file:
        if "format" not in file.attrs or np.ravel(file.attrs["format"]).astype(str)[0] != FORMAT:
            raise InputError(f"{path} is a netCDF or HDF5 file, but not a saved fit. Give a file written by fit.save.")
        version = int(np.ravel(file.attrs["format_version"])[0])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that bqsim-jax "
            f"{__version__} reads. Upgrade bqsim-jax."
        )


def read(where: str | PathLike[str]) -> Record:
    if not isinstance(where, str | PathLike):
        raise InputError(f"load needs the path of a saved fit, not {type(where).__name__}.")
    path = Path(where).expanduser()
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Give the path of a file written by fit.save.")
        intact = seal.verify(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if intact is False:
        raise InputError(f"{path} is damaged: it does not match its checksum. {RESTORE}")
    try:
        check_format(path)
        if intact is None:
            raise InputError(f"{path} is damaged, or another program has changed it: its checksum is gone. {RESTORE}")
        # An absolute path can never be taken for a URL.
        with xr.open_dataset(path.resolve(), group=GROUP, engine="h5netcdf", mask_and_scale=False) as stored:
            record = rebuild_record({str(name): values.to_numpy() for name, values in stored.data_vars.items()})
        check_whole(record)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). {RESTORE}") from error
    return record
