"""The index's direction as a Gaussian sees it: a penalty that fixes its length, and its prior without the scales."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bqsim_jax.approximate.gaussian import Quadratic
from bqsim_jax.errors import InputError
from bqsim_jax.model.index import Index, normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import Prior
from bqsim_jax.numerics.arrays import Array, Scalar, embed, fresh, namespace, put
from bqsim_jax.runtime.forks import require_jax

# The ranges over which the log of xi_scale is integrated; and that of a local variance, at each log |xi_j|.
LOG_SCALES = (-12.0, 10.0)
LOG_LOCALS, LOG_XIS = np.arange(-40.0, 40.0, 0.5), np.arange(-16.0, 16.0, 0.125)
# One predictor's direction is only a length, which must not wander through 0 and so reverse the link.
LONE_STIFFNESS = 100.0
SIGNATURES = {"log_density": "(p),(p),(p,p)->()", "log_rate_density": "()->()", "log_local_density": "(p)->()"}


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """log(sum(exp(values))). SciPy's takes longer to import than a fit."""
    xp = namespace(values)
    top = xp.nan_to_num(values.max(axis=axis, keepdims=True))
    return xp.log(xp.exp(values - top).sum(axis=axis) + 1e-300) + top.squeeze(axis)


@cache
def _on_host(prior: Prior, name: str) -> Callable[..., np.ndarray]:
    """A prior's method for stacks of NumPy arrays. A user's own is written for one JAX vector, so it is compiled."""
    method = getattr(prior, name)
    if method.__module__ == Prior.__module__:
        return method
    require_jax()
    import jax

    from bqsim_jax.runtime.settings import own_settings

    compiled = jax.jit(jax.numpy.vectorize(method, signature=SIGNATURES[name]))

    def call(*arguments: np.ndarray) -> np.ndarray:
        if namespace(*arguments) is not np:
            return compiled(*arguments)
        with own_settings(), jax.ensure_compile_time_eval():
            return np.asarray(compiled(*arguments))

    return call


def log_joint(prior: Prior, xi: np.ndarray, local: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Log prior of xi and of the logs of its local variances."""
    of_local = _on_host(prior, "log_local_density")(local) + np.log(local).sum(axis=-1)
    return _on_host(prior, "log_density")(xi, local, gram) + of_local


@cache
def component_density(prior: Prior, p: int) -> np.ndarray:
    """At LOG_XIS, the log prior of one of p components that are alike and independent."""
    local = np.exp(LOG_LOCALS)[:, None] * np.ones(p)
    joint = [log_joint(prior, np.full(local.shape, xi), local, np.eye(p)) for xi in np.exp(LOG_XIS)]
    return log_sum_exp(np.array(joint) / p)


def require_independent_components(term: Index) -> None:
    """Refuse a prior whose local variances cannot be integrated out a component at a time."""
    if term.prior.has_local:
        xi, local = np.linspace([0.3, 2.0], [1.7, 0.4], len(term.gram)).T
        ones = np.ones(len(xi))
        alike = log_joint(term.prior, np.outer(xi, ones), np.outer(local, ones), np.diag(ones))
        if not np.isclose(log_joint(term.prior, xi, local, term.gram), alike.mean()):
            raise InputError(
                'sampler="variational" takes a prior with local variances only if it treats the predictors alike and '
                f'independently, and {type(term.prior).__name__} does not. Use sampler="auto".'
            )


class _Marginal:
    """A prior for stacks of NumPy arrays, with any local variances integrated out."""

    has_local = False

    def __init__(self, prior: Prior) -> None:
        self.log_rate_density, self.prior = _on_host(prior, "log_rate_density"), prior

    def log_density(self, xi: np.ndarray, local: None, gram: np.ndarray) -> np.ndarray:
        if not self.prior.has_local:
            return _on_host(self.prior, "log_density")(xi, np.ones(len(gram)), gram)
        xp, table = namespace(xi), component_density(self.prior, len(gram))
        return xp.interp(xp.log(abs(xi) + 1e-300), fresh(LOG_XIS), fresh(table)).sum(axis=-1)


def marginal(term: Index) -> Any:
    """The term with such a prior."""
    return replace(term, prior=_Marginal(term.prior))  # type: ignore[arg-type]


def without_local_variances(posterior: Posterior) -> Posterior:
    """The posterior with such a prior."""
    return replace(posterior, index=marginal(posterior.index))


def scale_masses(term: Index, directions: np.ndarray, log_norms: np.ndarray, sigma: float) -> tuple[np.ndarray, ...]:
    """A grid of log xi_scale, and at each norm the log prior there, averaged over the directions."""
    host, grid = marginal(term), np.arange(*LOG_SCALES, 0.6 / np.sqrt(len(term.gram) + 1))
    of_xi = host.prior.log_density(np.exp(grid)[:, None, None] * normalise(directions, term.gram), None, term.gram)
    at = {"log_norm": log_norms[:, None], "xi_scale": np.exp(grid)}
    return grid, of_xi.mean(axis=1) + host.log_scale_prior(at, sigma)


def normalised(posterior: Posterior, coefficients: Array) -> Array:
    """The same fit with its direction at sd 1."""
    return put(coefficients, (..., posterior.blocks["coefficients"]["direction"]), posterior.direction(coefficients))


def ridge(posterior: Posterior, mean: Array, variances: Array, sparse: bool = True) -> Array:
    """Precisions that mimic the direction's prior: even, or under a sparse prior one for each predictor."""
    direction_block = posterior.blocks["coefficients"]["direction"]
    v = mean[direction_block]
    squares = v**2 + variances[direction_block]
    if not posterior.index.prior.has_local:
        variance = squares.mean()
    elif sparse:
        variance = squares + 1e-3 * squares.mean()
    else:  # a sampler that has the local variances wants only the part that the length adds
        variance = v @ v
    return put(np.zeros(len(mean)), direction_block, 1 / variance)


def stiffness(posterior: Posterior, likelihood: Quadratic) -> Scalar:
    """How firmly to hold the direction's length: about as firmly as the data hold the direction."""
    gram, direction_block = posterior.index.gram, posterior.blocks["coefficients"]["direction"]
    precision = likelihood.precision[direction_block, direction_block]
    return len(gram) + precision.trace() / gram.trace() / 2 + LONE_STIFFNESS * (len(gram) == 1)


def penalised(posterior: Posterior, quadratic: Quadratic, mean: Array, ridge: Array, stiffness: Scalar) -> Quadratic:
    """Add a ridge, and a penalty that holds the direction on the plane that touches the ellipsoid of sd 1 at `mean`."""
    direction_block = posterior.blocks["coefficients"]["direction"]
    normal = posterior.index.gram @ posterior.direction(mean)
    precision = quadratic.precision + ridge * np.eye(len(mean))
    precision += embed(2 * stiffness * normal * normal[:, None], precision.shape, 0, 0)
    pull = quadratic.potential[direction_block] + (2 * stiffness + len(normal)) * normal
    return Quadratic(precision, put(quadratic.potential, direction_block, pull))


def typical_scales(posterior: Posterior, mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Values of `scales` that suit the direction."""
    direction_block = posterior.blocks["coefficients"]["direction"]
    scale = 1 / np.abs(mean[direction_block]).mean()
    local = (mean[direction_block] ** 2 + variances[direction_block]) * scale**2
    return posterior.blocks["scales"].join({"xi_scale": scale, "local": local})
