"""The fit as one pure function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.data.checks import require_count
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.arrays import BATCH_HINT, shaped
from bqsim_jax.fitting.padding import Dataset
from bqsim_jax.fitting.pure import fit
from bqsim_jax.model.spec import Model
from bqsim_jax.results.inference import Inference
from bqsim_jax.runtime.settings import collector_paused, pure_settings
from bqsim_jax.samplers.modes import aligned_index, in_units
from bqsim_jax.samplers.plans import Lengths, Plan, Problem, plan_for
from bqsim_jax.samplers.settings import Settings, model_for


def _one_key(key: Array) -> Array:
    if isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
        return key
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0). {BATCH_HINT}")


@partial(jax.jit, static_argnames=("model", "plan", "lengths"))
def _infer(key: Array, raw: Dataset, model: Model, plan: Plan, lengths: Lengths) -> Inference:
    sampled, units, *_ = fit(key, raw, model, plan, lengths)
    values, p, y_sd = sampled.values, raw.x.shape[1], units.response.sd
    result = Inference(
        index=in_units(aligned_index(values["beta"]), units.sd[:p]),
        linear=values["theta"] * y_sd / units.sd[p:],
        sigma=values["sigma"] * y_sd,
        converged=sampled.problems == 0,
        problems=sampled.problems,
        ess=sampled.ess[:p].min(),
        rhat=sampled.rhat[:p].max(),
        _hyperparameters={"d": 1 / (values["beta"] ** 2).sum(-1), "gamma": values["gamma"], "lam": values["lam"]},
        _stats=sampled.stats,
        _curves=sampled.curves(values),
        _units=units,
    )

    def blanked(part: Array) -> Array:
        is_real = jnp.issubdtype(jnp.result_type(part), jnp.floating)
        return jnp.where(sampled.problems == Problem.INPUT, np.nan, part) if is_real else part

    return jax.tree.map(blanked, result)


def infer(
    key: Array,
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    linear: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    model: Model | str | None = None,
    sampler: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    effort: int = 0,
) -> Inference:
    """Fit one data set, as a pure function for `jax.jit` and `jax.vmap`.

    The arguments up to `groups` may be traced, and the others are static. Values that cannot be fitted raise nothing:
    the result has `converged=False` and NaN draws, and the other fits of a batch are untouched.

    Args:
        key: A JAX random key.
        X: Predictors as (rows, p), in any units.
        y: The response as (rows,).
        tau: The quantile level; or a vector of them, which gives every array of the result a leading axis.
        linear: Terms beside the index, as (rows, q) or (rows,).
        weights: As for `fit`. Rows of weight 0 are left out whatever they hold, so they can pad a shorter data set.
            The paper's two samplers take no such rows.
        groups: A number for each row's cluster, as (rows,). The paper's model has none.
        model: As for `fit`, but a monotone link and an index that taus share need `fit`.
        sampler: "auto" or "variational"; or, for the paper's model in 64-bit mode, "collapsed" or "uncollapsed".
        chains: The number of chains reported.
        warmup: Warm-up sweeps in each chain. The tuned sampler takes no fewer than its `effort` calls for.
        draws: Draws kept in each chain. None keeps 1,024 over all chains.
        effort: 0, 1, 2 and so on: a larger plan, for a fit that has not converged. The result's shapes stay the same.

    Raises:
        InputError: At trace time, for a shape or a static argument that cannot be right.
    """
    settings = Settings(model_for(model, sampler), sampler, chains, warmup, draws)
    require_count("effort", effort, 0)
    if settings.model.monotone or settings.model.shared_index or sampler == "nuts":
        raise InputError('infer has no monotone link, shared index or sampler="nuts". Use bq.fit.')
    if groups is not None and not settings.model.calibrated:
        raise InputError('The paper\'s model has no clusters. Use model="calibrated", or leave groups out.')
    if settings.dense and jnp.result_type(float) != jnp.float64:
        raise InputError(f'sampler="{sampler}" needs 64-bit mode. First run jax.config.update("jax_enable_x64", True).')
    with pure_settings(), collector_paused():
        raw = shaped(X, y, tau, linear, weights, groups)
        one_key, (plan, lengths) = _one_key(key), plan_for(settings, effort)

        def at_tau(key: Array, tau: Array) -> Inference:
            return _infer(key, raw._replace(tau=tau), settings.model, plan, lengths)

        return (
            jax.vmap(at_tau)(jax.random.split(one_key, len(raw.tau)), raw.tau)
            if raw.tau.ndim
            else at_tau(one_key, raw.tau)
        )
