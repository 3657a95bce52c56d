"""A study's folder: its settings in study.json, and one file of records for each finished batch."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bqsim_jax.data.output import atomic_path
from bqsim_jax.errors import InputError
from bqsim_jax.model.spec import Model, describe

FORMAT, FORMAT_VERSION = "bqsim-study", 1
HEAD, BATCHES = "study.json", "batches"
# What a file must hold: types, within lists of one pattern and dicts of patterns.
_SETTINGS = {"design": str, "n": [int], "tau": [float], "method": [str], "replicates": int, "seed": int}
_RECORD = {"n": int, "tau": float, "method": str, "replicate": int, "converged": bool, "notes": str}
HEAD_PATTERN = {"settings": _SETTINGS, "fingerprint": [float]}
BATCH_PATTERN = {"records": [_RECORD | {"parameters": [{"parameter": str, "true": float, "mean": float}]}]}
SET_BY_VERSION = ("package_version", "budget", "largest_basis")  # the settings that no caller chooses
# The same generator gives the same data on another machine, but for rounding.
FINGERPRINT_TOLERANCE = 1e-9


def plain(value: Any) -> Any:
    """The value as it would come back from a file. JSON has no NaN or infinity, so those become None."""
    text = json.dumps(value, default=lambda item: np.asarray(item).tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _write(path: Path, content: dict[str, Any]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps({"format": FORMAT, "version": FORMAT_VERSION} | content), encoding="utf-8")


def _read(path: Path, pattern: dict[str, Any], cure: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error}. {cure}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a file of a study. {cure}")
    if content.get("version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {content.get('version')}, and this package reads version {FORMAT_VERSION}. "
            "Upgrade bqsim-jax."
        )
    if not _matches(content, pattern):
        raise InputError(f"{path} is damaged. {cure}")
    return content


def _matches(value: Any, pattern: Any) -> bool:
    if isinstance(pattern, dict):
        return isinstance(value, dict) and all(_matches(value.get(key), part) for key, part in pattern.items())
    if isinstance(pattern, list):
        return isinstance(value, list) and all(_matches(item, pattern[0]) for item in value)
    return isinstance(value, pattern)


def key_of(record: dict[str, Any]) -> tuple:
    """Which replicate of which cell a record is."""
    return record["n"], record["tau"], record["method"], record["replicate"]


class Store:
    """Every file is written whole or not at all, so a folder is consistent whenever its study is killed."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"A study's folder must be a path, not {folder!r}.")
        self.folder = Path(folder).expanduser()

    def head(self) -> dict[str, Any]:
        """The content of study.json."""
        return _read(self.folder / HEAD, HEAD_PATTERN, "Give the folder that a study was given as `out`.")

    def begin(self, settings: dict[str, Any], fingerprint: list[float]) -> dict[str, Any]:
        """Claim the folder for a new study, or check that it holds this same one. Returns its settings.

        Another version of the package may have begun it.
        """
        if not (self.folder / HEAD).exists():
            if self._batch_files():
                raise InputError(f"{self.folder} holds batches but no {HEAD}. Choose another folder.")
            _write(self.folder / HEAD, {"settings": settings, "fingerprint": fingerprint})
            return settings
        head = self.head()
        stored, before = head["settings"], head["fingerprint"]
        if isinstance(stored.get("model"), dict):  # a folder may be older than some of the model's options
            stored["model"] = describe(Model()) | stored["model"]
        settings = settings | {key: stored.get(key) for key in SET_BY_VERSION}
        keys = [key for key in settings | stored if stored.get(key) != settings.get(key)]
        changes = [f"{key} was {stored.get(key)}, now {settings.get(key)}" for key in keys]
        if not changes and not (
            len(before) == len(fingerprint) and np.allclose(before, fingerprint, FINGERPRINT_TOLERANCE, 0)
        ):
            changes = ["the design now generates other data"]
        if changes:
            raise InputError(
                f"{self.folder} holds a study with other settings: {'; '.join(changes)}. "
                "Resume it with the same settings, or choose another folder. load_study opens it as it is."
            )
        return settings

    def _batch_files(self) -> list[Path]:
        return sorted((self.folder / BATCHES).glob("[!.]*.json"))  # a dot marks a write that was cut short

    def records(self) -> dict[tuple, dict[str, Any]]:
        """The stored records. Where a replicate failed once and was fitted on a later run, the fit counts."""
        found: dict[tuple, dict[str, Any]] = {}
        for path in self._batch_files():
            batch = _read(path, BATCH_PATTERN, "Delete it and run the study again to redo that batch.")
            for record in batch["records"]:
                if "error" not in record or key_of(record) not in found:
                    found[key_of(record)] = record
        return found

    def add(self, records: list[dict[str, Any]]) -> None:
        """Save a finished batch, under a name that no other content can have."""
        digest = hashlib.sha256(json.dumps(records).encode()).hexdigest()[:12]
        name = "n{}-tau{}-{}-{}".format(*key_of(records[0]))
        _write(self.folder / BATCHES / f"{name}-{digest}.json", {"records": records})
