"""Run a study's batches on a Dask cluster. Only the plan goes out and only summaries come back."""

from collections.abc import Generator
from contextlib import ExitStack
from importlib import metadata
from typing import Any

from bqsim_jax.errors import InputError
from bqsim_jax.results.notes import warn
from bqsim_jax.studies.batches import batch_size
from bqsim_jax.studies.plan import Plan
from bqsim_jax.studies.replicate import Assignment, Outcome, run_assignment
from bqsim_jax.version import __version__

# Enough pieces that the workers finish together, and that a lost one costs little.
PIECES_PER_WORKER = 4
CONNECT_SECONDS = 10


def check_client(client: Any) -> None:
    """Refuse what is neither None, a Dask client nor an address."""
    if client is None:
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A cluster needs Dask. In a clone of the project, run: pip install ".[dask]"') from error
    if not isinstance(client, Client) and not (isinstance(client, str) and client.strip()):
        raise InputError(f"client must be a distributed.Client or a scheduler's address, not {client!r}.")


def _connect(client: Any, stack: ExitStack) -> Any:
    from distributed import Client

    if not isinstance(client, str):
        return client
    try:
        return stack.enter_context(Client(client, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {client}: {error}. Check the address.") from error


def _versions() -> dict[str, str]:
    return {"bqsim-jax": __version__, "jax": metadata.version("jax")}


def _await_workers(client: Any) -> None:
    """A queue may hold them back for hours, so it only says that it waits."""
    try:
        client.wait_for_workers(1, timeout=CONNECT_SECONDS)
    except TimeoutError:
        warn(f"The Dask cluster has had no workers for {CONNECT_SECONDS} s, so the study waits. Start some.")
        client.wait_for_workers(1)


def _on_worker(plan: Plan, assignment: Assignment, versions: dict[str, str]) -> list[Outcome]:
    """A worker cuts its assignment into batches again, by its own memory."""
    for name, version in _versions().items():
        if version != versions[name]:
            raise InputError(
                f"A Dask worker has {name} {version}, and this process has {versions[name]}, so their results would "
                "differ. Install the same version on all."
            )
    return [record for batch in run_assignment(plan, assignment) for record in batch]


def run_on_cluster(plan: Plan, assignments: list[Assignment], client: Any) -> Generator[list[Outcome], None, None]:
    """Yield batches as they finish. Dask gives a lost worker's batches to the others."""
    from distributed import as_completed

    with ExitStack() as stack:
        client = _connect(client, stack)
        _await_workers(client)
        # The workers may have accelerators that this machine lacks, so they say how large a batch should be.
        sizes = client.gather(
            [
                client.submit(batch_size, assignment.shape, assignment.cell.method, plan.settings, pure=False)
                for assignment in assignments
            ]
        )
        pieces = PIECES_PER_WORKER * max(1, len(client.nthreads()))
        share = -(-sum(len(assignment.replicates) for assignment in assignments) // pieces)
        parts = [
            part
            for assignment, size in zip(assignments, sizes, strict=True)
            for part in assignment.split(min(size, share))
        ]
        pending = {client.submit(_on_worker, plan, part, _versions(), pure=False) for part in parts}
        stack.callback(lambda: client.cancel(list(pending)))
        for future in as_completed(pending, loop=client.loop):
            yield future.result()
            pending.remove(future)
