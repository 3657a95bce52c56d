"""Arrays of either library: their types, their namespace, and named blocks of a vector."""

from collections.abc import Hashable, Mapping
from importlib import import_module
from typing import Annotated, Any

import numpy as np

Array = Any  # of NumPy on the host, and of JAX in a compiled program
Scalar = Annotated[Array, "()"]
Vector = Annotated[Array, "(size,)"]
Matrix = Annotated[Array, "(size, size)"]
Rows = Annotated[Array, "(rows,)"]
Table = Annotated[Array, "(rows, columns)"]
Features = Annotated[Array, "(features, rows)"]
Named = dict[str, Array]

ON_HOST = (np.ndarray, np.generic, float, int)
TINY = 1e-30  # keeps a divisor from 0, in single precision too


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    for array in arrays:
        if not isinstance(array, ON_HOST):
            return array.__array_namespace__()
    return np


def rounding(array: Array) -> float:
    """A relative error that sums of such numbers stay within: 1e-13 in double precision, and 1e-6 in single."""
    return max(10 * float(np.finfo(array.dtype).eps), 1e-13)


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


def sums_by(groups: Rows, features: Features) -> Array:
    """The sums over each group's rows, along the last axis. Under a trace there are as many groups as rows."""
    if (xp := namespace(groups, features)) is not np:
        return xp.zeros(features.shape).at[..., groups].add(features)
    return np.bincount(groups, features) if features.ndim == 1 else np.array([sums_by(groups, row) for row in features])


def blend(stack: Array, first: Array, weights: Array) -> Array:
    """The weighted sum of a stack's matrices from `first` on. The two may have leading axes."""
    count = weights.shape[-1]
    if first.ndim or namespace(stack, first) is np:
        flat = namespace(first).asarray(fresh(stack)).reshape(len(stack), -1)
        found = weights[..., None, :] @ flat[first[..., None] + np.arange(count)]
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
