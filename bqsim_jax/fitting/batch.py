"""Pure fits of many tasks. Each starts at the first effort, and those that fail are fitted again at a higher one."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from bqsim_jax.fitting import checks, notes
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.padding import Standardised, of_task, padded_rows
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.summary import Probe, Summary, summarise
from bqsim_jax.fitting.task import Task
from bqsim_jax.model.arrays import MOST_CELLS
from bqsim_jax.runtime.forks import jax_is_usable
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.machine import batch_devices
from bqsim_jax.samplers.convergence import DIVERGENT_SHARE
from bqsim_jax.samplers.plans import Lengths, Plan, Problem, may_lengthen, next_effort, plan_for
from bqsim_jax.samplers.settings import Settings

# Few fits need a higher effort, so there a device takes no more than this many at once.
RERUN_LANES = 32
CODES = {
    "not_converged": Problem.MIXING | Problem.RIVAL_MODE,
    "approximation": Problem.APPROXIMATION,
    "basis": Problem.ROUGH_LINK | Problem.SHORT_INTERVAL | Problem.COARSE_GRID,
}


class Fitted(NamedTuple):
    """A task's summary, from the last effort that was tried."""

    task: Task
    summary: Summary
    effort: int
    sweeps: int  # of each chain or walker; 0 under the variational fit

    def _codes(self, check_residuals: bool) -> Iterator[str]:
        task, found = self.task, self.summary
        yield from (code for code, problems in CODES.items() if problems & int(found.problems))
        if found.divergent_share > DIVERGENT_SHARE:
            yield "divergences"
        yield from (code for code, _ in (*task.notes, *notes.about_data(task)))
        if found.runaway_share > notes.RUNAWAY_SHARE or Problem.ROUGH_LINK & int(found.problems):
            yield "runaway"
        if not found.identified:
            yield "no_direction"
        elif found.several_modes:
            yield "modes"
        if check_residuals:
            residuals = checks.check(task, task.x @ found.estimate_std, found.curve[: len(task.y)])
            if found.identified and not residuals["shares_pass"]:
                yield "lack_of_fit"
            if not residuals["neighbours_pass"]:
                yield "neighbours"

    def diagnosis(self, check_residuals: bool = False) -> dict[str, Any]:
        """Plain values for a table. A variational fit has no chains, and so NaN for their measures."""
        found = self.summary
        figures = {"rhat": found.rhat, "ess": found.ess, "index_ess": found.index_ess, "sweeps": self.sweeps}
        figures = {name: float(figure) if self.sweeps else np.nan for name, figure in figures.items()}
        codes = " ".join(self._codes(check_residuals))
        return figures | {"converged": not found.problems, "effort": self.effort, "notes": codes}


def is_pure(settings: Settings) -> bool:
    """Whether a batch takes this path. Where JAX cannot run, the variational fit still can, in NumPy."""
    return not settings.model.calibrated and (jax_is_usable() or settings.sampler != "variational")


def lane_bytes(plan: Plan, rows: int, columns: int) -> int:
    """Roughly the memory that one fit takes on a device."""
    width, components = columns + plan.resolution.terms, plan.resolution.norms * plan.resolution.modes
    of_rows = max(min(components * rows * width, MOST_CELLS), rows * width)
    of_mixture = (components + plan.walkers) * width**2
    of_draws = plan.walkers * plan.kept * (width + 200)
    of_kernels = plan.walkers * (rows**2 + plan.kept * rows) if plan.sampler.endswith("collapsed") else 0
    return 4 * (6 * of_rows + 8 * of_mixture + 8 * of_draws + 16 * of_kernels)


def inputs_of(task: Task, probe: Probe, settings: Settings, usual_rows: int | None) -> tuple:
    """The dense samplers take no padding, and rows that are the same in all tasks need none."""
    n = len(task.y)
    data = of_task(task, n if settings.dense or n == usual_rows else padded_rows(n))
    dtype = np.float64 if settings.dense else np.float32
    key = task.streams(1)[0].integers(2**32, size=2, dtype=np.uint32)
    convert = partial(np.asarray, dtype=dtype)
    return key, Standardised(*map(convert, data)), Probe(*map(convert, probe))


