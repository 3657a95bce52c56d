"""A run of the working model's sampler, and the imputations that it keeps."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.ordering import subsample
from bqsim_jax.impute.sweep import State, WorkingModel, sweep
from bqsim_jax.samplers.convergence import SMALLEST_ESS
from bqsim_jax.samplers.diagnostics import ess_and_rhat

IMPUTATIONS, WARMUP, SEGMENTS = 240, 40, 4
WATCHED_ROWS = 8
# Variances are reported, and so are held to the usual standard. The curve only steers the imputations.
STEERING_ESS = 40
RHAT_DRAWS = 4.0  # R-hat may exceed 1 by this over the wanted ESS, which gives the usual 1.01


class Imputation(NamedTuple):
    """What one sweep has drawn of the hidden parts."""

    censored: np.ndarray  # the responses of the censored rows
    values: Sources  # in the rows with gaps, each variable that has any
    table: np.ndarray  # those rows
    effects: list[np.ndarray]  # for each term, (levels, q)
    covariances: list[np.ndarray]


class Run(NamedTuple):
    """Evenly spaced imputations, and traces led by (segment, draw)."""

    imputations: list[Imputation]
    typical: int  # the imputation whose curve is nearest to the mean
    covariances: list[np.ndarray]
    info: dict[str, float]  # `converged`, `ess`, `rhat` and `sweeps`


def imputation_of(model: WorkingModel, state: State) -> Imputation:
    """A state's hidden parts."""
    rows = model.gap_rows
    return Imputation(
        state.y[model.sides != 0],
        {name: state.values[name][rows] for name in model.gaps},
        state.table[rows],
        [each.values for each in state.effects],
        [each.covariance for each in state.effects],
    )


def advance(rng: np.random.Generator, model: WorkingModel, state: State, sweeps: int) -> State:
    """Keep nothing."""
    for _ in range(sweeps):
        state = sweep(rng, model, state)
    return state


def _in_segments(trace: list | np.ndarray) -> np.ndarray:
    return np.reshape(trace, (SEGMENTS, -1, *np.shape(trace[0])))


def _judge(curves: list[np.ndarray], covariances: list[np.ndarray]) -> dict[str, float]:
    watched = [_in_segments(curves), *(np.einsum("cdii->cdi", each) for each in covariances)]
    wanted = np.full(sum(each.shape[-1] for each in watched), SMALLEST_ESS)
    wanted[: len(curves[0])] = STEERING_ESS
    ess, rhat = ess_and_rhat(np.dstack(watched))
    worst = np.argmax(np.maximum(wanted / ess, (rhat - 1) * wanted / RHAT_DRAWS))
    is_converged = bool(np.all((ess >= wanted) & (rhat <= 1 + RHAT_DRAWS / wanted)))
    return {"converged": is_converged, "ess": float(ess[worst]), "rhat": float(rhat[worst]), "sweeps": len(curves)}


def run(rng: np.random.Generator, model: WorkingModel, state: State, most_sweeps: int) -> Run:
    """Double the run until it has converged, or would be longer than this."""
    rows = subsample(len(model.y), WATCHED_ROWS)
    features, state = state.features[rows], advance(rng, model, state, WARMUP)
    imputations: list[Imputation] = []
    curves: list[np.ndarray] = []
    covariances, thin = [], 1
    while True:
        while len(curves) < thin * IMPUTATIONS:
            state = sweep(rng, model, state)
            curves.append(features @ state.coefficients + model.spread[rows] * (state.noise.shares @ state.noise.means))
            covariances.append([each.covariance for each in state.effects])
            if len(curves) % thin == 0:
                imputations.append(imputation_of(model, state))
        traces = [_in_segments(list(of_term)) for of_term in zip(*covariances, strict=True)]
        info = _judge(curves, traces)
        if info["converged"] or 2 * len(curves) > most_sweeps:
            break
        imputations, thin = imputations[1::2], 2 * thin
    kept = np.array(curves[thin - 1 :: thin])
    typical = int(np.argmin(np.sum((kept - kept.mean(axis=0)) ** 2, axis=1)))
    return Run(imputations, typical, [each[:, :: -(-thin // SEGMENTS)] for each in traces], info)
