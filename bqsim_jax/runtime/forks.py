"""JAX's threads do not survive a fork, and a child that calls it waits for them for ever."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from bqsim_jax.errors import InputError

FLAGS_FIELD, FORKED_FLAG = 6, 0x40
_orphaned: list[bool] = []


def _note_fork() -> None:
    _orphaned.append(bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)))


def _was_forked_from_jax() -> bool:
    """For a fork before this import. Linux flags a fork that ran no new program, and names the threads of XLA."""
    with suppress(OSError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[FLAGS_FIELD])
        names = [task.read_text() for task in Path("/proc/self/task").glob("*/comm")]
        return bool(flags & FORKED_FLAG) and not any(name.startswith("tf_") for name in names)
    return False


def jax_is_usable() -> bool:
    """False in a process that was forked after JAX had started."""
    return not any(_orphaned)


def require_jax() -> None:
    """Fail at once where JAX would hang."""
    if not jax_is_usable():
        raise InputError(
            "This process was forked after JAX had started, so sampling would hang. Start workers with "
            'multiprocessing.get_context("spawn"), or use sampler="variational". bq.fit_many fits many data sets in '
            "one process."
        )


if "jax" in sys.modules and _was_forked_from_jax():
    _note_fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
