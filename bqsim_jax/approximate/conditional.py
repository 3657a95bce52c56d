"""The Gaussian for the coefficients given the norm of beta, from a quadratic log likelihood."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate import direction
from bqsim_jax.approximate.gaussian import Gaussian, Quadratic, level_precision
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.numerics.arrays import Matrix, Scalar, Vector, namespace, put
from bqsim_jax.numerics.control import repeat
from bqsim_jax.numerics.linalg import inverse_cholesky

MOST_STIFFNESS = 100.0  # beyond what p asks for. Any more would only make the sphere's curvature felt
GAMMA_STEPS = 4
FURTHEST_SDS = 6.0  # of the log norm, over which log gamma is taken to follow its regression on it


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
    return unit_factor * put(xp.ones(blocks.size), blocks[0, "white"], xp.exp(log_gamma / 2))


def with_direction_prior(
    posterior: Posterior, likelihood: Quadratic, mean: Vector, variances: Vector
) -> tuple[Quadratic, Scalar]:
    """The likelihood with what stands for the direction's prior near this mean; and the stiffness of its length."""
    stiffness = direction.stiffness(posterior, likelihood).clip(None, MOST_STIFFNESS + len(posterior.index.gram))
    ridge = direction.ridge(posterior, mean, variances)
    return direction.penalised(posterior, likelihood, mean, ridge, stiffness), stiffness[0]


def normal_given(posterior: Posterior, quadratic: Quadratic, factor: Matrix) -> tuple[Vector, Matrix]:
    """The mean of `latent` and the root of its covariance, under this quadratic and the normal priors."""
    xp = namespace(factor)
    precision = factor.T @ quadratic.precision @ factor + np.diag(1.0 - posterior.blocks["latent"].mask("direction"))
    root = inverse_cholesky(precision + xp.diag(10 * xp.finfo(precision.dtype).eps * precision.diagonal()))
    return root @ (quadratic.potential @ factor) @ root, root


def gamma_law(posterior: Posterior, latent: Vector, root: Matrix, log_gamma: Scalar) -> InverseGamma:
    """By MacKay's update, from the size of the link and the number of its terms that the data determine."""
    white = posterior.blocks["latent"][0, "white"]
    determined = (1 - (root[:, white] ** 2).sum(axis=0)).sum()
    energy = namespace(latent).exp(log_gamma) * (latent[white] ** 2).sum() / 2
    return posterior.index.gamma_prior.updated(determined / 2, energy)


def given_norm(posterior: Posterior, gaussian: Gaussian, log_norm: Scalar) -> Conditional:
    """Under a Laplace approximation's likelihood. sigma is fixed."""
    xp, likelihood, covariance = namespace(log_norm), gaussian.likelihood, gaussian.hyper_covariance
    quadratic, stiffness = with_direction_prior(posterior, likelihood, gaussian.mean, gaussian.covariance.diagonal())
    unit_factor = posterior.factor(xp.stack([log_norm, 0.0]))

    def step(_: Scalar, last: tuple[Scalar, Conditional]) -> tuple[Scalar, Conditional]:
        log_gamma, result = last
        latent, root = normal_given(posterior, quadratic, factor_at(posterior, unit_factor, log_gamma))
        law, hyper = gamma_law(posterior, latent, root, log_gamma), xp.stack([log_norm, log_gamma])
        return xp.log(law.scale / law.shape), result._replace(
            latent=latent, root=root, hyper=hyper, gamma_shape=law.shape
        )

    norm_sds = ((log_norm - gaussian.hyper_mean[0]) / covariance[0, 0] ** 0.5).clip(-FURTHEST_SDS, FURTHEST_SDS)
    log_gamma = gaussian.hyper_mean[1] + norm_sds * covariance[0, 1] / covariance[0, 0] ** 0.5
    size, zero = posterior.blocks["latent"].size, xp.zeros(())
    fitted_variance = xp.sum(gaussian.covariance * likelihood.precision) / level_precision(
        posterior, likelihood.precision
    )
    blank = xp.zeros(size), xp.zeros((size, size)), stiffness, xp.zeros(2), zero
    first = Conditional(*blank, gaussian.sigma, fitted_variance**0.5, zero)
    log_gamma, result = repeat(xp, step, (log_gamma, first), GAMMA_STEPS)

    coefficients = factor_at(posterior, unit_factor, result.hyper[1]) @ result.latent
    summed_loss = posterior.loss.weight @ posterior.loss.value(posterior.quantile(coefficients))
    return result._replace(log_likelihood=posterior.log_likelihood(summed_loss))
