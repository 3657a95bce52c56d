"""Dataclasses that pass through `jit` and `vmap`, defined without importing JAX, which takes longer than some fits."""

import sys
from dataclasses import field, fields
from functools import cache, partial
from typing import Any

_unregistered: list[type] = []


def static(**options: Any) -> Any:
    """A field that is part of a compiled program, not an argument of it."""
    return field(metadata={"static": True}, **options)


class Node:
    """A frozen dataclass of this kind is a JAX pytree, whose leaves are the fields that are not `static`."""

    def __init_subclass__(cls) -> None:
        _unregistered.append(cls)
        if "jax" in sys.modules:
            register()


@cache
def _names(cls: Any) -> tuple[list[str], ...]:
    return tuple([each.name for each in fields(cls) if ("static" in each.metadata) == kind] for kind in (False, True))


def _flatten(node: Any) -> tuple[Any, ...]:
    (varying, constant), values = _names(node.__class__), vars(node).__getitem__
    return tuple(map(values, varying)), tuple(map(values, constant))


def _unflatten(cls: Any, fixed: Any, leaves: Any) -> Node:
    varying, constant = _names(cls)
    return cls(**dict(zip(varying + constant, (*leaves, *fixed), strict=True)))


def register() -> None:
    """Tell JAX of the classes that were defined before it was imported."""
    import jax

    while _unregistered:
        cls = _unregistered.pop()
        jax.tree_util.register_pytree_node(cls, _flatten, partial(_unflatten, cls))
