"""A pure fit's summary, in the words of a table."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.fitting import checks, notes
from bqsim_jax.fitting.summary import Summary
from bqsim_jax.fitting.task import Task
from bqsim_jax.samplers.convergence import DIVERGENT_SHARE
from bqsim_jax.samplers.plans import Problem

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
