"""The posterior behind a fit's draws, whole again."""

from dataclasses import replace

from bqsim_jax.approximate import domain
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.default import gaussians_of
from bqsim_jax.fitting.ladder_draws import LadderDraws
from bqsim_jax.fitting.series_draws import SeriesDraws
from bqsim_jax.fitting.task import Task
from bqsim_jax.interop.target import Coordinates, Target, of_gaussian
from bqsim_jax.model.constants import KERNEL_TOLERANCE
from bqsim_jax.model.index import normalise
from bqsim_jax.model.spec import Model
from bqsim_jax.results.index import index_estimate
from bqsim_jax.results.record import Record, completed, tasks


def _coordinates(draws: SeriesDraws, task: Task, model: Model) -> Coordinates:
    """The paper's model's posterior, in coordinates that suit it."""
    posterior = replace(draws.posterior, table=task.table, loss=draws.posterior.loss or task.posterior(model).loss)
    if posterior.index.basis is None:  # the dense samplers need none
        basis = domain.cover(posterior, domain.some_directions(posterior, draws.values), 0, False)
        size = domain.size_needed(draws.values["norm"] * basis.half_width, KERNEL_TOLERANCE, domain.SIZES[-1])
        posterior = posterior.with_index(basis=replace(basis, size=int(min(size, domain.SIZES[-1]))))
    return Coordinates(posterior, normalise(index_estimate(draws), posterior.index.gram))


def target(record: Record) -> Target:
    """Of a record with one tau. The default model's fit from a file up to format 3 is made again, by today's steps."""
    if len(record.draws) > 1:
        raise InputError(f"Each tau has its own posterior. Name one of {', '.join(map(str, record.taus))}.")
    (draws,), x_sd, (task,) = record.draws, record.design.scaling.x_sd, tasks(record.design, record.taus, ())
    if isinstance(draws, LadderDraws):
        return of_gaussian(draws.gaussian, task.table, x_sd)
    assert isinstance(draws, SeriesDraws)
    settings = record.settings()  # refuses a loaded fit whose prior was a user's own
    if not settings.model.calibrated:
        return _coordinates(draws, task, settings.model).target(x_sd)
    completion = completed(record.design, record.taus, (record.options["seed"],), settings)
    return of_gaussian(gaussians_of(completion.tasks, settings)[0], completion.tasks[0].table, x_sd)
