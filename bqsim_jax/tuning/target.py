"""From a survey to the arrays that the tuned sampler reads, and to the states that its chains start from."""

import numpy as np

from bqsim_jax.model import chebyshev
from bqsim_jax.model.spec import prior_of
from bqsim_jax.sampling.state import Anchor, Rows, State, Target
from bqsim_jax.tuning import standin as standins
from bqsim_jax.tuning.cost import HARD_STEPS, Cost
from bqsim_jax.tuning.layout import Layout, unit
from bqsim_jax.tuning.peak import Peak, direction_prior, stiffness
from bqsim_jax.tuning.standin import Problem, Standin
from bqsim_jax.tuning.survey import MOST_PEAKS, Survey

CHUNK_ROWS = 1024  # a chunk's basis then fits in a core's own cache
# Padded sizes of a single chunk. Data sets that share one share a compiled program.
PADDED_ROWS = (128, 256, 512, 768, CHUNK_ROWS)
# A little over a quarter turn of a standard normal's orbit, after which draws are uncorrelated or better.
DURATION = 2.1
LONGEST_DURATION = 8.0
FIRST_STEP = 0.45
HYPER_WIDENING = 1.1
# The share of proposals for the norm and gamma that are random walks. They do better far from the stand-in.
WALK_SHARE, HARD_WALK_SHARE = 0.25, 0.55