def _shape(inputs: tuple) -> Hashable:
    return tuple(part.shape for each in inputs[1:] for part in each)


def climb(
    inputs: Sequence[tuple], settings: Settings, call: Callable[..., list[Summary]]
) -> list[tuple[Summary, int, int]]:
    """The last summary, effort and sweeps of each input. `call` is `on_cpu` or `on_devices`."""
    results: dict[int, tuple[Summary, int, int]] = {}
    waiting: dict[tuple[int, Hashable], list[int]] = defaultdict(list)
    for place, each in enumerate(inputs):
        waiting[0, _shape(each)].append(place)
    while waiting:
        effort, shape = min(waiting, key=lambda group: group[0])
        places, (plan, lengths) = waiting.pop((effort, shape)), plan_for(settings, effort)
        sweeps = 0 if settings.sampler == "variational" else lengths.sweeps(plan.kept)
        program = Program(summarise, (settings.model, plan))
        found = call(program, effort, Lengths(*np.array(lengths, np.int32)), [inputs[place] for place in places])
        for place, summary in zip(places, found, strict=True):
            results[place] = summary, effort, sweeps
            if (later := next_effort(settings, effort, int(summary.problems), float(summary.largest_norm))) is not None:
                waiting[later, shape].append(place)
    return [results[place] for place in range(len(inputs))]


def on_cpu(program: Program, effort: int, lengths: Lengths, inputs: list[tuple]) -> list[Summary]:
    """One after another, in this thread."""
    from bqsim_jax.runtime import mapping  # it imports JAX

    return [mapping.call_on_cpu(program, lengths, each, each[1].y.dtype == np.float64) for each in inputs]


def on_devices(
    devices: list[Any], program: Program, effort: int, lengths: Lengths, inputs: list[tuple]
) -> list[Summary]:
    """Side by side, as many at a time as the devices' memory allows."""
    from bqsim_jax.runtime import mapping

    plan, data = cast(Plan, program.options[1]), inputs[0][1]
    needed = lane_bytes(plan, len(data.y), data.x.shape[1] + data.z.shape[1])
    lanes = mapping.lanes_on(devices[0], needed, RERUN_LANES if effort else mapping.MOST_LANES)
    return mapping.call_on_devices(program, lengths, inputs, data.y.dtype == np.float64, devices, lanes)


def _or_long_chains(fitted: Fitted, settings: Settings) -> Fitted | Draws:
    """The last effort for walkers that have merely not mixed, as under a sparse prior on many predictors."""
    if fitted.summary.problems != Problem.MIXING or settings.sampler != "auto" or not may_lengthen(settings):
        return fitted
    (draws,) = sample([fitted.task], settings)  # alone, so that it does not depend on its batch
    return draws if draws.info["converged"] else fitted


def fit_all(
    tasks: Sequence[Task], probes: Sequence[Probe], settings: Settings, usual_rows: int | None = None
) -> list[Fitted | Draws]:
    """Fit the paper's model to each task, and answer its probe. A result depends on its own task alone."""
    devices = batch_devices(wide=True)
    from bqsim_jax.runtime.mapping import on_cores
    from bqsim_jax.samplers.gibbs.driver import require_memory

    if settings.dense:
        require_memory(max(len(task.y) for task in tasks), settings)
    inputs = [inputs_of(task, probe, settings, usual_rows) for task, probe in zip(tasks, probes, strict=True)]
    if devices:
        results = climb(inputs, settings, partial(on_devices, devices))
    else:
        results = on_cores(lambda each: climb([each], settings, on_cpu)[0], inputs)
    return [_or_long_chains(Fitted(task, *result), settings) for task, result in zip(tasks, results, strict=True)]
