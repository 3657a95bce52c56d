"""What a fit has to say about itself: its warnings, and the doubts that go beside an index."""

import inspect
import warnings
from pathlib import Path

from bqsim_jax.errors import FitWarning
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.results.record import Record

PACKAGE = Path(__file__).parents[1]
NO_DIRECTION = "direction not identified"


def warn(message: str) -> None:
    """Emit a FitWarning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def messages(record: Record) -> tuple[str, ...]:
    """The notes on the data, then those on each tau. A note shared by several taus is given once."""
    taus_of: dict[str, list[str]] = {}
    for tau, draws in zip(record.taus, record.draws, strict=True):
        for note in draws.info["notes"]:
            taus_of.setdefault(note["message"], []).append(f"{tau:g}")
    return (*record.design.notes, *(f"tau {', '.join(taus)}: {message}" for message, taus in taus_of.items()))


def index_doubt(draws: Draws) -> str:
    """Why this index must not be read as one direction, or nothing."""
    if draws.info.get("identifies") == "span":
        return "only the span identified"
    if not draws.info["identified"]:
        return NO_DIRECTION
    modes = draws.info["modes"]
    return f"heaviest of {len(modes)} modes" if len(modes) > 1 else ""


def doubts(draws: Draws) -> str:
    """The doubt on the index and on convergence, in a few words for a table cell or a plot title."""
    return "; ".join(filter(None, [index_doubt(draws), "" if draws.info["converged"] else "not converged"]))


def warn_of_index(record: Record) -> None:
    """Say so when a table is about to show an index that is not one direction."""
    for tau, draws in zip(record.taus, record.draws, strict=True):
        if draws.info.get("identifies") == "span":
            warn(f"tau {tau:g}: the data identify only the span of the indices. Do not interpret one on its own.")
        elif not draws.info["identified"]:
            warn(f"tau {tau:g}: the data do not identify a direction. Do not interpret this index.")
        elif index_doubt(draws):
            warn(
                f"tau {tau:g}: the index has {len(draws.info['modes'])} modes. The estimate is the heaviest one's and "
                "the interval spans them all. See fit.modes()."
            )
