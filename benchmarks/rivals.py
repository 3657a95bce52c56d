"""NumPyro's and BlackJAX's NUTS on the paper's posterior, given every advantage that is not our sampler itself.

They get our Chebyshev link (non-centred, so a gradient costs O(n m)), beta split into direction and norm, a start drawn
near the posterior's mode, and our compiler options. Finding the start and the basis is not charged to them.
"""

import time
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from numpyro.infer import NUTS
from threadpoolctl import threadpool_limits

from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.fitting.task import Task
from bqsim_jax.model import chebyshev
from bqsim_jax.model.losses import check_loss
from bqsim_jax.model.spec import prior_of, resolve
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.programs import for_one_chain
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.split_hmc.chains import Chains

MODEL = resolve("paper")
# The direction's vector has a length of its own, which the model does not see. It is held at 1 to within this.
LENGTH_SD = 0.05
# `auto` may take a larger basis than this, for the tail of the norm. NUTS is spared that cost.
LARGEST_BASIS = 32
# A position starts with log norm, log gamma, log sigma and log lam. The direction and the whitened link follow.
SCALES = 4


class Posterior(NamedTuple):
    """What the log density reads."""

    x: Any  # scaled, so that a direction whose index has sd 1 maps the rows into [-1, 1]
    y: Any
    tau: Any
    gram: Any
    log_half_width: Any
    factors: Any


class Result(NamedTuple):
    """One chain's draws, and what they cost."""

    beta: np.ndarray
    gamma: np.ndarray
    sigma: np.ndarray
    warmup_seconds: float  # neither time includes compilation
    sampling_seconds: float
    leapfrog_steps: float  # mean for each draw
    divergences: int


@jax.custom_jvp
def _series(coefficients: Any, s: Any) -> Any:
    return chebyshev.clenshaw(coefficients, s)


@_series.defjvp
def _series_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiating the series by hand is quicker than going back through Clenshaw's recurrence."""
    (coefficients, s), (d_coefficients, d_s) = primals, tangents
    terms = [jnp.ones_like(s), s]
    while len(terms) < len(coefficients):
        terms.append(2 * s * terms[-1] - terms[-2])
    basis = jnp.stack(terms)
    slope = (chebyshev.derivative(len(coefficients)) @ coefficients) @ basis
    return coefficients @ basis, d_coefficients @ basis + slope * d_s


def log_posterior(position: Any, posterior: Posterior) -> Any:
    """The paper's log posterior in unconstrained coordinates, Jacobians included."""
    (n, p), (grid, size, _) = posterior.x.shape, posterior.factors.shape
    logs, v, white = jnp.split(position, [SCALES, SCALES + p])
    norm, gamma, sigma, lam = jnp.exp(logs)
    length = jnp.sqrt(v @ posterior.gram @ v)

    place = (logs[0] + posterior.log_half_width - chebyshev.log_widths(size)[0]) / chebyshev.SPACING
    cell = jnp.clip(place, 1, grid - 3).astype(int)
    nearby = jax.lax.dynamic_slice_in_dim(posterior.factors, cell - 1, 4)
    coefficients = jnp.sqrt(gamma) * jnp.polyval(chebyshev.CUBIC[::-1], place - cell) @ (nearby @ white)
    residual = posterior.y - _series(coefficients, jnp.clip(posterior.x @ v / length, -1, 1))

    prior, xi = prior_of(MODEL), v / length * norm * lam / sigma
    value = (
        -(n + MODEL.a_sigma + 1) * logs[2]
        - (jnp.sum(check_loss(residual, posterior.tau)) + MODEL.b_sigma) / sigma
        - 0.5 * white @ white
        + prior.log_density(xi, jnp.ones(p), posterior.gram)
        + p * (logs[0] + logs[3] - logs[2])
        + prior.log_rate_density(lam)
        - (MODEL.a_gamma + 1) * logs[1]
        - MODEL.b_gamma / gamma
        + jnp.sum(logs[1:])
        - 0.5 * ((length - 1) / LENGTH_SD) ** 2
    )
    return jnp.where((place >= 1) & (place <= grid - 3), value, -jnp.inf)


