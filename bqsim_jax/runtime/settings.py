"""The settings of JAX that the package's code is written for, whatever the caller has chosen."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax


@contextmanager
def own_settings(float64: bool | None = True) -> Iterator[None]:
    """Standard promotion of types and ranks, free transfers, and 64-bit types on or off. None leaves those as they are.

    The settings hold for this thread alone. A new thread starts with the global ones, so it must enter this itself.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        nullcontext() if float64 is None else jax.enable_x64(float64),
    ):
        yield


@contextmanager
def pure_settings() -> Iterator[None]:
    """For tracing in the caller's own precision. A GPU would otherwise round float32 products to ten bits."""
    with own_settings(float64=None), jax.default_matmul_precision("highest"):
        yield


@contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes a million small objects that all live on, and Python's collector would double its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
