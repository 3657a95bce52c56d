"""The log posterior density of the paper's model, joint and collapsed over the link."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.errors import InputError
from bqsim_jax.model.covariance import NUGGET, cholesky, correlation, log_normal, mean_features, spread
from bqsim_jax.model.likelihood import Data, loss
from bqsim_jax.model.mixture import error_moments
from bqsim_jax.model.spec import Model, log_gamma_density, log_roughness_penalty, prior_of, resolve

POSITIVE = ("gamma", "sigma", "lam", "local", "e")


def log_beta_density(beta: Array, scale: Array, local: Array, x: Array, model: Model) -> Array:
    """Log prior of beta = scale * xi given the local variances, where scale is sigma / lam. Up to a constant."""
    of_xi = prior_of(model).log_density(beta / scale, local, x.T @ x / (len(x) - 1))
    return of_xi - beta.size * jnp.log(scale) + log_roughness_penalty(model, spread(x @ beta))


def paper_model(model: Model | str) -> Model:
    """Resolve `model`, refusing the calibrated one."""
    model = resolve(model)
    if model.calibrated:
        raise InputError(
            "The calibrated model learns its likelihood during a fit, so it has no density of its own. "
            'Pass model="paper" or Model(..., calibrated=False).'
        )
    return model


def _require(name: str, value: Any, holds: Any, rule: str) -> None:
    """Check an argument's values, unless a JAX transformation hides them."""
    if value is not None and not isinstance(value, jax.core.Tracer) and not np.all(holds(np.asarray(value, float))):
        raise InputError(f"{name} must be {rule}.")


def paper_data(x: ArrayLike, y: ArrayLike, tau: ArrayLike, z: ArrayLike | None, weights: ArrayLike | None) -> Data:
    """Check a user's standardised arrays and give them the paper's loss."""
    if jnp.result_type(float) != jnp.float64:
        raise InputError('Dense GP algebra needs float64. Call jax.config.update("jax_enable_x64", True) first.')
    if np.ndim(x) != 2 or np.shape(x)[0] < 2:
        raise InputError(f"x must be a matrix with a row for each of two or more cases, not of shape {np.shape(x)}.")
    n = np.shape(x)[0]
    for name, value, axes in (("y", y, 1), ("z", z, 2), ("weights", weights, 1)):
        if value is not None and (np.ndim(value) != axes or np.shape(value)[0] != n):
            kind = "vector" if axes == 1 else "matrix"
            raise InputError(f"{name} must be a {kind} with the {n} rows of x, not of shape {np.shape(value)}.")
    if np.ndim(tau):
        raise InputError("tau must be one number. Use jax.vmap for several.")
    for name, value in (("x", x), ("y", y), ("z", z), ("weights", weights)):
        _require(name, value, np.isfinite, "finite. Drop or fill the rows with NaN or infinity")
    _require("weights", weights, lambda value: value > 0, "positive. Drop the rows of weight 0")
    _require("tau", tau, lambda value: (value > 0) & (value < 1), "strictly between 0 and 1")
    fields = x, y, np.zeros((n, 0)) if z is None else z, np.ones(n) if weights is None else weights, np.zeros(n), tau
    return Data(*(jnp.asarray(field, float) for field in fields))


def _read(
    params: Mapping[str, ArrayLike], own: dict[str, tuple[int, ...]], data: Data, model: Model
) -> dict[str, Array]:
    """Check that `params` has exactly the shared entries and those in `own`, in the right shapes."""
    p = data.x.shape[1]
    shapes = {"beta": (p,), "gamma": (), "sigma": (), "lam": ()} | own
    if prior_of(model).has_local:
        shapes["local"] = (p,)
    given = {name: np.shape(value) for name, value in params.items()} if isinstance(params, Mapping) else params
    if not isinstance(given, dict) or given != shapes:
        raise InputError(f"params must be a dict with the names and shapes {shapes}, not {given}.")
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def _with_prior(log_rest: Array, at: dict[str, Array], x: Array, model: Model) -> Array:
    """Add the log prior of beta, gamma, sigma, lam and the local variances. Outside their support, give -inf."""
    prior, sigma, local = prior_of(model), at["sigma"], at.get("local", jnp.ones_like(at["beta"]))
    total = (
        log_rest
        + log_beta_density(at["beta"], sigma / at["lam"], local, x, model)
        + prior.log_local_density(local)
        + prior.log_rate_density(at["lam"])
        + log_gamma_density(model, at["gamma"])
        - (model.a_sigma + 1) * jnp.log(sigma)
        - model.b_sigma / sigma
    )
    outside = jnp.any(jnp.hstack([at[name] for name in POSITIVE if name in at]) <= 0)
    return jnp.where(outside, -jnp.inf, total)


def log_density(
    params: Mapping[str, ArrayLike],
    x: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    *,
    model: Model | str = "paper",
    z: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """The joint log posterior density, up to a constant that depends on neither `params` nor `y`. Needs float64.

    The likelihood is asymmetric Laplace, and the covariance of `eta` has the paper's nugget of 1e-5.

    Args:
        params: `beta` (p,), `gamma`, `sigma`, `lam` and the link's values `eta` (n,); `theta` (q,) with linear terms;
            `local` (p,) under a prior with local variances. All are on their natural scale, not as logs.
        x, y: Predictors (n, p) and response (n,). They are used as given; `fit` standardises them first.
        tau: The quantile level.
        model: "paper", or a `Model` with `calibrated=False`. Static under `jit`.
        z: Linear terms (n, q).
        weights: Positive multipliers (n,) of the rows' losses.
    """
    model, data = paper_model(model), paper_data(x, y, tau, z, weights)
    n, q = data.z.shape
    at = _read(params, {"eta": (n,), "theta": (q,)} if q else {"eta": (n,)}, data, model)
    index, theta = data.x @ at["beta"], at.get("theta", jnp.zeros(0))
    losses = data.weight * loss(data.y - at["eta"] - data.z @ theta, data.tau, data.band)
    factor = cholesky(correlation(index), at["gamma"], mean_features(index, model), jnp.full(n, NUGGET))
    log_likelihood = -n * jnp.log(at["sigma"]) - jnp.sum(losses) / at["sigma"]
    log_theta = -0.5 * theta @ theta / model.linear_sd**2
    return _with_prior(log_likelihood + log_normal(at["eta"], factor) + log_theta, at, data.x, model)


def collapsed_log_density(
    params: Mapping[str, ArrayLike],
    x: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    *,
    model: Model | str = "paper",
    z: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Array:
    """The log posterior density with the link and the linear terms integrated out, up to a constant. Needs float64.

    That integral has a closed form only given the latent scales, so `params` holds `e` (n,) in place of `eta` and
    `theta`. There is no nugget. The other arguments are those of `log_density`.
    """
    model, data = paper_model(model), paper_data(x, y, tau, z, weights)
    at = _read(params, {"e": data.y.shape}, data, model)
    index, scale = data.x @ at["beta"], at["sigma"] / data.weight
    shift, noise = error_moments(at["e"], scale, data.tau)
    features = jnp.hstack([mean_features(index, model), model.linear_sd * data.z])
    log_likelihood = log_normal(data.y - shift, cholesky(correlation(index), at["gamma"], features, noise))
    return _with_prior(log_likelihood - jnp.sum(jnp.log(scale) + at["e"] / scale), at, data.x, model)
