"""What dependence within clusters does to a fit's variance."""

from typing import NamedTuple

from bqsim_jax.approximate.gaussian import Gaussian, fitted_variance
from bqsim_jax.model.constants import JACKKNIFE_STEPS
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import TINY, Array, Features, Matrix, Rows, Scalar, Vector, namespace, sums_by
from bqsim_jax.numerics.control import repeat


def design_effects(groups: Rows, counted: Rows, features: Features, score: Rows) -> Vector:
    """Moulton's factor for each feature's slope, were the scores equally correlated in a cluster."""
    xp, sizes, score = namespace(score), sums_by(groups, 1.0 * counted), score * counted
    pairs = xp.maximum(sizes @ (sizes - 1), 1)
    covariance = (xp.sum(sums_by(groups, score) ** 2) - score @ score) / pairs
    correlation = xp.clip(covariance * counted.sum() / (score @ score + TINY), 0, 1)
    alike = xp.sum(sums_by(groups, features) ** 2, axis=1) / (xp.sum(features**2, axis=1) + TINY)
    return xp.maximum(1 + correlation * (alike - 1), 1)


class Linearised(NamedTuple):
    """A posterior's log likelihood near a mean, row by row."""

    covariance: Matrix  # of the coefficients
    fitted: Rows
    gradients: Features  # of the fitted values
    score: Rows
    curvature: Rows

    def information(self, factors: Rows = 1.0) -> Matrix:
        """Minus the Hessian, with each row's part multiplied by its factor."""
        return (self.gradients * (factors * self.curvature)) @ self.gradients.T

    def left_out_scores(self, groups: Rows) -> Array:
        """Each cluster's summed gradient at the fit that leaves it out, as (coefficients, clusters).

        That is (I - information_g covariance)^-1 times its gradient at the whole fit. The inverse's power series is
        cut short, which bounds the influence of a cluster that determines a part of the fit alone.
        """

        def one_more_term(_: Scalar, scores: Array) -> Array:
            return sums_by(groups, self.gradients * (self.score + self.curvature * self.influence(groups, scores)))

        at_whole_fit = sums_by(groups, self.gradients * self.score)
        return repeat(namespace(self.score), one_more_term, at_whole_fit, JACKKNIFE_STEPS)

    def influence(self, groups: Rows, scores: Array) -> Rows:
        """How far each row's fitted value is moved by its cluster's score."""
        return ((self.covariance @ scores)[:, groups] * self.gradients).sum(axis=0)


def linearised(posterior: Posterior, mean: Vector, covariance: Matrix, sigma: Scalar) -> Linearised:
    """The curvature is averaged over this covariance."""
    loss, rate = posterior.loss, posterior.loss.weight / sigma
    fitted, gradients = posterior.linearise(mean)
    _, curvature = loss.expected_derivatives(fitted, fitted_variance(covariance, gradients))
    return Linearised(covariance, fitted, gradients, rate * loss.score(fitted, 0.0), rate * curvature)


def left_out_fit(posterior: Posterior, gaussian: Gaussian, groups: Rows) -> Rows:
    """Each row's fitted value, had its cluster been left out."""
    rows = linearised(posterior, gaussian.mean, gaussian.covariance, gaussian.sigma)
    return rows.fitted - rows.influence(groups, rows.left_out_scores(groups))
