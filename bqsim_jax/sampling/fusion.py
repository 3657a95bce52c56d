"""Ask XLA's CPU back end to emit a run of small operations as one kernel.

Left alone, it makes a kernel of each and hands them between threads, which costs as much as a sweep's arithmetic. The
request is the attribute that XLA puts on its own small loops. It changes no result, and is made only inside `fusing`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from bqsim_jax.model.spec import Model

Function = TypeVar("Function", bound=Callable[..., Any])
_wanted = ContextVar("fusing", default=False)


@contextmanager
def fusing(wanted: bool) -> Iterator[None]:
    """Within this, and in this thread, tracing honours `one_kernel` or not."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def one_kernel(function: Function) -> Function:
    """Mark a function that has no product of two matrices and no LAPACK call. A Model argument stays static."""

    @wraps(function)
    def wrapped(*arguments: Any) -> Any:
        if not _wanted.get():
            return function(*arguments)
        static = [place for place, argument in enumerate(arguments) if isinstance(argument, Model)]
        with fusing(False):
            outputs = jax.jit(function, static_argnums=static)(*arguments)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return cast(Function, wrapped)
