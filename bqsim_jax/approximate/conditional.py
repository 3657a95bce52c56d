"""The Gaussian for the coefficients given the norm of beta, from a quadratic log likelihood."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.gaussian import Quadratic
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.numerics.arrays import Matrix, Scalar, Vector, namespace, put
from bqsim_jax.numerics.linalg import inverse_cholesky

MOST_STIFFNESS = 100.0  # beyond what p asks for. Any more would only make the sphere's curvature felt


class Conditional(NamedTuple):
    """The approximate posterior given the norm, at the most probable gamma and sigma."""

    latent: Vector  # the mean
    root: Matrix  # lower triangular; root' root is the covariance of `latent`
    stiffness: Scalar  # with which the direction's auxiliary length is held
    hyper: Vector
    gamma_shape: Scalar  # of gamma's law, which is nearly inverse gamma
    sigma: Scalar
    fitted_sd: Scalar  # of a typical row
    log_likelihood: Scalar  # what the rows and sigma add to Laplace's formula for the posterior mass


def factor_at(posterior: Posterior, unit_factor: Matrix, log_gamma: Scalar) -> Matrix:
    """The posterior's `factor`, given that at gamma = 1."""
    xp, blocks = namespace(unit_factor), posterior.blocks["latent"]
    return unit_factor * put(xp.ones(blocks.size), blocks["white"], xp.exp(log_gamma / 2))


def with_direction_prior(
    posterior: Posterior, likelihood: Quadratic, mean: Vector, variances: Vector
) -> tuple[Quadratic, Scalar]:
    """The likelihood with what stands for the direction's prior near this mean; and the stiffness of its length."""
    stiffness = direction.stiffness(posterior, likelihood).clip(None, MOST_STIFFNESS + len(posterior.index.gram))
    ridge = direction.ridge(posterior, mean, variances)
    return direction.penalised(posterior, likelihood, mean, ridge, stiffness), stiffness


def normal_given(posterior: Posterior, quadratic: Quadratic, factor: Matrix) -> tuple[Vector, Matrix]:
    """The mean of `latent` and the root of its covariance, under this quadratic and the normal priors."""
    xp = namespace(factor)
    precision = factor.T @ quadratic.precision @ factor + np.diag(1.0 - posterior.is_direction("latent"))
    root = inverse_cholesky(precision + xp.diag(10 * xp.finfo(precision.dtype).eps * precision.diagonal()))
    return root @ (quadratic.potential @ factor) @ root, root


def gamma_law(posterior: Posterior, latent: Vector, root: Matrix, log_gamma: Scalar) -> InverseGamma:
    """By MacKay's update, from the size of the link and the number of its terms that the data determine."""
    white = posterior.blocks["latent"]["white"]
    determined = (1 - (root[:, white] ** 2).sum(axis=0)).sum()
    energy = namespace(latent).exp(log_gamma) * (latent[white] ** 2).sum() / 2
    return posterior.index.gamma_prior.updated(determined / 2, energy)
