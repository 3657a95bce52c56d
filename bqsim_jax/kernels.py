"""The three samplers in BlackJAX's form, for your own loops.

Each function tunes its sampler to the data, then returns a `blackjax.base.SamplingAlgorithm` with fixed tuning:

    state = kernel.init(beta)
    state, info = kernel.step(key, state)

`step` is pure, so it works under `jit`, `scan` and `vmap`. `state.position` is a dict that `log_density` accepts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.data.checks import check_arrays
from bqsim_jax.engine import schedule
from bqsim_jax.engine.dense_chains import DenseChains
from bqsim_jax.engine.dense_job import require_memory
from bqsim_jax.engine.run import run_jobs
from bqsim_jax.engine.task import Settings, Task, require_count
from bqsim_jax.engine.tuned_chains import Chains
from bqsim_jax.engine.tuned_job import warm_up
from bqsim_jax.errors import InputError
from bqsim_jax.model import chebyshev
from bqsim_jax.model.density import paper_data, paper_model
from bqsim_jax.model.spec import Model, prior_of
from bqsim_jax.sampling import dense, geometry
from bqsim_jax.sampling.keyed import draw_noise
from bqsim_jax.sampling.state import Record, Walker
from bqsim_jax.sampling.sweep import sweep
from bqsim_jax.tuning import dense_steps
from bqsim_jax.tuning.calibration import Prepared, prepare
from bqsim_jax.tuning.target import first_state

__all__ = ["auto", "collapsed", "uncollapsed"]

# How far from 0 and 1 a mean and an sd may lie. It admits either divisor, and a resample of standardised rows.
STANDARD_SLACK = 0.5


class KernelState(NamedTuple):
    """The parameters by name, and the sampler's own state, whose form is private."""

    position: dict[str, Array]
    inner: Any


class _Setup(NamedTuple):
    prepared: Prepared
    settings: Settings
    rngs: list[np.random.Generator]


def _set_up(sampler: str, x: Any, y: Any, tau: Any, model: Any, z: Any, weights: Any, warmup: Any, seed: int) -> _Setup:
    require_count("seed", seed, 0)
    settings = Settings(paper_model(model), sampler, warmup=warmup)
    data = paper_data(x, y, tau, z, weights)
    if any(isinstance(field, jax.core.Tracer) for field in data):
        raise InputError("A kernel is tuned to its data when it is made. Make it outside jit and vmap.")
    x, y, z, weights, _, tau = map(np.asarray, data)
    check_arrays(x, y)
    columns = np.column_stack([x, y])
    if np.abs([columns.mean(axis=0), columns.std(axis=0) - 1]).max() > STANDARD_SLACK:
        raise InputError("The kernels need standardised data. Give y and each column of x mean 0 and sd 1.")
    if sampler != "auto":
        require_memory(len(y), settings)
    prepared = prepare(x, y, z, weights, None, float(tau), settings.model, settings.largest_basis)
    return _Setup(prepared, settings, schedule.streams(Task(x, y, float(tau), (seed,)), settings.chains))


def _algorithm(setup: _Setup, first: Callable, advance: Callable, read: Callable) -> SamplingAlgorithm:
    """Wrap `first(beta) -> inner`, `advance(key, inner) -> (inner, info)` and `read(inner) -> parameters`."""
    problem = setup.prepared.problem
    names = ["beta", "gamma", "sigma", "lam", "eta"]
    names += ["theta"] * bool(problem.z.shape[1]) + ["local"] * prior_of(problem.model).has_local

    def wrap(inner: Any) -> KernelState:
        parameters = read(inner)
        return KernelState({name: parameters[name] for name in names}, inner)

    def init(position: Any, rng_key: Array | None = None) -> KernelState:
        shape, traced = (len(problem.gram),), isinstance(position, jax.core.Tracer)
        if np.shape(position) != shape or not (traced or (np.all(np.isfinite(position)) and np.any(position))):
            raise InputError(f"init takes a starting beta: finite, not all zero, and of shape {shape}.")
        return wrap(first(jnp.asarray(position, float)))

    @jax.jit
    def step(rng_key: Array, state: Any) -> tuple[KernelState, Any]:
        inner, info = advance(rng_key, state.inner)
        return wrap(inner), info

    return SamplingAlgorithm(init, step)


