"""The fit as one pure function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.data.checks import require_count
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.arrays import BATCH_HINT, shaped, standardise
from bqsim_jax.fitting.padding import Standardised
from bqsim_jax.fitting.pure import sample
from bqsim_jax.model.spec import Model, resolve
from bqsim_jax.results.inference import Inference
from bqsim_jax.runtime.settings import pure_settings
from bqsim_jax.samplers.modes import aligned_index, in_units
from bqsim_jax.samplers.plans import Lengths, Plan, Problem, plan_for
from bqsim_jax.samplers.settings import DENSE, Settings


def _one_key(key: Array) -> Array:
    if isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
        return key
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0). {BATCH_HINT}")


@partial(jax.jit, static_argnames=("model", "plan", "lengths"))
def _infer(key: Array, raw: Standardised, model: Model, plan: Plan, lengths: Lengths) -> Inference:
    transform = None if model.transform == "auto" else model.transform
    data, units, usable = standardise(raw, transform, every_row=plan.sampler in DENSE)
    found = sample(key, data, model, plan, lengths)
    values, p = found.values, data.x.shape[1]
    problems = jnp.where(usable, found.problems, int(Problem.INPUT))
    result = Inference(
        index=in_units(aligned_index(values["beta"]), units.x.sd),
        linear=values["theta"] * units.y.sd / units.z.sd,
        sigma=values["sigma"] * units.y.sd,
        converged=problems == 0,
        problems=problems,
        ess=found.ess[:p].min(),
        rhat=found.rhat[:p].max(),
        _hyperparameters={"d": 1 / (values["beta"] ** 2).sum(-1), "gamma": values["gamma"], "lam": values["lam"]},
        _stats=found.stats,
        _curves=found.curves(values),
        _units=units,
        _transform=transform,
    )
    return jax.tree.map(lambda part: jnp.where(usable, part, np.nan) if part.dtype.kind == "f" else part, result)


def infer(
    key: Array,
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    linear: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    model: Model | str = "calibrated",
    sampler: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    effort: int = 0,
) -> Inference:
    """Fit one data set at one tau, as a pure function for `jax.jit` and `jax.vmap`.

    The arguments up to `groups` may be traced, and the others are static. Values that cannot be fitted raise nothing:
    the result has `converged=False` and NaN draws, and the other fits of a batch are untouched.

    Args:
        key: A JAX random key.
        X: Predictors as (rows, p), in any units.
        y: The response as (rows,).
        tau: The quantile level.
        linear: Terms beside the index, as (rows, q) or (rows,).
        weights: As for `fit`. Rows of weight 0 are left out whatever they hold, so they can pad a shorter data set.
            The paper's two samplers take no such rows.
        groups: Clusters of rows. The paper's model has none.
        model: "paper", or a `Model` with `calibrated=False`. The calibrated model needs `fit`.
        sampler: "auto" or "variational"; or, in 64-bit mode, the paper's "collapsed" or "uncollapsed".
        chains: The number of chains reported.
        warmup: Warm-up sweeps in each chain. The tuned sampler takes no fewer than its `effort` calls for.
        draws: Draws kept in each chain. None keeps 1,024 over all chains.
        effort: 0, 1, 2 and so on: a larger plan, for a fit that has not converged. The result's shapes stay the same.

    Raises:
        InputError: At trace time, for a shape or a static argument that cannot be right.
    """
    settings = Settings(resolve(model), sampler, chains, warmup, draws)
    require_count("effort", effort, 0)
    if settings.model.calibrated:
        raise InputError(
            'infer takes the paper\'s model only. Pass model="paper" or Model(..., calibrated=False), or use bq.fit.'
        )
    if groups is not None:
        raise InputError("The paper's model has no clusters. Use bq.fit, or leave groups out.")
    if settings.dense and jnp.result_type(float) != jnp.float64:
        raise InputError(f'sampler="{sampler}" needs 64-bit mode. First run jax.config.update("jax_enable_x64", True).')
    with pure_settings():
        return _infer(_one_key(key), shaped(X, y, tau, linear, weights), settings.model, *plan_for(settings, effort))
