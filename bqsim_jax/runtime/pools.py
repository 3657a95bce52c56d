"""Pools of threads in which BLAS keeps to one thread."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

from bqsim_jax.runtime.jobs import Result
from bqsim_jax.runtime.machine import thread_count

POLL_SECONDS = 0.1  # how often a waiting thread wakes, to draw progress and to see a Ctrl-C

_blas_lock = threading.Lock()
_blas_users: list[None] = []
_blas_limits: dict[bool, Any] = {}


@cache
def _blas(of_jax: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    if of_jax:
        import scipy.linalg  # noqa: F401  JAX calls this one, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread(of_jax: bool = False) -> Iterator[None]:
    """Split over threads, BLAS's sums would depend on the cores. The last caller to leave restores the user's limit."""
    with _blas_lock:
        limits = _blas(of_jax).limit(limits=1)  # by every caller, as some builds keep a limit for each thread
        _blas_limits.setdefault(of_jax, limits)
        _blas_users.append(None)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            while _blas_limits and not _blas_users:
                _blas_limits.popitem()[1].restore_original_limits()


def _adopt_blas_limit() -> None:
    """Only while the limit is held: where it is the whole process's, nothing would lift it otherwise."""
    with _blas_lock:
        for of_jax in _blas_limits:
            _blas(of_jax).limit(limits=1)


def thread_pool(count: int) -> ThreadPoolExecutor:
    """Threads for use within `one_blas_thread`. Under MKL and OpenMP, other new threads would not have its limit."""
    return ThreadPoolExecutor(count, initializer=_adopt_blas_limit)


def results(futures: list[Future[Result]], on_waking: Callable[[], None] = lambda: None) -> list[Result]:
    """Wait for them all. The first error is raised as soon as it happens."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
        for future in done:
            future.result()
        on_waking()
    return [future.result() for future in futures]


def on_threads(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """`map` on all cores, for a function that works on large arrays. It runs only a little ahead of its reader."""
    count, waiting = thread_count(), deque[Future[Result]]()
    with one_blas_thread(), thread_pool(count) as pool:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 4 * count:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
