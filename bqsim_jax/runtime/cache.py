"""Compiled programs on disk, so that a later process need neither trace nor compile them.

An entry is code that will be run, so only a folder that nobody else can write to is used. Whatever goes wrong with it
costs a compilation and nothing more. JAX's own cache, and its settings, are left alone.
"""

import hashlib
import io
import os
import pickle
import platform
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from bqsim_jax.runtime.machine import user_cache

MOST_BYTES = 256 * 2**20
SUFFIX = ".program"
OFF = ("", "0")
# A program is kept only if all its classes and functions come from these, as the key cannot see a user's code change.
KNOWN_CODE = ("bqsim_jax", "builtins", "jax", "jaxlib", "numpy")
DIGEST_BYTES = 32


def location() -> Path | None:
    """BQSIM_CACHE; else within the folder that JAX has been given; else within the user's cache folder."""
    for name, within in (("BQSIM_CACHE", ""), ("JAX_COMPILATION_CACHE_DIR", "bqsim-jax")):
        if name in os.environ and "://" not in os.environ[name]:
            return None if os.environ[name] in OFF else Path(os.environ[name]).expanduser() / within
    return user_cache() / "programs"


def _private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def folder() -> Path | None:
    """The `location`, if it is ours alone."""
    with suppress(OSError, RuntimeError):  # the second if the user has no home
        if path := location():
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return path if _private(path.stat()) else None
    return None


@cache
def _build() -> str:
    """The code that is compiled, the compiler and the processor."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))))
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = platform.python_version(), jax.__version__, jaxlib.__version__
    return repr((source.hexdigest(), versions, processor))


class _OfKnownCode(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__.partition(".")[0] not in KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented


def of_known_code(identity: Any) -> bool:
    """Whether it holds none of a user's own classes and functions."""
    try:
        _OfKnownCode(io.BytesIO()).dump(identity)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def path_for(identity: Any, *words: Any) -> Path | None:
    """Where a program belongs that `identity` and the words' reprs determine. None if it is not to be kept."""
    if not of_known_code(identity):
        return None
    settings = [os.environ.get(name) for name in ("XLA_FLAGS", "BQSIM_FUSE")], sorted(jax.config.values.items())
    key = hashlib.sha256(repr((_build(), settings, words)).encode()).hexdigest()
    return (place := folder()) and place / f"{key}{SUFFIX}"


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _start_linear_algebra(device: Any) -> None:
    """JAX loads a platform's library only when it lowers a call for that platform. Without it a program crashes."""
    place = jax.sharding.make_single_device_sharding(device)
    jax.jit(jax.lax.linalg.cholesky, in_shardings=place).lower(np.eye(2))


def load(path: Path, devices: list[Any]) -> Any:
    """The program, or None."""
    try:
        with path.open("rb") as file:
            digest, content = file.read(DIGEST_BYTES), file.read(MOST_BYTES)
            if not _private(os.fstat(file.fileno())) or digest != _digest(path, content):
                return None
        if b"lapack" in content or b"solver_" in content:
            _start_linear_algebra(devices[0])
        code, inputs, outputs = pickle.loads(content)
        loaded = serialize_executable.deserialize_and_load(code, inputs, outputs, devices[0].client, devices)
    except Exception:
        return None
    with suppress(OSError):
        path.touch()
    return loaded


def entries(place: Path) -> list[tuple[Path, int]]:
    """Each file of ours with its size, the most lately used first."""
    found = []
    for path in place.glob(f"*{SUFFIX}"):
        with suppress(OSError):  # another process may have removed it
            found.append((path.stat(), path))
    return [(path, status.st_size) for status, path in sorted(found, key=lambda pair: -pair[0].st_mtime)]


def _note(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.came_from_jax = True


_thread = threading.local()
jax.monitoring.register_event_listener(_note)


def obtain(path: Path | None, devices: list[Any], make: Callable[[], Any]) -> Any:
    """The program at the path, or else one that is made now and kept there."""
    if found := path and load(path, devices):
        return found
    _thread.came_from_jax = False
    compiled = make()
    if path and not _thread.came_from_jax:  # XLA would save a program that it has loaded without its machine code
        save(path, compiled)
    return compiled


def save(path: Path, compiled: Any) -> None:
    """Keep a program, and drop those that have gone unused for longest until the rest are within MOST_BYTES."""
    with suppress(Exception):
        content, temporary = pickle.dumps(serialize_executable.serialize(compiled)), secrets.token_hex(8)
        with open(path.with_stem(temporary), "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_digest(path, content) + content)
        path.with_stem(temporary).replace(path)
        room = MOST_BYTES
        for other, size in entries(path.parent):
            if (room := room - size) < 0:
                other.unlink(missing_ok=True)
