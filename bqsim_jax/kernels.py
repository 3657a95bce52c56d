"""The three samplers in BlackJAX's form, for your own loops.

Each function tunes its sampler to the data, then returns a `blackjax.base.SamplingAlgorithm` with fixed tuning::

    state = kernel.init(beta)  # or a whole position, such as another state's
    state, info = kernel.step(key, state)

`step` is pure, so it works under `jit`, `scan` and `vmap`. `state.position` is a dict that `log_density` accepts.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.data.checks import check_arrays, require_count
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.task import Task
from bqsim_jax.interop.density import paper_posterior
from bqsim_jax.model import chebyshev
from bqsim_jax.model.index import normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, resolve
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.samplers.gibbs import adapt
from bqsim_jax.samplers.gibbs import sweep as gibbs
from bqsim_jax.samplers.gibbs.chains import DenseChains
from bqsim_jax.samplers.gibbs.driver import require_memory
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.split_hmc import noise, whitening
from bqsim_jax.samplers.split_hmc.chains import Chains
from bqsim_jax.samplers.split_hmc.driver import warm_up
from bqsim_jax.samplers.split_hmc.setup import first_state
from bqsim_jax.samplers.split_hmc.state import Point, State
from bqsim_jax.samplers.split_hmc.sweep import sweep

__all__ = ["auto", "collapsed", "uncollapsed"]

# How far from 0 and 1 a mean and an sd may lie. It admits either divisor, and a resample of standardised rows.
STANDARD_SLACK = 0.5
LEAST_SHAPE = 1e-8  # a shape of the link this much smaller than the largest is left at 0


class KernelState(NamedTuple):
    """The parameters by name, and the sampler's own state, whose form is private."""

    position: dict[str, Array]
    inner: Any


def _algorithm(posterior: Posterior, first: Callable, advance: Callable, read: Callable) -> SamplingAlgorithm:
    """Wrap `first(position) -> inner`, `advance(key, inner) -> (inner, info)` and `read(inner) -> parameters`."""
    names = ["beta", "gamma", "sigma", "lam", "eta"]
    names += ["theta"] * bool(posterior.z.shape[1]) + ["local"] * posterior.index.prior.has_local

    def wrap(inner: Any) -> KernelState:
        parameters = read(inner)
        return KernelState({name: parameters[name] for name in names}, inner)

    def init(position: Any, rng_key: Array | None = None) -> KernelState:
        given = dict(position) if isinstance(position, Mapping) else {"beta": position}
        if unknown := given.keys() - set(names):
            raise InputError(f"A position has {', '.join(names)}, and not {', '.join(map(str, unknown))}.")
        beta, shape = given.get("beta", ()), (len(posterior.index.inputs),)
        is_traced = isinstance(beta, jax.core.Tracer)
        if np.shape(beta) != shape or not (is_traced or (np.all(np.isfinite(beta)) and np.any(beta))):
            raise InputError(
                f"init takes a starting beta, or a position with one: finite, not all zero, and of shape {shape}."
            )
        return wrap(first({name: jnp.asarray(value, float) for name, value in given.items()}))

    @jax.jit
    def step(rng_key: Array, state: Any) -> tuple[KernelState, Any]:
        inner, info = advance(rng_key, state.inner)
        return wrap(inner), info

    return SamplingAlgorithm(init, step)


def _dense(found: Approximation, settings: Settings, rngs: list[np.random.Generator]) -> SamplingAlgorithm:
    is_collapsed = settings.sampler == "collapsed"
    chains = DenseChains(found, is_collapsed, rngs[:1])
    run_jobs([chains.warm_up(settings.warmup_sweeps)])
    posterior, steps = jax.tree.map(jnp.asarray, chains.posterior), adapt.steps(chains.states[0].tuning, False)

    def advance(key: Array, state: Any) -> tuple[Any, dict[str, Array]]:
        state, info = gibbs.sweep(key, state, steps, posterior, is_collapsed)
        return state, {"acceptance_rate": info.walks[0], "hyper_acceptance_rate": info.walks[1]}

    @jax.jit
    def first(position: dict[str, Array]) -> Any:
        return gibbs.init(posterior, position["beta"])._replace(**position)

    return _algorithm(posterior, first, advance, lambda state: state._asdict())


