"""The tuned sampler's chains for one task, as the host sees them between blocks."""

import numpy as np

from bqsim_jax.engine.request import Job, Program, Run
from bqsim_jax.engine.task import Settings
from bqsim_jax.model import chebyshev
from bqsim_jax.sampling import geometry
from bqsim_jax.sampling.state import HYPER_UNIFORMS, MOST_REPEATS, UNIFORMS, Noise, Record
from bqsim_jax.sampling.sweep import block, gamma_shapes
from bqsim_jax.tuning import adapt
from bqsim_jax.tuning.cost import EASY_STEPS, Cost
from bqsim_jax.tuning.layout import SIZES, unit
from bqsim_jax.tuning.standin import Problem
from bqsim_jax.tuning.survey import Survey
from bqsim_jax.tuning.target import CHUNK_ROWS, first_state, make_target, pack_rows, retarget

# A block runs without the host, so it is kept to about a second. Its length is part of the compiled program.
LONG_BLOCK, SHORT_BLOCK, LARGE_N = 50, 10, 50_000
# Step sizes adapt at the rate GAIN / (GAIN_DELAY + sweeps since the last change).
GAIN, GAIN_DELAY = 4.0, 10.0
# Chains start this many posterior sds from their peak, so that R-hat has something to see.
OVERDISPERSION = 2.0
# A brief run does not wait for the norm and gamma, so it moves them no more often than at this many steps.
BRIEF_STEPS = 10
FIELDS, STEPS = len(Record._fields), Record._fields.index("n_steps")


class Chains:
    """States, random streams and tuning."""

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        settings: Settings,
        rngs: list[np.random.Generator],
        starts: np.ndarray | None,
    ) -> None:
        self.problem, self.settings, self.rngs = problem, settings, rngs
        self.length = LONG_BLOCK if len(problem.y) <= LARGE_N else SHORT_BLOCK
        self.sweeps = 0
        directions = [
            survey.peaks[chain % len(survey.peaks)].directions(
                problem.gram, OVERDISPERSION * rng.standard_normal(len(problem.gram))
            )
            for chain, rng in enumerate(rngs)
        ]
        self._begin(survey, [(v, None) for v in (directions if starts is None else starts)])

    def _begin(self, survey: Survey, places: list[tuple[np.ndarray, np.ndarray | None]]) -> None:
        self.survey = survey
        self.target = make_target(self.problem, survey, pack_rows(self.problem, survey.layout, self.settings.dtype))
        self.states = [
            first_state(self.problem, survey, self.target, v, hyper, rng)
            for (v, hyper), rng in zip(places, self.rngs, strict=True)
        ]

    def advance(self, sweeps: int, thin: int = 1, adapting: bool = False) -> Job[np.ndarray]:
        """Run at least this many sweeps, and return the trace of that many."""
        length, size = self.length, len(self.states[0].latent)
        shapes = gamma_shapes(len(self.problem.y), len(self.problem.gram), self.problem.model)

        def noise(chain: int, block: int) -> Noise:
            rng = self.rngs[chain]
            return Noise(
                momentum=rng.standard_normal((length, size)),
                hyper_normal=rng.standard_normal((length, MOST_REPEATS, 2)),
                hyper_uniform=rng.random((length, MOST_REPEATS, HYPER_UNIFORMS)),
                normal=rng.standard_normal(length),
                uniform=rng.random((length, UNIFORMS)),
                gamma=rng.standard_gamma(shapes, (length, 2)),
                key=rng.integers(2**32, size=(length, 2), dtype=np.uint32),
                gain=adapting * GAIN / (GAIN_DELAY + block * length + np.arange(length)),
            )

        blocks = -(-sweeps // length)
        program = Program(block, (self.problem.model,))
        self.states, trace = yield Run(program, self.target, self.states, noise, blocks, length, thin)
        self.sweeps += blocks * length
        if adapting:  # each chain's step is a noisy estimate of the same thing
            log_step = np.mean([state.log_step for state in self.states], axis=0)
            self.states = [state._replace(log_step=log_step) for state in self.states]
        return trace[:, : sweeps // thin]

    def pooled(self, trace: np.ndarray) -> adapt.Sampled:
        """A trace as adaptation reads it."""
        rows = trace.reshape(-1, trace.shape[-1])
        record = Record(*rows.T[:FIELDS])
        hyper = np.stack([record.log_spread, record.log_gamma], axis=1)
        return adapt.Sampled(rows[:, FIELDS:], hyper, record.sigma, record.label.astype(int))

    def effort(self, trace: np.ndarray) -> float:
        """Roughly what a sweep of this trace cost, relative to one of an easy posterior."""
        n, (layout, peaks) = len(self.problem.y), self.survey
        own, easy = (Cost(n, len(peaks[0].position) - layout.size + size) for size in (layout.size, SIZES[0]))
        cost = own.sweep(trace[..., STEPS].mean(), self.target.repeats + (len(peaks) > 1))
        rows = np.sqrt(max(1, n / CHUNK_ROWS))  # large data are allowed more time, not n times more
        return max(1.0, float(rows * cost / easy.sweep(EASY_STEPS, easy.repeats(EASY_STEPS))))

    def refresh(self, trace: np.ndarray) -> None:
        """Fit the anchors to a trace."""
        self.survey, old = adapt.refresh(self.problem, self.survey, self.pooled(trace)), self.target
        steps = min(trace[..., STEPS].mean(), BRIEF_STEPS if self.settings.brief else np.inf)
        self.target = make_target(self.problem, self.survey, old.rows, steps)
        mirror = geometry.mirror(old, self.problem.model)
        self.states = [retarget(state, old, self.target, mirror) for state in self.states]

    def grow(self, trace: np.ndarray) -> bool:
        """Move to a larger basis or a longer interval if a trace calls for one. Says whether it did."""
        survey = adapt.better_layout(self.problem, self.survey, self.pooled(trace), self.settings.largest_basis)
        if survey is not None:
            self._begin(survey, [(state.latent[: len(self.problem.gram)], state.hyper) for state in self.states])
        return survey is not None

    def read(self, trace: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """A trace as the values and statistics of Draws, before signs are aligned."""
        layout, p = self.survey.layout, len(self.problem.gram)
        record = Record(*np.moveaxis(trace[..., :FIELDS], -1, 0).copy())
        v, link, theta = np.split(trace[..., FIELDS:], [p, p + layout.size], axis=-1)
        spread = np.exp(record.log_spread)
        beta = spread[..., None] * unit(v, self.problem.gram)
        values = {"beta": beta, "gamma": np.exp(record.log_gamma), "lam": record.lam, "sigma": record.sigma}
        values |= {"theta": theta.copy(), "link": link, "link_centre": beta @ layout.shift}
        values |= {"link_reach": spread * layout.reach, "spread": spread}
        label = record.label.astype(int)
        stats = {
            "acceptance_rate": record.acceptance_rate,
            "hyper_acceptance_rate": record.hyper_acceptance_rate,
            "n_steps": record.n_steps.astype(int),
            "step_size": np.exp([state.log_step[labels] for state, labels in zip(self.states, label, strict=True)]),
            "kernel_error": chebyshev.kernel_error(values["link_reach"], layout.size),
            "mode": label,
        }
        return values, stats
