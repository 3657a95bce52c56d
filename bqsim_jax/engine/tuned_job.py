"""The tuned sampler's job: prepare, warm up, sample, and go on or start again for as long as that is needed."""

from bqsim_jax.engine import schedule
from bqsim_jax.engine.draws import Draws
from bqsim_jax.engine.finish import align, finish
from bqsim_jax.engine.request import Job
from bqsim_jax.engine.task import Settings, Task
from bqsim_jax.engine.tuned_chains import Chains
from bqsim_jax.tuning import adapt
from bqsim_jax.tuning.calibration import prepare

# The end of warm-up, and the time after any later change, in which only step sizes adapt.
SETTLING = 50
FIRST_WINDOW = 150
# Chains this far from convergence are tuned again from their draws, which are then discarded.
POOR_RHAT, POOR_ESS = 1.04, 80
# The layout may change this often. It only grows, so the bound is a safeguard.
MOST_LAYOUTS = 8


def warm_up(chains: Chains, sweeps: int) -> Job[None]:
    """Windows that double in length, each ending in new anchors; then step sizes alone."""
    window, layouts = FIRST_WINDOW, 1
    while sweeps >= 2 * SETTLING:
        window = sweeps - SETTLING if sweeps - SETTLING < 3 * window else window
        trace = (yield from chains.advance(window, adapting=True))[:, window // 4 :]
        if layouts < MOST_LAYOUTS and chains.grow(trace):
            layouts += 1
        else:
            chains.refresh(trace)
            sweeps, window = sweeps - window, 2 * window
    if sweeps:
        yield from chains.advance(sweeps, adapting=True)


def tuned_job(task: Task, settings: Settings) -> Job[Draws]:
    """Sample one posterior."""
    data = (task.x, task.y, task.z, task.weights, task.groups)
    prepared = prepare(*data, task.tau, settings.model, settings.largest_basis)
    *rngs, last = schedule.streams(task, settings.chains + 1)
    chains = Chains(prepared.problem, prepared.survey, settings, rngs, task.starts)
    count, warmup = schedule.kept_draws(settings, len(task.y)), schedule.warmup_sweeps(settings)
    yield from warm_up(chains, warmup)
    trace = yield from chains.advance(count)
    thin, layouts = 1, 1
    while True:
        if layouts < MOST_LAYOUTS and chains.grow(trace):
            layouts += 1
            yield from warm_up(chains, max(warmup, 2 * SETTLING))
            trace = yield from chains.advance(count * thin, thin)
            continue
        values, stats = chains.read(trace)
        values, stats["mode"] = align(values, prepared.problem.gram, stats["mode"])
        verdict = schedule.judge(values, settings.brief)
        suffices = adapt.basis_suffices(prepared.problem, chains.survey, chains.pooled(trace))
        # Dear sweeps spend the budget faster, and more sweeps cannot mend a basis that is too small.
        spent = 2 * thin * chains.effort(trace) > settings.budget
        if verdict.ends(settings) or spent or not suffices:
            break
        if verdict.rhat > POOR_RHAT or verdict.ess < POOR_ESS:
            chains.refresh(trace)
            yield from chains.advance(2 * SETTLING, adapting=True)
            trace = yield from chains.advance(2 * count * thin, 2 * thin)
        else:
            trace = schedule.lengthen(trace, (yield from chains.advance(count * thin, thin)))
        thin *= 2
    facts = {"sweeps": chains.sweeps, "warmup": chains.sweeps - count * thin, "basis_suffices": suffices}
    return finish(task, prepared, values, stats, verdict, facts | {"clamped": chains.survey.layout.clamped}, last)
