"""A tail borrows the centre's shape: its link's prior has the mean centre + spread * the errors' quantile.

Under a quadratic log likelihood of precision H and a prior of covariance K, moving the prior's mean to c moves the
posterior's by (I + K H)^-1 c. That is the part of c which the tail's own rows cannot resolve, such as a steep rise
among a few of them. It vanishes where they can.
"""

from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.calibrate.noise import Noise
from bqsim_jax.calibrate.spread import along_link
from bqsim_jax.model import chebyshev
from bqsim_jax.model.arrays import Named
from bqsim_jax.model.constants import BORROWED_SD
from bqsim_jax.model.index import Index
from bqsim_jax.model.link import spline
from bqsim_jax.model.posterior import Posterior


class Curve(NamedTuple):
    """One link of one index, as a function of the rows."""

    term: Index
    coefficients: Named  # `direction` and `link`

    def at(self, table: np.ndarray) -> np.ndarray:
        """Its value in each row."""
        return self.term.value(self.coefficients, self.term.features(table))

    def as_series(self, term: Index, direction: np.ndarray) -> np.ndarray:
        """Its values along another direction of sd 1, as Chebyshev coefficients in that term's basis."""
        nodes, project = chebyshev.projection(term.basis.size)
        return project @ self.at(term.basis.rows_at(nodes, term.gram @ direction))


def leading_curve(fit: Approximation) -> Curve:
    """The mean of the first index's part, in the heaviest mode."""
    return Curve(fit.posterior.index, fit.posterior.named(coefficients=fit.gaussians[0].mean)[0])


def _spread_as_series(posterior: Posterior, direction: np.ndarray, spread: np.ndarray) -> np.ndarray:
    term = posterior.index
    places = term.place({"direction": direction}, posterior.features[0])[0]
    nodes, project = chebyshev.projection(term.basis.size)
    return project @ spline(along_link(places, spread)[None], nodes[None])[0]


def borrowed(centre: Approximation, noise: Noise, tau: float, tail: Approximation) -> Curve:
    """What to add to the tail's link. The prior's mean has a coefficient near 1, unless the tail's rows deny it."""
    posterior, gaussian = tail.posterior, tail.gaussians[0]
    link, direction = posterior.blocks["coefficients"][0, "link"], posterior.direction(gaussian.mean)
    prior_mean = leading_curve(centre).as_series(posterior.index, direction)
    prior_mean += noise.error_quantile(tau) * _spread_as_series(posterior, direction, noise.spread)

    precision = gaussian.likelihood.precision[link, link]
    prior_mean[0] -= precision[0] @ prior_mean / precision[0, 0]  # each tau has its own level
    factor = posterior.factor(gaussian.hyper_mean)[link]
    unresolved = np.linalg.solve(np.eye(len(factor)) + factor @ factor.T @ precision, prior_mean)

    gradient = gaussian.likelihood.pull - gaussian.likelihood.precision @ gaussian.mean
    score = unresolved @ (gradient[link] + precision @ gaussian.mean[link])
    information = unresolved @ precision @ prior_mean
    coefficient = np.clip((score + BORROWED_SD**-2) / (information + BORROWED_SD**-2), 0, 1)
    return Curve(posterior.index, {"direction": direction, "link": coefficient * unresolved})
