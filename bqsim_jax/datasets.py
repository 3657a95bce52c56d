"""Example data sets."""

import os
from pathlib import Path

import pandas as pd

from bqsim_jax.errors import InputError

__all__ = ["load_cyclones", "load_diabetes"]

_ALL_REGIONS, _US_ONLY = "extremedatasince1899.csv", "cyclones.csv"
_URL = (
    "https://raw.githubusercontent.com/thaispaiva/EST171_site/0f91eeffbffd642539279ff0e81adb391d4266e0"
    f"/static/datasets/{_ALL_REGIONS}"
)
_SHA256 = "5729bcb031dba736a540031906644b3249ce0f49c70d2884ae959691cb8c8543"
_COLUMNS = ("Yr", "Region", "Wmax", "nao", "soi", "sst", "sun")
_US_ROWS = 422
_TIMEOUT = 30  # seconds without an answer


def load_cyclones() -> pd.DataFrame:
    """The paper's 422 tropical cyclones near the US coast, 1899-2006, compiled by Jagger and Elsner (2009).

    The paper fits "Wmax ~ nao + soi + sst + sun": the greatest wind speed against the North Atlantic and Southern
    Oscillation indices, sea-surface temperature and sunspots. The predictors are yearly, so rows cluster by `Yr`.

    The file states no licence, so it is not shipped. It is read from the folder in the environment variable
    BQSIM_DATA if that is set, and otherwise downloaded once, checked against its hash and kept in the user's cache.
    """
    folder = os.environ.get("BQSIM_DATA")
    path = _local_file(Path(folder).expanduser()) if folder else _download()
    try:
        table = pd.read_csv(path)
        us = table[table["Region"] == "US"].reset_index(drop=True)
        complete = len(us) == _US_ROWS and us[list(_COLUMNS)].notna().all(axis=None)
    except (ValueError, KeyError):
        complete = False
    if not complete:
        raise InputError(
            f"{path} is not the cyclone data, which has {_US_ROWS} rows of Region US and the columns "
            f"{', '.join(_COLUMNS)}. Replace it with {_URL}"
        )
    return us


def _local_file(folder: Path) -> Path:
    for name in (_ALL_REGIONS, _US_ONLY):
        if (folder / name).is_file():
            return folder / name
    raise InputError(
        f"BQSIM_DATA is {folder}, which holds neither {_ALL_REGIONS} nor {_US_ONLY}. "
        f"Save {_URL} there, or unset BQSIM_DATA to have it downloaded."
    )


def _download() -> Path:
    import pooch
    from platformdirs import user_cache_path

    cache = user_cache_path("bqsim-jax", appauthor=False) / "data"
    cure = f"Fetch {_URL} yourself, and set the environment variable BQSIM_DATA to its folder."
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", _ALL_REGIONS, cache, downloader=downloader))
    except OSError as error:  # every error of the requests library is one
        raise InputError(
            f"Could not download the cyclone data to {cache} ({type(error).__name__}). Are you offline? {cure}"
        ) from error
    except ValueError as error:
        raise InputError(
            f"The downloaded cyclone data have the wrong SHA-256 hash, and were discarded. {cure}"
        ) from error


def load_diabetes() -> pd.DataFrame:
    """442 diabetes patients in their own units (Efron, Hastie, Johnstone and Tibshirani 2004), from scikit-learn.

    `progression` measures the disease one year after the other columns were recorded: `age`, `sex`, `bmi`, blood
    pressure `bp`, and the serum measurements `tc` (total cholesterol), `ldl`, `hdl`, `tch` (tc / hdl), `ltg`
    (possibly the log of triglycerides) and `glucose`.
    """
    from sklearn.datasets import load_diabetes as load

    names = {"s1": "tc", "s2": "ldl", "s3": "hdl", "s4": "tch", "s5": "ltg", "s6": "glucose", "target": "progression"}
    return load(as_frame=True, scaled=False).frame.rename(columns=names)
