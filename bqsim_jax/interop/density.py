"""The log posterior density of the paper's model, joint and collapsed over the link."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.errors import InputError
from bqsim_jax.model import dense
from bqsim_jax.model.constants import NUGGET
from bqsim_jax.model.link import kernel
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, build, resolve

POSITIVE = ("gamma", "sigma", "lam", "local", "e")


def _require(name: str, value: Any, holds: Any, rule: str) -> None:
    """Check an argument's values, unless a JAX transformation hides them."""
    if value is not None and not isinstance(value, jax.core.Tracer) and not np.all(holds(np.asarray(value, float))):
        raise InputError(f"{name} must be {rule}.")


def paper_posterior(
    x: ArrayLike, y: ArrayLike, tau: ArrayLike, model: Model | str, z: ArrayLike | None, weights: ArrayLike | None
) -> Posterior:
    """Check a user's standardised arrays and model, and give their posterior."""
    model = resolve(model)
    if model.calibrated:
        raise InputError(
            "The calibrated model learns its likelihood during a fit, so take its density from fit.target(tau). "
            'Here, pass model="paper" or Model(..., calibrated=False).'
        )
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
    table = jnp.hstack([jnp.asarray(part, float) for part in (x, z) if part is not None])
    y, weights, tau = (jnp.asarray(part, float) for part in (y, np.ones(n) if weights is None else weights, tau))
    return build(model, table, np.shape(x)[1], y, weights, tau)


def _read(params: Mapping[str, ArrayLike], own: dict[str, tuple[int, ...]], posterior: Posterior) -> dict[str, Array]:
    """Check that `params` has exactly the shared entries and those in `own`, in the right shapes."""
    p = len(posterior.index.inputs)
    shapes = {"beta": (p,), "gamma": (), "sigma": (), "lam": ()} | own
    if posterior.index.prior.has_local:
        shapes["local"] = (p,)
    given = {name: np.shape(value) for name, value in params.items()} if isinstance(params, Mapping) else params
    if not isinstance(given, dict) or given != shapes:
        raise InputError(f"params must be a dict with the names and shapes {shapes}, not {given}.")
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def _with_prior(log_rest: Array, at: dict[str, Array], posterior: Posterior) -> Array:
    """Add the log prior of beta, gamma, lam and the local variances. Outside their support, give -inf."""
    term, local = posterior.index, at.get("local", jnp.ones_like(at["beta"]))
    total = log_rest + dense.log_beta_prior(posterior, at["beta"], at["sigma"] / at["lam"], local)
    total += term.prior.log_local_density(local) + term.prior.log_rate_density(at["lam"])
    total += term.gamma_prior.log_density(at["gamma"])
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
    posterior = paper_posterior(x, y, tau, model, z, weights)
    loss, (n, q) = posterior.loss, posterior.z.shape
    at = _read(params, {"eta": (n,), "theta": (q,)} if q else {"eta": (n,)}, posterior)
    index, theta = posterior.x @ at["beta"], at.get("theta", jnp.zeros(0))
    law = posterior.sigma_given(loss.weight @ loss.value(at["eta"] + posterior.z @ theta))
    mean = dense.mean_features(index, posterior.index)
    of_eta = dense.log_normal(at["eta"], dense.cholesky(kernel(index, index), at["gamma"], mean, jnp.full(n, NUGGET)))
    of_theta = -0.5 * theta @ theta / posterior.linear.sd**2
    return _with_prior(law.log_density(at["sigma"]) + of_eta + of_theta, at, posterior)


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
    posterior = paper_posterior(x, y, tau, model, z, weights)
    loss = posterior.loss
    at = _read(params, {"e": loss.y.shape}, posterior)
    index, features = posterior.x @ at["beta"], dense.features(posterior, at["beta"], posterior.z)
    shift, noise = dense.error_moments(at["e"], at["sigma"] / loss.weight, loss.tau)
    of_y = dense.log_normal(loss.y - shift, dense.cholesky(kernel(index, index), at["gamma"], features, noise))
    of_e = posterior.sigma_given(loss.weight @ at["e"]).log_density(at["sigma"])
    return _with_prior(of_y + of_e + jnp.log(loss.weight).sum(), at, posterior)