def _at_position(posterior: Posterior, state: State, position: dict[str, np.ndarray]) -> State:
    """The tuned sampler's state with the given parameters. Its link is the likeliest one that passes through `eta`."""
    term, at = posterior.index, posterior.named(latent=state.latent, hyper=state.hyper, scales=state.scales)
    given = term.report(at | {"link": at["white"]}, state.sigma) | {"sigma": state.sigma} | position
    norm = np.sqrt(given["beta"] @ term.gram @ given["beta"])
    at |= {
        "log_norm": np.log(norm),
        "log_gamma": np.log(given["gamma"]),
        "xi_scale": norm * given["lam"] / given["sigma"],
    }
    at |= {"local": position["local"]} if "local" in position else {}
    if "theta" in position:
        at["white_theta"] = position["theta"] / posterior.linear.sd
    if "eta" in position:
        p, places = len(term.inputs), term.place(at, posterior.features[0])[0]
        shapes = chebyshev.basis(places, term.basis.size).T @ term.factor(at)[p:, p:]
        at["white"], at["mean"] = np.split(
            np.linalg.lstsq(shapes, position["eta"], rcond=LEAST_SHAPE)[0], [term.basis.size]
        )
    parts = {group: posterior.blocks[group].join(at) for group in ("latent", "hyper", "scales")}
    return state._replace(sigma=np.float64(given["sigma"]), **parts)


def _tuned(found: Approximation, settings: Settings, rngs: list[np.random.Generator]) -> SamplingAlgorithm:
    chains = Chains(found, settings, rngs)
    run_jobs([warm_up(chains, settings.warmup_sweeps)])
    setup, posterior = jax.tree.map(jnp.asarray, chains.setup), chains.fit.posterior
    start = jax.jit(partial(whitening.start, setup))

    def first(position: dict[str, Array]) -> Point:
        if any(isinstance(value, jax.core.Tracer) for value in position.values()):
            raise InputError("This kernel's init runs in NumPy. Call it outside jit and vmap, and stack the states.")
        direction = normalise(np.asarray(position["beta"]), posterior.index.gram)
        state = first_state(chains.fit, chains.setup, direction, None, np.random.default_rng(0))
        if len(position) > 1:
            state = _at_position(posterior, state, {name: np.asarray(value) for name, value in position.items()})
        return start(state._replace(log_step=np.median([tuned.log_step for tuned in chains.states], axis=0)))

    def read(point: Point) -> dict[str, Array]:
        state = point.state
        at = posterior.named(coefficients=point.coefficients, hyper=state.hyper, scales=state.scales)
        own = {"eta": posterior.index.value(at, posterior.features[0]), "sigma": state.sigma}
        return at | posterior.index.report(at, state.sigma) | own

    def advance(key: Array, point: Point) -> tuple[Point, dict[str, Array]]:
        point, info = sweep(setup, point, noise.named(posterior, noise.from_key(posterior, key)))
        error = chebyshev.kernel_error(read(point)["link_half_width"], posterior.index.basis.size)
        return point, info | {"kernel_error": error}

    return _algorithm(posterior, first, advance, read)


def _kernel(sampler: str, x: Any, y: Any, tau: Any, model: Any, z: Any, weights: Any, warmup: Any, seed: int) -> Any:
    require_count("seed", seed, 0)
    given, settings = paper_posterior(x, y, tau, model, z, weights), Settings(resolve(model), sampler, warmup=warmup)
    parts = given.x, given.loss.y, given.loss.tau, given.z, given.loss.weight
    if any(isinstance(part, jax.core.Tracer) for part in parts):
        raise InputError(
            "A kernel is tuned to its data when it is made. Make it outside jit and vmap, or use bq.infer."
        )
    x, y, tau, z, weights = map(np.asarray, parts)
    check_arrays(x, y)
    columns = np.column_stack([x, y])
    if np.abs([columns.mean(axis=0), columns.std(axis=0) - 1]).max() > STANDARD_SLACK:
        raise InputError("The kernels need standardised data. Give y and each column of x mean 0 and sd 1.")
    if settings.dense:
        require_memory(len(y), settings)
    task = Task(x, y, float(tau), (seed,), z, weights)
    pilot = approximate(task.posterior(settings.model), settings.largest_basis)
    return (_dense if settings.dense else _tuned)(pilot, settings, task.streams(settings.chains))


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
    return _kernel("collapsed", x, y, tau, model, z, weights, warmup, seed)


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
    return _kernel("uncollapsed", x, y, tau, model, z, weights, warmup, seed)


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

    `init` may reverse the index with its link, and cannot be traced. Of a beta alone it uses the direction.
    The basis is fixed, so watch `kernel_error` in
    `info`: its mean should stay under 1e-3. `info` also holds `n_steps`, `diverging` and the two acceptance rates.
    """
    return _kernel("auto", x, y, tau, model, z, weights, warmup, seed)
