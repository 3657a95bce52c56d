"""Run a simulation study: plan it, skip what is stored, fit the rest here or on a cluster."""

import os
from contextlib import closing
from typing import Any

import numpy as np

from bqsim_jax.model.spec import Model
from bqsim_jax.studies.batches import progress_bar
from bqsim_jax.studies.cluster import check_client, run_on_cluster
from bqsim_jax.studies.designs import Generator, Sample
from bqsim_jax.studies.plan import Plan, make_plan, study_settings
from bqsim_jax.studies.replicate import Job, run_job
from bqsim_jax.studies.result import Study, warn_of_trouble
from bqsim_jax.studies.store import Store, key_of, plain


def _fingerprint(sample: Sample) -> list[float]:
    """A few numbers that change when a generator does, whatever its name."""
    parts = [sample.x, sample.y, sample.index, sample.groups, sample.sigma]
    parts.append(None if sample.quantile is None else sample.quantile(sample.x))
    arrays = [np.nan_to_num(np.ravel(part)) for part in parts if part is not None]
    # Positive terms cannot cancel, and unequal ones notice a change of sign or order.
    return [float(np.mean((np.abs(a) + a / 2) * np.linspace(1, 2, len(a)))) for a in arrays]


def _survey(plan: Plan) -> tuple[list[Job], list[float]]:
    """Try the design in every cell, so that a broken one is refused before any fit."""
    jobs, fingerprint = [], []
    for cell in plan.cells:
        specimen = plan.specimen(cell)
        jobs.append(Job(cell, specimen.x.shape, list(range(plan.replicates))))
        fingerprint += _fingerprint(specimen)
    return jobs, fingerprint


def _unfinished(jobs: list[Job], records: dict[tuple, dict[str, Any]]) -> list[Job]:
    """Failed replicates are tried again, since the cause may have been the machine."""
    done = {key for key, record in records.items() if "error" not in record}
    rest = [job._replace(replicates=[r for r in job.replicates if (*job.cell, r) not in done]) for job in jobs]
    return [job for job in rest if job.replicates]


def study(
    design: str | Generator,
    n: Any = 100,
    tau: Any = 0.5,
    replicates: int = 100,
    *,
    method: Any = "BQSIM",
    model: Model | str = "paper",
    sampler: str = "auto",
    chains: int = 2,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Simulate data sets with a known index, fit each, and measure the errors.

    Args:
        design: A built-in design such as "example1", or a function `(rng, n, tau) -> (x, y, index)`. The tuple may go
            on with the true quantile as a function of x, cluster labels, and the true ALD scale.
        n, tau, method: One value or a list of each; every combination is a cell. Methods are "BQSIM" and "QSIM".
        replicates: Data sets in each cell.
        model, sampler, chains, warmup, draws: As for `fit`.
        seed: With a replicate's number, it fixes that replicate's data and draws.
        out: A folder in which batches are saved as they finish. The same call resumes from it.
        client: A `distributed.Client`, or a Dask scheduler's address, to run on.
        progress: Show a progress bar.
    """
    plan = make_plan(design, n, tau, method, replicates, seed, study_settings(model, sampler, chains, warmup, draws))
    jobs, fingerprint = _survey(plan)
    check_client(client)
    settings, records = plain(plan.description()), {}
    store = None if out is None else Store(out)
    if store is not None:
        store.begin(settings, fingerprint)
        records = store.records()
    jobs, total = _unfinished(jobs, records), len(jobs) * plan.replicates
    if client is None or not jobs:
        batches = (batch for job in jobs for batch in run_job(plan, job))
    else:
        batches = run_on_cluster(plan, jobs, client)
    stored = total - sum(len(job.replicates) for job in jobs)
    with closing(batches), progress_bar(progress, desc=plan.name, total=total, initial=stored, unit="fit") as bar:
        for batch in map(plain, batches):
            if store is not None:
                store.add(batch)
            records.update((key_of(record), record) for record in batch)
            bar.update(len(batch))
    result = Study(settings, records)
    warn_of_trouble(result)
    return result
