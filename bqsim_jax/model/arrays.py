"""What lets one formula serve NumPy and JAX: the array's own namespace, and named blocks of a vector."""

from collections.abc import Callable, Hashable, Mapping
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

Array = Any  # of NumPy on the host, and of JAX in a compiled program
Named = dict[str, Array]
Sizes = dict[str, int | None]  # None stands for a scalar
Carried = TypeVar("Carried")
ON_HOST = (np.ndarray, np.generic, float, int)
MOST_CELLS = 2**22  # numbers that a mapped function holds at once, so that memory does not grow with rows times calls


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    for array in arrays:
        if not isinstance(array, ON_HOST):
            return array.__array_namespace__()
    return np


def fresh(constant: Array) -> Array:
    """A new view of a long-lived NumPy array, for code that is traced in both of JAX's precisions.

    JAX remembers the precision in which it first met an array, and would use that in the other mode too.
    """
    return constant.view() if isinstance(constant, np.ndarray) else constant


def special(array: Array) -> Any:
    """SciPy's special functions, or JAX's for an array of its own."""
    return import_module("scipy.special" if namespace(array) is np else "jax.scipy.special")


def put(array: Array, place: Any, values: Array) -> Array:
    """A copy with these values at this place."""
    if (xp := namespace(array, values)) is not np:
        return xp.asarray(array).at[place].set(values)
    array = array.copy()
    array[place] = values
    return array


def branch(condition: Array, yes: Callable[[], Carried], no: Callable[[], Carried]) -> Carried:
    """`yes() if condition else no()`. A batch computes both, unless all its lanes share the condition."""
    if namespace(condition) is np:
        return yes() if condition else no()
    from jax import lax

    return lax.cond(condition, yes, no)


def iterate(xp: Any, turn: Callable[[Array, Carried], tuple[Carried, Array]], carried: Carried, most: int) -> Carried:
    """Take numbered turns until one says that it is the last. Compiled, all are taken and the later ones ignored."""
    if xp is np:
        for number in range(most):
            carried, last = turn(number, carried)
            if last:
                break
        return carried
    import jax

    def guarded(number: Array, both: tuple[Carried, Array]) -> tuple[Carried, Array]:
        return jax.tree.map(lambda old, new: xp.where(both[1], old, new), both, turn(number, both[0]))

    return jax.lax.fori_loop(0, most, guarded, (carried, False))[0]


def repeat(xp: Any, turn: Callable[[Array, Carried], Carried], carried: Carried, count: int) -> Carried:
    """Take this many numbered turns."""
    if xp is np:
        for number in range(count):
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


def blend(stack: Array, first: Array, weights: Array) -> Array:
    """The weighted sum of a stack's matrices from `first` on. The two may have leading axes."""
    count = weights.shape[-1]
    if first.ndim or namespace(stack, first) is np:
        found = weights[..., None, :] @ stack.reshape(len(stack), -1)[first[..., None] + np.arange(count)]
    else:
        from jax import lax

        found = weights @ lax.dynamic_slice_in_dim(fresh(stack), first, count).reshape(count, -1)
    return found.reshape(*weights.shape[:-1], *stack.shape[1:])


def embed(matrix: Array, shape: tuple[int, ...], row: int, column: int) -> Array:
    """Zeros of this shape, but for the matrix from this row and column on. It may have leading axes."""
    xp, (*leading, height, width) = namespace(matrix), matrix.shape
    if xp is not np:
        margins = [(row, shape[0] - row - height), (column, shape[1] - column - width)]
        return xp.pad(matrix, [(0, 0)] * len(leading) + margins)
    whole = np.zeros((*leading, *shape))
    whole[..., row : row + height, column : column + width] = matrix
    return whole


class Blocks:
    """The named parts of a vector, end to end along its last axis."""

    def __init__(self, sizes: Mapping[Any, int | None]) -> None:
        self.places: dict[Any, Any] = {}
        self.size = 0
        for name, size in sizes.items():
            self.places[name] = self.size if size is None else slice(self.size, self.size + size)
            self.size += 1 if size is None else size

    def __getitem__(self, name: Hashable) -> Any:
        return self.places[name]

    def split(self, vector: Array) -> dict[Any, Array]:
        """The parts by name."""
        return {name: vector[..., place] for name, place in self.places.items()}

    def join(self, parts: Mapping[Any, Array]) -> Array:
        """The vector of these parts."""
        chosen = [parts[name] for name in self.places]
        return namespace(*chosen).hstack(chosen)

    def mask(self, name: str) -> np.ndarray:
        """Where the parts called (anything, name) lie."""
        found = np.zeros(self.size, bool)
        for key, place in self.places.items():
            found[place] = key[1] == name
        return found