def _numpyro_scan(
    posterior: Posterior, position: Any, seed: Any, state: Any, dense_mass: bool, warmup: int, length: int
) -> Any:
    kernel = NUTS(potential_fn=lambda at: -log_posterior(at, posterior), dense_mass=dense_mass)
    first = kernel.init(jax.random.key(seed), warmup, position, (), {})  # this also sets the kernel up

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.diverging)

    return jax.lax.scan(step, first if state is None else state, length=length)


def _numpyro_warm_up(posterior: Posterior, position: Any, seed: Any, dense_mass: bool, warmup: int) -> Any:
    return _numpyro_scan(posterior, position, seed, None, dense_mass, warmup, warmup)[0]


def _numpyro_sample(posterior: Posterior, state: Any, seed: Any, dense_mass: bool, warmup: int, draws: int) -> Any:
    return _numpyro_scan(posterior, state.z, seed, state, dense_mass, warmup, draws)[1]


def _blackjax_warm_up(posterior: Posterior, position: Any, seed: Any, dense_mass: bool, warmup: int) -> Any:
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        lambda at: log_posterior(at, posterior),
        is_mass_matrix_diagonal=not dense_mass,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )
    return adaptation.run(jax.random.key(2 * seed), position, warmup)[0]


def _blackjax_sample(posterior: Posterior, adapted: Any, seed: Any, dense_mass: bool, warmup: int, draws: int) -> Any:
    kernel = blackjax.nuts(lambda at: log_posterior(at, posterior), **adapted.parameters)

    def step(state: Any, key: Any) -> Any:
        state, info = kernel.step(key, state)
        return state, (state.position, info.num_integration_steps, info.is_divergent)

    return jax.lax.scan(step, adapted.state, jax.random.split(jax.random.key(2 * seed + 1), draws))[1]


LIBRARIES = {"numpyro": (_numpyro_warm_up, _numpyro_sample), "blackjax": (_blackjax_warm_up, _blackjax_sample)}


def _timed(program: Program, *arguments: Any) -> tuple[Any, float]:
    compiled = for_one_chain(program, *arguments)
    began = time.perf_counter()
    return jax.block_until_ready(compiled(*arguments)), time.perf_counter() - began


def set_up(x: np.ndarray, y: np.ndarray, tau: float, start: np.ndarray | None, seed: int) -> tuple[Posterior, Any]:
    """The posterior in a small basis, and the position that `auto` would start from."""
    settings = Settings(MODEL, chains=1, largest_basis=LARGEST_BASIS)
    found = approximate(Task(x, y, tau, ()).posterior(MODEL), LARGEST_BASIS)
    starts = None if start is None else start[None]
    state, index = Chains(found, settings, [np.random.default_rng(seed)], starts).states[0], found.posterior.index
    lam = index.lam(found.posterior.named(hyper=state.hyper, scales=state.scales), state.sigma)
    log_width, factors = np.log(index.basis.half_width), index.basis.factors
    posterior = Posterior(np.ascontiguousarray(index.features(x).T), y, np.float64(tau), index.gram, log_width, factors)
    return posterior, np.r_[state.hyper, np.log([state.sigma, lam]), state.latent]


def nuts(
    library: str,
    x: np.ndarray,
    y: np.ndarray,
    tau: float,
    start: np.ndarray | None,
    dense_mass: bool,
    seed: int,
    warmup: int,
    draws: int,
) -> Result:
    """One chain of "numpyro" or "blackjax" on standardised data, from the direction `start` (None: the best mode)."""
    posterior, position = set_up(x, y, tau, start, seed)
    (warm_up, sample), key = LIBRARIES[library], np.int64(seed)
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        adapted, warmup_seconds = _timed(Program(warm_up, (dense_mass, warmup)), posterior, position, key)
        trace, seconds = _timed(Program(sample, (dense_mass, warmup, draws)), posterior, adapted, key)
        positions, steps, divergent = jax.device_get(trace)
    norm, gamma, sigma, _ = np.exp(positions[:, :SCALES]).T
    v = positions[:, SCALES : SCALES + x.shape[1]]
    beta = v * (norm / np.sqrt(np.sum(v @ posterior.gram * v, axis=1)))[:, None]
    return Result(beta, gamma, sigma, warmup_seconds, seconds, float(steps.mean()), int(divergent.sum()))
