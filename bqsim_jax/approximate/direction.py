"""An index's direction as a Gaussian sees it: a penalty that fixes its length, and its prior without the scales."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bqsim_jax.approximate.gaussian import Quadratic
from bqsim_jax.errors import InputError
from bqsim_jax.model.index import Gaps, Index, normalise
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import Prior
from bqsim_jax.numerics.arrays import Array, Named, embed, fresh, namespace, put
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


def scale_masses(term: Index, directions: np.ndarray, log_norms: np.ndarray, sigma: float) -> tuple[np.ndarray, ...]:
    """A grid of log xi_scale, and at each norm the log prior there, averaged over the directions."""
    host, grid = marginal(term), np.arange(*LOG_SCALES, 0.6 / np.sqrt(len(term.gram) + 1))
    of_xi = host.prior.log_density(np.exp(grid)[:, None, None] * normalise(directions, term.gram), None, term.gram)
    at = {"log_norm": log_norms[:, None], "xi_scale": np.exp(grid)}
    return grid, of_xi.mean(axis=1) + host.log_scale_prior(at, sigma)


def _each(posterior: Posterior) -> list[tuple[Index, slice]]:
    return [(term, posterior.blocks["coefficients"][k, "direction"]) for k, term in posterior.indices]


def normalised(posterior: Posterior, coefficients: Array) -> Array:
    """The same fit with every direction at sd 1."""
    for term, direction_block in _each(posterior):
        coefficients = put(
            coefficients, (..., direction_block), normalise(coefficients[..., direction_block], term.gram)
        )
    return coefficients


def ridge(posterior: Posterior, mean: Array, variances: Array, sparse: bool = True) -> Array:
    """Precisions that mimic the directions' priors: even, or under a sparse prior one for each predictor."""
    precisions = np.zeros(len(mean))
    for term, direction_block in _each(posterior):
        squares = mean[direction_block] ** 2 + variances[direction_block]
        if term.prior.has_local:  # a sampler that has the local variances wants only the part that the length adds
            precisions = put(
                precisions,
                direction_block,
                1 / (squares + 1e-3 * squares.mean() if sparse else mean[direction_block] @ mean[direction_block]),
            )
        else:
            precisions = put(precisions, direction_block, 1 / squares.mean())
    return precisions


def stiffness(posterior: Posterior, likelihood: Quadratic) -> Array:
    """How firmly to hold each direction's length: about as firmly as the data hold the direction."""
    precisions = [
        (term.gram, likelihood.precision[direction_block, direction_block])
        for term, direction_block in _each(posterior)
    ]
    firm = [
        len(gram) + precision.trace() / gram.trace() / 2 + LONE_STIFFNESS * (len(gram) == 1)
        for gram, precision in precisions
    ]
    return namespace(*firm).array(firm)


def _of_gaps(gaps: Gaps, gram: Array, unit: Array) -> Quadratic:
    """Their prior, with the covariances linearised at this direction."""
    covariances = gram @ unit
    gradients = gram - covariances[:, None] * covariances
    misses = namespace(unit).sign(covariances) * gaps.mean - covariances
    return Quadratic(gradients * gaps.precision @ gradients, gradients @ (gaps.precision * misses))


def penalised(posterior: Posterior, quadratic: Quadratic, mean: Array, ridge: Array, stiffness: Array) -> Quadratic:
    """Add a ridge, and penalties that hold each direction on the plane that touches the ellipsoid of sd 1 at `mean`."""
    precision, potential = quadratic.precision + ridge * np.eye(len(mean)), quadratic.potential
    for (term, direction_block), firmness in zip(_each(posterior), stiffness, strict=True):
        normal = term.gram @ normalise(mean[direction_block], term.gram)
        precision += embed(
            2 * firmness * normal * normal[:, None], precision.shape, direction_block.start, direction_block.start
        )
        potential = put(potential, direction_block, potential[direction_block] + (2 * firmness + len(normal)) * normal)
        if term.gaps:
            of_gaps = _of_gaps(term.gaps, term.gram, normalise(mean[direction_block], term.gram))
            precision += embed(of_gaps.precision, precision.shape, direction_block.start, direction_block.start)
            potential = put(potential, direction_block, potential[direction_block] + of_gaps.potential)
    return Quadratic(precision, potential)


def with_stiffnesses(posterior: Posterior, stiffness: np.ndarray) -> Posterior:
    """The posterior with the lengths of its directions held this firmly. That changes no fit."""
    stiffnesses = iter(stiffness)
    return posterior.map_indices(lambda term: replace(term, stiffness=next(stiffnesses)))


def typical_scales(posterior: Posterior, mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Values of `scales` that suit the directions."""
    named: list[Named] = [{} for _ in posterior.terms]
    for (k, _), (_, direction_block) in zip(posterior.indices, _each(posterior), strict=True):
        scale = 1 / np.abs(mean[direction_block]).mean()
        named[k] = {"xi_scale": scale, "local": (mean[direction_block] ** 2 + variances[direction_block]) * scale**2}
    return posterior.joined("scales", named)
