"""Stages: the pure, fixed-shape parts of a job's own work, which a batch can run under `jit` and `vmap`.

A stage is written against the namespace of its arrays, and is called like any function. Usually it then runs in NumPy.
Under the accelerator runner the call pauses its job until other jobs have made the same one.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from bqsim_jax.runtime.jobs import Program

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Stage(Program):
    """A function whose options are keywords, as pairs."""

    def __call__(self, *arguments: Any) -> Any:
        return self.block(*arguments, **dict(cast(Any, self.options)))


class Call(NamedTuple):
    """A runner answers with the stage's result, or with None to leave it to NumPy."""

    stage: Stage
    arguments: tuple[Any, ...]


_runner = ContextVar[Callable[[Call], Any] | None]("runner", default=None)


@contextmanager
def answered_by(runner: Callable[[Call], Any] | None) -> Iterator[None]:
    """Within this, and in this thread, calls of stages go to the runner."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


def on_host() -> AbstractContextManager[None]:
    """Within this, stages run at once in NumPy."""
    return answered_by(None)


def stage(function: Function) -> Function:
    """Mark a function of pytrees, whose keywords are static.

    An argument that has a method `for_stage` is replaced by what that returns, and None keeps the call on the host.
    """

    @wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        if (runner := _runner.get()) is None:
            return function(*arguments, **options)
        ready = tuple(each.for_stage() if hasattr(each, "for_stage") else each for each in arguments)
        if all(new is not None or old is None for new, old in zip(ready, arguments, strict=True)):
            found = runner(Call(Stage(wrapped, tuple(options.items())), ready))
            if found is not None:
                return found
        with on_host():
            return function(*arguments, **options)

    return cast(Function, wrapped)
