"""What a fit has to say about itself: its warnings, and the doubts that go beside an index."""

import inspect
import warnings
from collections import Counter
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
    """The notes on the data, then those on the taus. Each kind is given once, in the words of its first tau."""
    kinds: dict[tuple[str, int], list[tuple[str, str]]] = {}
    for tau, draws in zip(record.taus, record.draws, strict=True):
        seen = Counter[str]()
        for note in draws.info["notes"]:
            kinds.setdefault((note["code"], seen[note["code"]]), []).append((f"{tau:g}", note["message"]))
            seen[note["code"]] += 1
    return (*record.design.notes, *map(_for_all_taus, kinds.values()))


def _for_all_taus(notes: list[tuple[str, str]]) -> str:
    taus, words = zip(*notes, strict=True)
    return f"tau {', '.join(taus)}: {words[0]}" + f" (The details are those of tau {taus[0]}.)" * (len(set(words)) > 1)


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


def _index_warning(draws: Draws) -> str:
    if draws.info.get("identifies") == "span":
        return "the data identify only the span of the indices. Do not interpret one on its own."
    if not draws.info["identified"]:
        return "the data do not identify a direction. Do not interpret this index."
    return (
        f"the index has {len(draws.info['modes'])} modes. The estimate is the heaviest one's and the interval spans "
        "them all. See fit.modes()."
    )


def warn_of_index(record: Record) -> None:
    """Say so when a table is about to show an index that is not one direction."""
    taus_of: dict[str, list[str]] = {}
    for tau, draws in zip(record.taus, record.draws, strict=True):
        if index_doubt(draws):
            taus_of.setdefault(_index_warning(draws), []).append(f"{tau:g}")
    for words, taus in taus_of.items():
        warn(f"tau {', '.join(taus)}: {words}")