def pack_rows(problem: Problem, layout: Layout, dtype: str) -> Rows:
    """Cut the data into padded chunks. Their number is a power of two; passes skip the empty ones."""
    n = len(problem.y)
    rows = next((size for size in PADDED_ROWS if size >= n), CHUNK_ROWS)
    chunks = 1 << (-(-n // rows) - 1).bit_length()

    def pack(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((chunks * rows, *values.shape[1:]), dtype)
        padded[:n] = values
        return np.ascontiguousarray(np.moveaxis(padded.reshape(chunks, rows, *values.shape[1:]), 1, -1))

    x = (problem.x - layout.shift) / layout.reach
    return Rows(*map(pack, (x, problem.y, problem.z, problem.weight, problem.band)))


def _held(problem: Problem, peak: Peak, spring: float, with_local: bool) -> Standin:
    """A peak's stand-in with the prior on its direction. The sampler adds the local variances' part for itself."""
    p, direction = len(problem.gram), peak.direction(problem.gram)
    prior = direction_prior(problem, direction, np.diagonal(peak.covariance)[:p])
    if prior_of(problem.model).has_local and not with_local:
        prior = np.full(p, 1 / (direction @ direction))
    return standins.hold_direction(peak.standin, problem.gram @ direction, prior, spring)


def _anchor(problem: Problem, layout: Layout, peak: Peak, spring: float, active: bool) -> Anchor:
    p = len(problem.gram)
    # Where the direction ranges more widely than its curvature says, trajectories must run for longer.
    matrix = standins.to_position(problem, layout, peak.hyper_mean)
    local = np.linalg.inv(standins.latent_precision(_held(problem, peak, spring, True), matrix, p))[:p, :p]
    excess = np.sum(peak.covariance[:p, :p] * problem.gram) / np.sum(local * problem.gram) * p / max(p - 1, 1)
    duration = np.clip(DURATION * np.sqrt(excess), DURATION, LONGEST_DURATION)
    scale = HYPER_WIDENING * np.linalg.cholesky(peak.hyper_covariance)
    held = _held(problem, peak, spring, False)
    return Anchor(peak.direction(problem.gram), *held, peak.hyper_mean, scale, duration, float(active))


def _fitted_sd(peak: Peak, p: int) -> float:
    """The posterior sd of a typical fitted value. The first Chebyshev term is 1, so its precision sums the weights."""
    return float(np.sqrt(np.sum(peak.covariance * peak.standin.precision) / peak.standin.precision[p, p]))


def make_target(problem: Problem, survey: Survey, rows: Rows, steps: float = 0.0) -> Target:
    """The sampler's view of a problem. It has one slot for anchors, or MOST_PEAKS.

    `steps` is the mean number of leapfrog steps so far, if the chains have run.
    """
    layout, peaks = survey
    spring = min(stiffness(peak.standin, problem.gram) for peak in peaks)
    slots = 1 if len(peaks) == 1 else MOST_PEAKS
    anchors = [_anchor(problem, layout, peaks[slot % len(peaks)], spring, slot < len(peaks)) for slot in range(slots)]
    n = len(problem.y)
    return Target(
        rows=rows,
        chunks=np.int32(-(-n // rows.y.shape[1])),
        tau=np.float64(problem.tau),
        gram=problem.gram,
        reach=np.float64(layout.reach),
        stiffness=np.float64(spring),
        fitted_sd=np.float64(min(_fitted_sd(peak, len(problem.gram)) for peak in peaks)),
        repeats=np.int32(Cost(n, len(peaks[0].position)).repeats(steps)),
        walk_share=np.float64(HARD_WALK_SHARE if steps > HARD_STEPS else WALK_SHARE),
        factors=chebyshev.table(layout.size).factor,
        anchors=Anchor(*(np.array(column) for column in zip(*anchors, strict=True))),
    )


def nearest_anchor(target: Target, v: np.ndarray) -> tuple[int, float]:
    """The anchor closest to a direction, and the sign that turns the direction towards it."""
    cosines = np.asarray(target.anchors.direction) @ np.asarray(target.gram) @ v
    label = int(np.argmax(np.abs(cosines)))
    return label, -1.0 if cosines[label] < 0 else 1.0


def first_state(
    problem: Problem, survey: Survey, target: Target, v: np.ndarray, hyper: np.ndarray | None, rng: np.random.Generator
) -> State:
    """A chain at this direction, with a link drawn from the nearest peak's stand-in posterior."""
    p, model, layout = len(v), problem.model, survey.layout
    label, sign = nearest_anchor(target, v)
    v, peak = sign * unit(v, problem.gram), survey.peaks[label]
    if hyper is None:
        hyper = peak.hyper_mean + np.linalg.cholesky(peak.hyper_covariance) @ rng.standard_normal(2)
    log_widths = chebyshev.table(layout.size).log_width
    hyper = np.array([np.clip(hyper[0], *(log_widths[[2, -5]] - np.log(layout.reach))), hyper[1]])

    matrix = standins.to_position(problem, layout, hyper)
    precision = standins.latent_precision(peak.standin, matrix, p)
    root = np.linalg.cholesky(precision[p:, p:])
    pull = (peak.standin.pull @ matrix)[p:] - precision[p:, :p] @ v
    white = np.linalg.solve(root.T, np.linalg.solve(root, pull) + rng.standard_normal(len(pull)))

    size = np.abs(v).mean()
    local = (v / size) ** 2 + np.diagonal(peak.covariance)[:p] / size**2 if prior_of(model).has_local else np.ones(p)
    log_step = np.full(len(target.anchors.active), np.log(FIRST_STEP))
    lam = peak.sigma / (np.exp(hyper[0]) * size)
    return State(np.r_[v, white], hyper, np.float64(peak.sigma), lam, local, np.int32(label), log_step)


def retarget(state: State, old: Target, new: Target, mirror: np.ndarray) -> State:
    """The same chain under new anchors in the same layout, turned towards the nearest."""
    p = len(new.gram)
    label, sign = nearest_anchor(new, np.asarray(state.latent[:p]))
    steps = [state.log_step[nearest_anchor(old, direction)[0]] for direction in np.asarray(new.anchors.direction)]
    latent = np.array(state.latent) * (mirror if sign < 0 else 1)
    # The new spring holds the length of v about this closely; the length is auxiliary, and warm-up may set it.
    latent[:p] = unit(latent[:p], np.asarray(new.gram))
    return state._replace(latent=latent, label=np.int32(label), log_step=np.array(steps))
