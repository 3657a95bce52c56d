"""Branches, loops and maps that are Python's for NumPy arrays, and `lax`'s under a trace."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from bqsim_jax.numerics.arrays import Array, Scalar, namespace

Carried = TypeVar("Carried")
Function = TypeVar("Function", bound=Callable[..., Any])
MOST_CELLS = 2**22  # numbers that a mapped function holds at once, so that memory does not grow with rows times calls


def select(condition: Scalar, yes: Carried, no: Carried) -> Carried:
    """`yes if condition else no`, for two pytrees that are both at hand."""
    if (xp := namespace(condition)) is np:
        return yes if condition else no
    import jax

    return jax.tree.map(lambda first, second: first if first is second else xp.where(condition, first, second), yes, no)


def branch(condition: Scalar, yes: Callable[[], Carried], no: Callable[[], Carried]) -> Carried:
    """`yes() if condition else no()`. A batch computes both, unless all its lanes share the condition."""
    if namespace(condition) is np:
        return yes() if condition else no()
    from jax import lax

    return lax.cond(condition, yes, no)


def switch(number: Scalar, functions: Sequence[Callable[..., Carried]], *arguments: Any) -> Carried:
    """`functions[number](*arguments)`."""
    if namespace(number) is np:
        return functions[number](*arguments)
    from jax import lax

    return lax.switch(number, functions, *arguments)


def iterate(
    xp: Any, turn: Callable[[Scalar, Carried], tuple[Carried, Scalar]], carried: Carried, most: Scalar
) -> Carried:
    """Take at most this many numbered turns, until one says that it is the last. A batch waits for its slowest lane."""
    if xp is np:
        for number in np.arange(most):
            carried, is_last = turn(number, carried)
            if is_last:
                break
        return carried
    from jax import lax

    def goes_on(state: tuple[Scalar, Carried, Scalar]) -> Scalar:
        return (state[0] < most) & ~state[2]

    def advanced(state: tuple[Scalar, Carried, Scalar]) -> tuple[Scalar, Carried, Scalar]:
        return state[0] + 1, *turn(state[0], state[1])

    return lax.while_loop(goes_on, advanced, (xp.zeros((), int), carried, xp.asarray(False)))[1]


def when(condition: Scalar, change: Callable[[Carried], Carried], carried: Carried) -> Carried:
    """`change(carried) if condition else carried`. Unlike `branch`, a batch skips it if none of its lanes needs it."""
    return iterate(namespace(condition), lambda _, old: (change(old), condition), carried, 1 * condition)


def repeat(xp: Any, turn: Callable[[Array, Carried], Carried], carried: Carried, count: int) -> Carried:
    """Take this many numbered turns."""
    if xp is np:
        for number in np.arange(count):
            carried = turn(number, carried)
        return carried
    from jax import lax

    return lax.fori_loop(0, count, turn, carried)


def over(function: Callable[..., Carried], *stacks: Array, cells: int = 1) -> Carried:
    """Map a function along the first axis of the stacks, and stack the array or tuple that it returns.

    Compiled, the calls run side by side, as many at a time as MOST_CELLS allows if each holds this many numbers.
    """
    if namespace(*stacks) is np:
        return _stacked([function(*each) for each in zip(*stacks, strict=True)])
    import jax

    return in_batches(function, *map(jax.numpy.asarray, stacks), cells=cells)


def _stacked(results: list[Any]) -> Any:
    if not isinstance(results[0], tuple):
        return np.array(results)
    columns = [_stacked(list(column)) for column in zip(*results, strict=True)]
    return getattr(results[0], "_make", tuple)(columns)


def in_batches(function: Callable[..., Carried], *trees: Any, cells: int) -> Carried:
    """`vmap`, in equal batches that each hold at most MOST_CELLS numbers, if one call holds this many."""
    import jax

    count = len(jax.tree.leaves(trees)[0])
    most = max(1, MOST_CELLS // cells)
    if count <= most:
        return jax.vmap(function)(*trees)
    size = max(size for size in range(1, most + 1) if count % size == 0)  # a remainder would be compiled separately
    return jax.lax.map(lambda each: function(*each), trees, batch_size=size)


def traced_once(function: Function) -> Function:
    """Mark a function that a traced program calls from several places.

    Its first argument is an array, or holds one as its `table`. Its keywords are static.
    """

    @cache
    def jitted(keywords: tuple[str, ...]) -> Callable[..., Any]:
        import jax

        return jax.jit(function, static_argnames=keywords)

    @wraps(function)
    def wrapped(first: Any, *others: Any, **options: Any) -> Any:
        is_traced = namespace(getattr(first, "table", first)) is not np
        return (jitted(tuple(options)) if is_traced else function)(first, *others, **options)

    return cast(Function, wrapped)
