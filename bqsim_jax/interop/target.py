"""A fit's posterior as a pure JAX function of one unconstrained vector."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.gaussian import whiten
from bqsim_jax.approximate.laplace import laplace
from bqsim_jax.errors import InputError
from bqsim_jax.estimation.gaussian import Gaussian
from bqsim_jax.estimation.link import Link
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Blocks, Named
from bqsim_jax.numerics.linalg import differentiable_inverse_cholesky
from bqsim_jax.runtime.settings import own_settings
from bqsim_jax.samplers.modes import in_units


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior behind a fit at one tau, for BlackJAX, NumPyro or code of your own.

    A position is one flat vector with no constraints. Its coordinates are whitened, so that the posterior is not far
    from a standard normal around `start`; their order and meaning are private.

    Attributes:
        log_density: The log posterior of a position, up to a constant. Pure JAX, for `jit`, `grad` and `vmap`.
        start: A position near the heaviest mode.
        index: The unit index of a position, or of a stack of them, for the predictors in their own units. Pure JAX.
            Its sign is arbitrary. Several indices come as (components, predictors).
    """

    log_density: Callable[[ArrayLike], Array]
    start: np.ndarray
    index: Callable[[ArrayLike], Array]

    def numpyro_model(self) -> None:
        """The same posterior for NumPyro, with the latent site `position` and the deterministic site `index`."""
        import numpyro
        import numpyro.distributions as dist

        # The normal only gives NumPyro something to start from. The factor takes its density out again.
        normal = dist.Normal(self.start).to_event(1)
        position = numpyro.sample("position", normal)
        numpyro.factor("posterior", self.log_density(position) - normal.log_prob(position))
        numpyro.deterministic("index", self.index(position))


def _in_float64(function: Callable[[Array], Array], size: int) -> Callable[[ArrayLike], Array]:
    """Check a function's argument, and compute it and its derivative in float64 whatever JAX's own setting."""

    def widened(work: Callable, position: Array) -> Array:
        with own_settings():
            return jax.tree.map(lambda part: part.astype(position.dtype), work(position.astype(jnp.float64)))

    @jax.custom_jvp
    def narrow(position: Array) -> Array:
        return widened(function, position)

    @narrow.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, jacobian = widened(lambda at: jax.jacrev(lambda a: (function(a),) * 2, has_aux=True)(at)[::-1], *primals)
        return value, jacobian @ tangents[0]

    def checked(position: ArrayLike) -> Array:
        position = jnp.asarray(position, float)
        if position.shape[-1:] != (size,):
            raise InputError(
                f"A position is a vector of {size} numbers, like target.start, not of shape {position.shape}."
            )
        return jnp.vectorize(function if position.dtype == jnp.float64 else narrow, signature=signature)(position)

    with own_settings():
        signature = ("(k)->()", "(k)->(p)", "(k)->(c,p)")[jax.eval_shape(function, np.zeros(size)).ndim]
    return checked


def of_gaussian(gaussian: Gaussian, table: np.ndarray, x_sd: np.ndarray) -> Target:
    """The default model's posterior, whitened by its Gaussian."""
    model, size = gaussian.model, len(gaussian.mode)
    features = model.features(table)

    def index(position: Array) -> Array:
        parts = model.split(gaussian.mode + position @ gaussian.root)
        directions = [term.loadings @ term.direction(own) for term, own in parts if isinstance(term, Link)]
        if not directions:
            return position[:0]
        return in_units(jnp.stack(directions) if len(directions) > 1 else directions[0], x_sd)

    log_density = partial(gaussian.log_density, features=features)
    return Target(_in_float64(log_density, size), np.zeros(size), _in_float64(index, size))


class Coordinates:
    """Positions of the paper's model that are whitened by the Laplace approximation near a direction."""

    def __init__(self, posterior: Posterior, towards: np.ndarray) -> None:
        self.near = near = laplace(posterior, towards)
        stiffness, variances = direction.stiffness(posterior, near.likelihood), near.covariance.diagonal()
        ridge = direction.ridge(posterior, near.mean, variances)
        self.quadratic = direction.penalised(posterior, near.likelihood, near.mean, ridge, stiffness)
        self.posterior = posterior.with_index(stiffness=stiffness)
        self.scales = direction.typical_scales(posterior, near.mean, variances)
        sizes = {group: posterior.blocks[group].size for group in ("latent", "hyper", "scales")}
        self.blocks = Blocks(sizes | {"sigma": None})

    def parameters(self, position: Array) -> tuple[Named, Array]:
        """The posterior's parameters, and the log Jacobian up to a constant."""
        at, near = self.blocks.split(position), self.near
        hyper = near.hyper_mean + np.linalg.cholesky(near.hyper_covariance) @ at["hyper"]
        whitening = whiten(self.posterior, self.quadratic, hyper, differentiable_inverse_cholesky)
        sigma = near.sigma * jnp.exp(at["sigma"] / len(self.posterior.table) ** 0.5)
        latent = (whitening.centre + at["latent"]) @ whitening.to_latent
        found = {"latent": latent, "hyper": hyper, "scales": self.scales * jnp.exp(at["scales"]), "sigma": sigma}
        return found, whitening.log_volume

    def target(self, x_sd: np.ndarray) -> Target:
        """The posterior as a function of these positions, for predictors of these sds."""

        def log_density(position: Array) -> Array:
            found, log_jacobian = self.parameters(position)
            return self.posterior.log_density(**found) + log_jacobian

        def index(position: Array) -> Array:
            latent = self.parameters(position)[0]["latent"]
            return in_units(self.posterior.direction(latent), x_sd)

        size = self.blocks.size
        return Target(_in_float64(log_density, size), np.zeros(size), _in_float64(index, size))
