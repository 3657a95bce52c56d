"""Many tasks' runs, or their calls of a stage, as the lanes of one program under `vmap`, sharded over the devices."""

from collections.abc import Hashable, Sequence
from functools import cache
from math import gcd
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bqsim_jax.runtime import programs
from bqsim_jax.runtime.constants import Resident, constant
from bqsim_jax.runtime.jobs import Advanced, Run
from bqsim_jax.runtime.machine import free_device_bytes
from bqsim_jax.runtime.progress import Progress
from bqsim_jax.runtime.settings import own_settings
from bqsim_jax.runtime.stages import Call


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _unstack(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [np.array(leaf) for leaf in leaves]
    return [jax.tree.unflatten(structure, [leaf[lane] for leaf in leaves]) for lane in range(count)]


@cache
def _scratch_bytes(program: Any) -> int:
    return getattr(program.memory_analysis(), "temp_size_in_bytes", 0)


def kind(program: Any, shared: Any, *others: Any) -> Hashable:
    """What the lanes of one call have in common: a compiled program, and the constants that it reads.

    Lanes are stacked, so here a Python number is alike to an array of no dimensions.
    """
    leaves, structure = jax.tree.flatten((shared, others))
    arrays = zip(leaves, map(np.asarray, leaves), strict=True)
    return (
        program,
        structure,
        tuple([(array.shape, array.dtype, constant(leaf) and id(leaf)) for leaf, array in arrays]),
    )


class Lanes:
    """The devices, and the constants that have been put on them."""

    def __init__(self, devices: list[Any]) -> None:
        self.devices, self._resident = devices, Resident()

    def _mesh(self, tasks: int, chains: int) -> Mesh:
        """Devices go to tasks, or to chains as well when there are fewer tasks than devices."""
        across = 1 if tasks >= len(self.devices) else gcd(chains, len(self.devices))
        return Mesh(np.array(self.devices).reshape(-1, across), ("task", "chain"))

    def _put(self, trees: list[Any], mesh: Mesh, width: int, *axes: str) -> Any:
        width += -width % mesh.shape["task"]
        padded = _stack(trees + trees[:1] * (width - len(trees)))
        return jax.device_put(padded, NamedSharding(mesh, PartitionSpec("task", *axes)))

    def _share(self, trees: list[Any], mesh: Mesh, width: int) -> tuple[Any, Any]:
        """The constants, and the rest of each tree in its lane."""
        (first, structure), everywhere = jax.tree.flatten(trees[0]), NamedSharding(mesh, PartitionSpec())
        common = [self._resident.copy(leaf, everywhere) if constant(leaf) else None for leaf in first]
        own = [
            [leaf if c is None else None for leaf, c in zip(jax.tree.leaves(tree), common, strict=True)]
            for tree in trees
        ]
        return jax.tree.unflatten(structure, common), jax.tree.unflatten(structure, self._put(own, mesh, width))

    def answer(self, calls: list[Call], width: int) -> list[Any]:
        """Each call's result. None if memory is short, or for one with a NaN, as NumPy can say what went wrong."""
        with own_settings():
            arguments = self._share([call.arguments for call in calls], self._mesh(width, 1), width)
            program = programs.for_batch(programs.over_calls, calls[0].stage, *arguments)
            if 2 * _scratch_bytes(program) > free_device_bytes(self.devices[0]):
                return [None] * len(calls)
            found = jax.device_get(program(*arguments))
        spoilt = np.any(
            [np.isnan(leaf).any(axis=tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(found)], axis=0
        )
        return [None if bad else each for each, bad in zip(_unstack(found, len(calls)), spoilt, strict=False)]

    def advance(self, runs: list[Run], width: int, progress: Progress) -> list[Advanced]:
        """Take the runs to their ends, several blocks a call. Their data go to the devices once."""
        first, chains = runs[0], range(len(runs[0].states))
        mesh, traces = self._mesh(width, len(chains)), [list[np.ndarray]() for _ in runs]

        def noise(run: Run, blocks: range) -> Any:
            drawn = [[run.noise(chain, block) for block in blocks] for chain in chains]
            return _stack([_stack(own + own[:1] * (run.at_once - len(own))) for own in drawn])

        with own_settings():
            shared = self._share([run.shared for run in runs], mesh, width)
            states, noises = self._put([_stack(run.states) for run in runs], mesh, width, "chain"), [None] * len(runs)
            for done in range(0, max(run.blocks for run in runs), first.at_once):
                blocks = [range(done, min(run.blocks, done + run.at_once)) for run in runs]
                noises = [noise(run, own) if own else old for run, own, old in zip(runs, blocks, noises, strict=True)]
                counts = self._put([np.int32(len(own)) for own in blocks], mesh, width)
                arguments = *shared, states, self._put(noises, mesh, width, "chain"), counts
                states, new = programs.for_batch(programs.over_lanes, first.program, *arguments)(*arguments)
                for run, own, trace, rows in zip(runs, blocks, traces, np.asarray(new), strict=False):
                    trace += [np.stack([run.kept(block, each) for each in rows[:, block - done]]) for block in own]
                progress.advance(sum(map(len, blocks)) * len(chains) * first.length)
                progress.draw()
        pairs = zip(_unstack(states, len(runs)), traces, strict=True)
        return [Advanced(_unstack(own, len(chains)), np.concatenate(trace, axis=1)) for own, trace in pairs]