def _dense(setup: _Setup) -> SamplingAlgorithm:
    model, is_collapsed = setup.settings.model, setup.settings.sampler == "collapsed"
    chains = DenseChains(setup.prepared, is_collapsed, setup.rngs[:1])
    run_jobs([chains.warm_up(schedule.warmup_sweeps(setup.settings), None)])
    data, steps = jax.tree.map(jnp.asarray, chains.data), dense_steps.steps(chains.states[0].tuning, False)

    def advance(key: Array, state: Any) -> tuple[Any, dict[str, Array]]:
        state, info = dense.sweep(key, state, steps, data, model, is_collapsed)
        return state, {"acceptance_rate": info.walks[0], "hyper_acceptance_rate": info.walks[1]}

    return _algorithm(
        setup, jax.jit(lambda beta: dense.init(data, beta, model)), advance, lambda state: state._asdict()
    )


def _tuned(setup: _Setup) -> SamplingAlgorithm:
    problem, model = setup.prepared.problem, setup.settings.model
    chains = Chains(problem, setup.prepared.survey, setup.settings, setup.rngs, None)
    run_jobs([warm_up(chains, schedule.warmup_sweeps(setup.settings))])
    target, layout, (n, p) = jax.tree.map(jnp.asarray, chains.target), chains.survey.layout, problem.x.shape
    start = jax.jit(lambda state: geometry.start(target, state, model))

    def first(beta: Array) -> Walker:
        if isinstance(beta, jax.core.Tracer):
            raise InputError("This kernel's init runs in NumPy. Call it outside jit and vmap, and stack the states.")
        state = first_state(problem, chains.survey, chains.target, np.asarray(beta), None, np.random.default_rng(0))
        return start(state._replace(log_step=np.median([tuned.log_step for tuned in chains.states], axis=0)))

    def advance(key: Array, walker: Walker) -> tuple[Walker, dict[str, Array]]:
        walker, row = sweep(target, walker, draw_noise(key, walker.state, n, model), model)
        record = Record(*row[: len(Record._fields)])
        info = {name: getattr(record, name) for name in ("acceptance_rate", "hyper_acceptance_rate", "n_steps")}
        error = jnp.exp(jnp.interp(record.log_spread + np.log(layout.reach), *chebyshev.error_curve(layout.size)))
        return walker, info | {"kernel_error": error}

    def read(walker: Walker) -> dict[str, Array]:
        v, link, theta = jnp.split(walker.position, [p, p + layout.size])
        direction, (spread, gamma) = geometry.unit_direction(target, v)[0], jnp.exp(walker.state.hyper)
        eta = chebyshev.series(link, jnp.clip((problem.x - layout.shift) @ direction / layout.reach, -1, 1))
        return walker.state._asdict() | {"beta": spread * direction, "gamma": gamma, "eta": eta, "theta": theta}

    return _algorithm(setup, first, advance, read)


def collapsed(
    x: ArrayLike,
    y: ArrayLike,
    tau: float,
    *,
    model: Model | str = "paper",
    z: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    warmup: int | None = None,
    seed: int = 0,
) -> SamplingAlgorithm:
    """The paper's sampler. Needs float64 and standardised data; the arguments up to `weights` are `log_density`'s.

    `warmup` and `seed` govern the run that tunes the steps. `info` holds `acceptance_rate` (of beta) and
    `hyper_acceptance_rate` (of gamma).
    """
    return _dense(_set_up("collapsed", x, y, tau, model, z, weights, warmup, seed))


def uncollapsed(
    x: ArrayLike,
    y: ArrayLike,
    tau: float,
    *,
    model: Model | str = "paper",
    z: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    warmup: int | None = None,
    seed: int = 0,
) -> SamplingAlgorithm:
    """As `collapsed`, with beta and gamma conditioned on eta. It mixes far more slowly."""
    return _dense(_set_up("uncollapsed", x, y, tau, model, z, weights, warmup, seed))


def auto(
    x: ArrayLike,
    y: ArrayLike,
    tau: float,
    *,
    model: Model | str = "paper",
    z: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    warmup: int | None = None,
    seed: int = 0,
) -> SamplingAlgorithm:
    """The tuned sampler, with the arguments of `collapsed`.

    `init` uses beta's direction only, up to sign, and cannot be traced. The basis is fixed, so watch `kernel_error` in
    `info`: its mean should stay under 1e-3. `info` also holds `n_steps` and the two acceptance rates.
    """
    return _tuned(_set_up("auto", x, y, tau, model, z, weights, warmup, seed))
