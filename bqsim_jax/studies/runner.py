"""Run a simulation study: plan it, skip what is stored, fit the rest here or on a cluster."""

import os
from contextlib import closing
from typing import Any

import numpy as np

from bqsim_jax.model.spec import Model
from bqsim_jax.runtime.progress import progress_bar
from bqsim_jax.studies.cluster import check_client, run_on_cluster
from bqsim_jax.studies.designs import Generator, Sample
from bqsim_jax.studies.plan import Plan, make_plan, study_settings
from bqsim_jax.studies.replicate import Assignment, run_assignment
from bqsim_jax.studies.result import Study, warn_of_trouble
from bqsim_jax.studies.store import Store, key_of, plain


def _fingerprint(sample: Sample) -> list[float]:
    """A few numbers that change when a generator does, whatever its name."""
    parts = [sample.x, sample.y, sample.index, sample.groups, sample.sigma]
    parts.append(None if sample.quantile is None else sample.quantile(sample.x))
    parts += [sample.smooth or None, None if sample.censored is None else np.tanh(sample.censored), sample.event]
    arrays = [np.nan_to_num(np.ravel(part).astype(float)) for part in parts if part is not None]
    # Positive terms cannot cancel, and unequal ones notice a change of sign or order.
    return [float(np.mean((np.abs(a) + a / 2) * np.linspace(1, 2, len(a)))) for a in arrays]


def _try_cells(plan: Plan) -> tuple[list[Assignment], list[float]]:
    """Try the design in every cell, so that a broken one is refused before any fit."""
    assignments, fingerprint = [], []
    for cell in plan.cells:
        specimen = plan.specimen(cell)
        assignments.append(Assignment(cell, specimen.x.shape, list(range(plan.replicates))))
        fingerprint += _fingerprint(specimen)
    return assignments, fingerprint


def _unfinished(assignments: list[Assignment], records: dict[tuple, dict[str, Any]]) -> list[Assignment]:
    """Failed replicates are tried again, since the cause may have been the machine."""
    done = {key for key, record in records.items() if "error" not in record}
    rest = [
        assignment._replace(replicates=[r for r in assignment.replicates if (*assignment.cell, r) not in done])
        for assignment in assignments
    ]
    return [assignment for assignment in rest if assignment.replicates]


def study(
    design: str | Generator,
    n: Any = 100,
    tau: Any = 0.5,
    replicates: int = 100,
    *,
    method: Any = "BQSIM",
    smooth: Any = None,
    random: str | None = None,
    censored: Any = None,
    missing: str = "raise",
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
            on with the true quantile as a function of x, cluster labels, the true ALD scale,
            smooth terms, limits of censoring, and the events of survival times.
        n, tau, method: One value or a list of each; every combination is a cell. Methods are "BQSIM" and "QSIM".
        replicates: Data sets in each cell.
        smooth, censored: Positions of columns, and limits, as for `fit`. They replace the design's own.
        random: As for `fit`. The columns are x1, x2 and so on, and the design's cluster labels are `groups`.
        missing: What to do with a NaN in x, as for `fit`.
        model, sampler, chains, warmup, draws: As for `fit`.
        seed: With a replicate's number, it fixes that replicate's data and draws.
        out: A folder in which batches are saved as they finish. The same call resumes from it.
        client: A `distributed.Client`, or a Dask scheduler's address, to run on.
        progress: Show a progress bar.
    """
    sampling = study_settings(model, sampler, chains, warmup, draws)
    extras = {
        "smooth": smooth,
        "censored": censored,
        "random": random,
        "missing": None if missing == "raise" else missing,
    }
    plan = make_plan(design, n, tau, method, replicates, seed, sampling, **extras)
    assignments, fingerprint = _try_cells(plan)
    check_client(client)
    settings, records = plain(plan.description()), {}
    store = None if out is None else Store(out)
    if store is not None:
        records = store.records()
        settings = store.begin(settings, fingerprint)
    assignments, total = _unfinished(assignments, records), len(assignments) * plan.replicates
    if client is None or not assignments:
        batches = (batch for assignment in assignments for batch in run_assignment(plan, assignment))
    else:
        batches = run_on_cluster(plan, assignments, client)
    stored = total - sum(len(assignment.replicates) for assignment in assignments)
    with closing(batches), progress_bar(progress, desc=plan.name, total=total, initial=stored, unit="fit") as bar:
        for batch in map(plain, batches):
            if store is not None:
                store.add(batch)
            records.update((key_of(record), record) for record in batch)
            bar.update(len(batch))
    result = Study(settings, records)
    warn_of_trouble(result)
    return result
