"""Pure fits of many tasks. Each starts at the first effort, and those that fail are fitted again at a higher one."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.data.extras import Extras
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.fitting.fitted import Fitted
from bqsim_jax.fitting.padding import Dataset, padded_rows
from bqsim_jax.fitting.standardise import scaling_for
from bqsim_jax.fitting.summary import Probe, Request, Summary, summarise
from bqsim_jax.fitting.task import streams
from bqsim_jax.model.spec import extensions
from bqsim_jax.numerics.control import MOST_CELLS
from bqsim_jax.runtime.forks import jax_is_usable
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.machine import batch_devices
from bqsim_jax.samplers.plans import Lengths, Plan, next_effort, plan_for
from bqsim_jax.samplers.settings import DENSE, Settings

# Few fits need a larger plan than the first, so there a device takes no more than this many at once.
RERUN_LANES = 32
WORTH_COMPILING = 200  # fits, on a CPU


class Case(NamedTuple):
    """One fit of a batch, in its data's own units."""

    data: Dataset
    seed: tuple[int, ...]
    probe: Probe


def _is_accelerated() -> bool:
    return bool(batch_devices(wide=True))


def is_pure(settings: Settings, extras: Extras = Extras()) -> bool:
    """Whether a batch takes this path. On a CPU the default model's would seldom repay its compilation."""
    if not settings.model.calibrated:
        return jax_is_usable() or settings.sampler != "variational"
    is_one_index = not (extensions(settings.model) or extras.curves or extras.is_incomplete) and extras.limits is None
    return settings.sampler != "nuts" and is_one_index and _is_accelerated()


def pays_to_compile(fits: int) -> bool:
    """Whether pure fits would finish this many sooner than long chains, which are far quicker to compile."""
    return fits >= WORTH_COMPILING or _is_accelerated()


def in_double(settings: Settings) -> bool:
    """Whether the program runs in 64-bit mode. Even then the tuned sampler passes over the rows in single precision."""
    return settings.dense or settings.model.calibrated


def lane_bytes(plan: Plan, rows: int, columns: int) -> int:
    """Roughly the memory that one fit takes on a device."""
    width, components = columns + plan.resolution.terms, plan.resolution.norms * plan.resolution.modes
    of_rows = max(min(components * rows * width, MOST_CELLS), rows * width)
    of_mixture = (components + plan.walkers) * width**2
    of_draws = plan.walkers * plan.kept * (width + 200)
    of_kernels = plan.walkers * (rows**2 + plan.kept * rows) if plan.sampler in DENSE else 0
    return 4 * (6 * of_rows + 8 * of_mixture + 8 * of_draws + 16 * of_kernels)


def _host_scaling(data: Dataset, settings: Settings) -> Scaling | None:
    """The paper's model is standardised before its data are rounded to single precision."""
    return None if settings.model.calibrated else scaling_for(settings.model, data.x, data.y, data.z, None)


def _standardised(case: Case, scaling: Scaling) -> Case:
    data, probe = case.data, case.probe
    x, y, z = scaling.standardise_x(data.x), scaling.standardise_y(data.y), scaling.standardise_z(data.z)
    points, truth = scaling.standardise_columns(probe.points), scaling.standardise_limits(probe.truth)
    probe = probe._replace(points=points, truth=truth, x_unit=scaling.x_sd / scaling.x_sd.max())
    return Case(data._replace(x=x, y=y, z=z), case.seed, probe)


def _restored(summary: Summary, scaling: Scaling) -> Summary:
    of_sigma = {name: scaling.y_sd * float(part) for name, part in summary.of_sigma.items()}
    return summary._replace(of_sigma=of_sigma, curve=scaling.restore_y(summary.curve.astype(float)))


def request_of(case: Case, settings: Settings, usual_rows: int | None) -> Request:
    """The dense samplers take no padding, and rows that are the same in all cases need none."""
    n, precision = len(case.data.y), np.float64 if in_double(settings) else np.float32
    *numbers, groups = case.data.with_rows(n if settings.dense or n == usual_rows else padded_rows(n))
    key = streams(case.seed, case.data.tau, 1)[0].integers(2**32, size=2, dtype=np.uint32)
    data = Dataset(*(np.asarray(part, precision) for part in numbers))._replace(groups=groups)
    return Request(key, data, Probe(*(np.asarray(part, precision) for part in case.probe)))


def _program(settings: Settings, effort: int) -> tuple[Program, Lengths]:
    """Lengths are arguments, so efforts that differ only in them share the program."""
    plan, lengths = plan_for(settings, effort)
    model = settings.model if settings.model.calibrated else replace(settings.model, transform=None)
    return Program(summarise, (model, plan)), Lengths(*np.array(lengths, np.int32))


def on_cpu(settings: Settings, effort: int, requests: list[Request]) -> list[Summary]:
    """One after another, in this thread."""
    from bqsim_jax.runtime import mapping  # it imports JAX

    return [mapping.call_on_cpu(*_program(settings, effort), request, in_double(settings)) for request in requests]


def on_devices(devices: list[Any], settings: Settings, effort: int, requests: list[Request]) -> list[Summary]:
    """Side by side, as many at a time as the devices' memory allows."""
    from bqsim_jax.runtime import mapping

    data = requests[0].data
    plan, first_plan = plan_for(settings, effort)[0], plan_for(settings, 0)[0]
    needed = lane_bytes(plan, len(data.y), data.x.shape[1] + data.z.shape[1])
    needed *= 1 + settings.model.calibrated  # most of its arrays are in double precision
    most = mapping.MOST_LANES if plan == first_plan else RERUN_LANES  # efforts that share a plan share a program
    lanes = mapping.lanes_on(devices[0], needed, most)
    return mapping.call_on_devices(*_program(settings, effort), requests, in_double(settings), devices, lanes)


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


def fit_all(cases: Sequence[Case], settings: Settings, usual_rows: int | None = None) -> list[Fitted]:
    """Fit each case, and answer its probe. A result depends on its own case alone."""
    devices = batch_devices(wide=True)
    from bqsim_jax.runtime.mapping import on_cores
    from bqsim_jax.samplers.gibbs.driver import require_memory

    if settings.dense:
        require_memory(max(len(case.data.y) for case in cases), settings)
    scalings = [_host_scaling(case.data, settings) for case in cases]
    requests = [
        request_of(case if scaling is None else _standardised(case, scaling), settings, usual_rows)
        for case, scaling in zip(cases, scalings, strict=True)
    ]
    if devices:
        results = climb(requests, settings, partial(on_devices, devices))
    else:
        results = on_cores(lambda request: climb([request], settings, on_cpu)[0], requests)
    return [
        Fitted(summary if scaling is None else _restored(summary, scaling), effort, settings)
        for (summary, effort), scaling in zip(results, scalings, strict=True)
    ]
