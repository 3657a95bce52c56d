"""Pure fits of many tasks. Each starts at the first effort, and those that fail are fitted again at a higher one."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.fitted import Fitted
from bqsim_jax.fitting.padding import Standardised, of_task, padded_rows
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.summary import Probe, Request, Summary, summarise
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.arrays import MOST_CELLS
from bqsim_jax.runtime.forks import jax_is_usable
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.machine import batch_devices
from bqsim_jax.samplers.plans import Lengths, Plan, Problem, may_lengthen, next_effort, plan_for
from bqsim_jax.samplers.settings import DENSE, Settings

# Few fits need a higher effort, so there a device takes no more than this many at once.
RERUN_LANES = 32


def is_pure(settings: Settings) -> bool:
    """Whether a batch takes this path. Where JAX cannot run, the variational fit still can, in NumPy."""
    return not settings.model.calibrated and (jax_is_usable() or settings.sampler != "variational")


def lane_bytes(plan: Plan, rows: int, columns: int) -> int:
    """Roughly the memory that one fit takes on a device."""
    width, components = columns + plan.resolution.terms, plan.resolution.norms * plan.resolution.modes
    of_rows = max(min(components * rows * width, MOST_CELLS), rows * width)
    of_mixture = (components + plan.walkers) * width**2
    of_draws = plan.walkers * plan.kept * (width + 200)
    of_kernels = plan.walkers * (rows**2 + plan.kept * rows) if plan.sampler in DENSE else 0
    return 4 * (6 * of_rows + 8 * of_mixture + 8 * of_draws + 16 * of_kernels)


def request_of(task: Task, probe: Probe, settings: Settings, usual_rows: int | None) -> Request:
    """The dense samplers take no padding, and rows that are the same in all tasks need none."""
    n = len(task.y)
    data = of_task(task, n if settings.dense or n == usual_rows else padded_rows(n))
    key = task.streams(1)[0].integers(2**32, size=2, dtype=np.uint32)
    convert = partial(np.asarray, dtype=np.float64 if settings.dense else np.float32)
    return Request(key, Standardised(*map(convert, data)), Probe(*map(convert, probe)))


def _program(settings: Settings, effort: int) -> tuple[Program, Lengths]:
    """Lengths are arguments, so efforts that differ only in them share the program."""
    plan, lengths = plan_for(settings, effort)
    return Program(summarise, (settings.model, plan)), Lengths(*np.array(lengths, np.int32))


def on_cpu(settings: Settings, effort: int, requests: list[Request]) -> list[Summary]:
    """One after another, in this thread."""
    from bqsim_jax.runtime import mapping  # it imports JAX

    return [mapping.call_on_cpu(*_program(settings, effort), request, settings.dense) for request in requests]


def on_devices(devices: list[Any], settings: Settings, effort: int, requests: list[Request]) -> list[Summary]:
    """Side by side, as many at a time as the devices' memory allows."""
    from bqsim_jax.runtime import mapping

    data = requests[0].data
    needed = lane_bytes(plan_for(settings, effort)[0], len(data.y), data.x.shape[1] + data.z.shape[1])
    lanes = mapping.lanes_on(devices[0], needed, RERUN_LANES if effort else mapping.MOST_LANES)
    return mapping.call_on_devices(*_program(settings, effort), requests, settings.dense, devices, lanes)


def climb(
    requests: Sequence[Request], settings: Settings, run: Callable[..., list[Summary]]
) -> list[tuple[Summary, int]]:
    """Each request's last summary, with its effort. `run` is `on_cpu` or `on_devices`."""
    results: dict[int, tuple[Summary, int]] = {}
    waiting: dict[tuple[int, tuple], list[int]] = defaultdict(list)
    for place, request in enumerate(requests):
        waiting[0, request.shapes].append(place)
    while waiting:
        effort, shapes = min(waiting)
        places = waiting.pop((effort, shapes))
        for place, summary in zip(places, run(settings, effort, [requests[place] for place in places]), strict=True):
            results[place] = summary, effort
            later = next_effort(settings, effort, int(summary.problems), float(summary.largest_norm))
            if later is not None:
                waiting[later, shapes].append(place)
    return [results[place] for place in range(len(requests))]


def _settled(task: Task, summary: Summary, effort: int, settings: Settings) -> Fitted | Draws:
    """Walkers that have merely not mixed, as under a sparse prior on many predictors, hand over to the long chains."""
    if summary.problems == Problem.MIXING and settings.sampler == "auto" and may_lengthen(settings):
        (draws,) = sample([task], settings)  # alone, so that it does not depend on its batch
        if draws.info["converged"]:
            return draws
    plan, lengths = plan_for(settings, effort)
    return Fitted(task, summary, effort, 0 if settings.sampler == "variational" else lengths.sweeps(plan.kept))


def fit_all(
    tasks: Sequence[Task], probes: Sequence[Probe], settings: Settings, usual_rows: int | None = None
) -> list[Fitted | Draws]:
    """Fit the paper's model to each task, and answer its probe. A result depends on its own task alone."""
    devices = batch_devices(wide=True)
    from bqsim_jax.runtime.mapping import on_cores
    from bqsim_jax.samplers.gibbs.driver import require_memory

    if settings.dense:
        require_memory(max(len(task.y) for task in tasks), settings)
    requests = [request_of(task, probe, settings, usual_rows) for task, probe in zip(tasks, probes, strict=True)]
    if devices:
        results = climb(requests, settings, partial(on_devices, devices))
    else:
        results = on_cores(lambda request: climb([request], settings, on_cpu)[0], requests)
    return [_settled(task, *result, settings) for task, result in zip(tasks, results, strict=True)]
