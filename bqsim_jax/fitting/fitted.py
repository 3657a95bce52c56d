"""A pure fit's summary in the words of a table, and the full fits that take over where it has failed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.fitting import checks, notes
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.summary import Summary
from bqsim_jax.fitting.task import Task
from bqsim_jax.samplers.convergence import DIVERGENT_SHARE
from bqsim_jax.samplers.plans import Problem, may_lengthen, plan_for
from bqsim_jax.samplers.settings import Settings

CODES = {
    "not_converged": Problem.INPUT | Problem.MIXING | Problem.RIVAL_MODE,
    "approximation": Problem.APPROXIMATION,
    "basis": Problem.ROUGH_LINK | Problem.SHORT_INTERVAL | Problem.COARSE_GRID,
    "wrong_answer": Problem.WRONG_ANSWER,
}


class Fitted(NamedTuple):
    """A summary, from the last effort that was tried."""

    summary: Summary
    effort: int
    settings: Settings

    @property
    def needs_full_fit(self) -> bool:
        """Whether more rounds or long chains could mend it. A paper's link that outgrows every grid stays noise."""
        problems = int(self.summary.problems) & ~(0 if may_lengthen(self.settings) else Problem.MIXING)
        if self.settings.model.calibrated:
            return problems != 0
        return problems == Problem.INPUT or (problems == Problem.MIXING and self.settings.sampler == "auto")

    def _codes(self, of_data: Iterable[str]) -> Iterator[str]:
        summary = self.summary
        yield from (code for code, problems in CODES.items() if problems & int(summary.problems))
        if summary.divergent_share > DIVERGENT_SHARE:
            yield "divergences"
        yield from of_data
        is_rough = summary.runaway_share > notes.RUNAWAY_SHARE or Problem.ROUGH_LINK & int(summary.problems)
        if is_rough and not self.settings.model.calibrated:
            yield "runaway"
        if not summary.identified:
            yield "no_direction"
        elif summary.several_modes:
            yield "modes"

    def residual_codes(self, task: Task) -> Iterator[str]:
        """Of a fit whose curve was read at its task's own rows."""
        assert task.scaling is not None
        curve = task.scaling.standardise_limits(self.summary.curve[: len(task.y)])
        residuals = checks.check(task, task.x @ self.summary.estimate_std, curve)
        if self.summary.identified and not residuals["shares_pass"]:
            yield "lack_of_fit"
        if not residuals["neighbours_pass"]:
            yield "neighbours"

    def diagnosis(self, of_data: Iterable[str], of_residuals: Iterable[str] = ()) -> dict[str, Any]:
        """Plain values for a table, with these further codes. A variational fit has no chains, and NaN for them."""
        summary, (plan, lengths) = self.summary, plan_for(self.settings, self.effort)
        figures = {name: float(getattr(summary, name)) for name in ("rhat", "ess", "index_ess")}
        figures["sweeps"] = float(lengths.sweeps(plan.kept))
        if self.settings.model.calibrated:
            figures["sweeps"] = np.nan
        elif self.settings.sampler == "variational":
            figures = dict.fromkeys(figures, np.nan)
        codes = " ".join([*self._codes(of_data), *of_residuals])
        return figures | {"converged": not summary.problems, "effort": self.effort, "notes": codes}


def mended(fits: Sequence[Fitted], task_of: Callable[[int], Task]) -> list[Fitted | Draws]:
    """The fits, with the draws of a full fit in place of those that need one. `task_of` takes a fit's place."""
    places = [place for place, fit in enumerate(fits) if fit.needs_full_fit]
    results: list[Fitted | Draws] = list(fits)
    for place, draws in zip(
        places, sample(list(map(task_of, places)), fits[0].settings) if places else [], strict=True
    ):
        if draws.info["converged"] or fits[place].summary.problems != Problem.MIXING:
            results[place] = draws
    return results
