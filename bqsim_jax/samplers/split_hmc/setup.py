"""From a posterior's Gaussian approximations to the arrays that the tuned sampler reads, and to its first states."""

from dataclasses import replace

import numpy as np

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.gaussian import MOST_GAUSSIANS, Approximation, Gaussian, level_precision, whiten
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import put
from bqsim_jax.samplers.split_hmc.cost import HARD_STEPS, Cost
from bqsim_jax.samplers.split_hmc.state import Component, Setup, State

CHUNK_ROWS = 1024  # a chunk's basis then fits in a core's own cache
# Padded sizes of a single chunk. Data sets that share one share a compiled program.
PADDED_ROWS = (128, 256, 512, 768, CHUNK_ROWS)
# A little over a quarter turn of a standard normal's orbit, after which draws are uncorrelated or better.
DURATION = 2.1
LONGEST_DURATION = 8.0
FIRST_STEP = 0.45
HYPER_WIDENING = 1.1
# The share of proposals for `hyper` that are random walks. They do better where the Gaussian is poor.
WALK_SHARE, HARD_WALK_SHARE = 0.25, 0.55


def pack(posterior: Posterior, dtype: str) -> Setup:
    """A setup with the data alone, cut into padded chunks. Their number is a power of two; passes skip empty ones."""
    n = len(posterior.table)
    rows = next((size for size in PADDED_ROWS if size >= n), CHUNK_ROWS)
    used = -(-n // rows)
    chunks = 1 << (used - 1).bit_length()

    def chunked(values: np.ndarray) -> np.ndarray:
        padded = np.empty((*values.shape[:-1], chunks * rows), dtype)
        padded[..., :n], padded[..., n:] = values, values[..., :1]
        return np.ascontiguousarray(np.moveaxis(padded.reshape(*values.shape[:-1], chunks, rows), -2, 0))

    loss = replace(posterior.loss.map_rows(chunked), tau=np.float64(posterior.loss.tau))
    loss.weight.reshape(-1)[n:] = 0
    features = tuple(chunked(term.features(posterior.table)) for term in (posterior.index, posterior.linear))
    packed = replace(posterior, index=posterior.index.for_device(), table=None, loss=loss)
    return Setup(packed, features, np.int32(used), None, None, None)  # type: ignore[arg-type]


def _component(posterior: Posterior, gaussian: Gaussian, stiffness: float, active: bool) -> Component:
    mean, gram = direction.normalised(posterior, gaussian.mean), posterior.index.gram
    # The sampler adds the local variances' part of the direction's prior for itself.
    ridges = (direction.ridge(posterior, mean, gaussian.covariance.diagonal(), sparse) for sparse in (True, False))
    whole, penalised = (direction.penalised(posterior, gaussian.likelihood, mean, ridge, stiffness) for ridge in ridges)
    # Where the direction ranges more widely than its curvature says, trajectories must run for longer.
    direction_block = posterior.blocks["coefficients"]["direction"]
    axes = whiten(posterior, whole, gaussian.hyper_mean).to_latent[:, posterior.blocks["latent"]["direction"]]
    spread = np.sum(gaussian.covariance[direction_block, direction_block] * gram)
    excess = max(0.0, spread / np.sum(axes.T @ axes * gram))
    duration = np.clip(DURATION * np.sqrt(excess * len(gram) / max(len(gram) - 1, 1)), DURATION, LONGEST_DURATION)
    root = HYPER_WIDENING * np.linalg.cholesky(gaussian.hyper_covariance)
    hyper = gaussian.hyper_mean, root, np.linalg.inv(root), np.log(root.diagonal()).sum()
    precision = gaussian.likelihood.precision
    fitted_sd = np.sqrt(np.sum(gaussian.covariance * precision) / level_precision(posterior, precision))
    return Component(mean, *penalised, *hyper, fitted_sd, duration, float(active))


def tune(packed: Setup, fit: Approximation, steps: float = 0.0) -> Setup:
    """The setup with these Gaussians, in one slot or in MOST_GAUSSIANS. `steps` is the mean leapfrog count so far."""
    posterior, gaussians = fit
    stiffness = np.min([direction.stiffness(posterior, each.likelihood) for each in gaussians])
    slots = range(1 if len(gaussians) == 1 else MOST_GAUSSIANS)
    components = [_component(posterior, gaussians[k % len(gaussians)], stiffness, k < len(gaussians)) for k in slots]
    return packed._replace(
        posterior=packed.posterior.with_index(stiffness=stiffness),
        repeats=np.int32(Cost(len(posterior.table), len(gaussians[0].mean)).repeats(steps)),
        walk_share=np.float64(HARD_WALK_SHARE if steps > HARD_STEPS else WALK_SHARE),
        components=Component(*(np.array(column) for column in zip(*components, strict=True))),
    )


def nearest(setup: Setup, v: np.ndarray) -> tuple[int, float]:
    """The component closest to a direction, and the sign that turns the direction towards it."""
    cosines = setup.directions @ setup.posterior.index.gram @ v
    label = int(np.argmax(np.abs(cosines)))
    return label, -1.0 if cosines[label] < 0 else 1.0


def first_state(
    fit: Approximation, setup: Setup, v: np.ndarray, hyper: np.ndarray | None, rng: np.random.Generator
) -> State:
    """A chain at this direction of sd 1, with the rest drawn from the nearest Gaussian."""
    posterior, (label, sign) = fit.posterior, nearest(setup, v)
    gaussian, blocks = fit.gaussians[label], posterior.blocks
    if hyper is None:
        hyper = rng.multivariate_normal(gaussian.hyper_mean, gaussian.hyper_covariance, method="cholesky")
    at, log_norms = posterior.named(hyper=hyper), posterior.index.log_norm_grid()
    hyper = blocks["hyper"].join(at | {"log_norm": np.clip(at["log_norm"], log_norms.min(), log_norms.max())})
    mean = put(gaussian.mean, blocks["coefficients"]["direction"], sign * v)
    rest = ~posterior.is_direction("latent")

    factor, (precision, potential) = posterior.factor(hyper), gaussian.likelihood
    latent = mean @ factor * ~rest
    root = np.linalg.cholesky(factor[:, rest].T @ precision @ factor[:, rest] + np.eye(rest.sum()))
    centre = np.linalg.solve(root, (potential - precision @ factor @ latent) @ factor[:, rest])
    latent[rest] = np.linalg.solve(root.T, centre + rng.standard_normal(len(centre)))
    log_step = np.full(len(setup.components.active), np.log(FIRST_STEP))
    scales = direction.typical_scales(posterior, mean, gaussian.covariance.diagonal())
    return State(latent, hyper, scales, np.float64(gaussian.sigma), np.int32(label), log_step)


def carry_over(state: State, old: Setup, new: Setup) -> State:
    """The same chain under new components in the same basis, turned towards the nearest."""
    posterior = new.posterior
    label, sign = nearest(new, posterior.direction(state.latent))
    latent = state.latent * (posterior.mirror("latent") if sign < 0 else 1)
    # The length is auxiliary, and the new penalty holds it about this closely.
    latent = put(latent, posterior.blocks["latent"]["direction"], posterior.direction(latent))
    steps = [state.log_step[nearest(old, v)[0]] for v in new.directions]
    return state._replace(latent=latent, label=np.int32(label), log_step=np.array(steps))
