"""A tail borrows the centre's shape: its link's prior has the mean centre + spread * the errors' quantile.

Under a quadratic log likelihood of precision H and a prior of covariance K, moving the prior's mean to c moves the
posterior's by (I + K H)^-1 c. That is the part of c which the tail's own rows cannot resolve, such as a steep rise
among a few of them. It vanishes where they can.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation, Gaussian
from bqsim_jax.calibrate.noise import Noise
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.calibrate.spread import along_link
from bqsim_jax.model import chebyshev
from bqsim_jax.model.constants import BORROWED_SD
from bqsim_jax.model.index import Index
from bqsim_jax.model.link import spline
from bqsim_jax.numerics.arrays import Rows, Scalar, Table, Vector, fresh, namespace, put
from bqsim_jax.numerics.linalg import solve
from bqsim_jax.numerics.robust import weighted_quantile


class Curve(NamedTuple):
    """One link of one index, as a function of the rows."""

    term: Index
    direction: Vector
    link: Vector

    def at(self, table: Table) -> Rows:
        """Its value in each row."""
        return self.term.value({"direction": self.direction, "link": self.link}, self.term.features(table))

    def times(self, factor: Scalar) -> "Curve":
        """A multiple of it."""
        return self._replace(link=factor * self.link)

    def as_series(self, term: Index, direction: Vector) -> Vector:
        """Its values along another direction of sd 1, as Chebyshev coefficients in that term's basis."""
        nodes, project = map(fresh, chebyshev.projection(term.basis.size))
        return project @ self.at(term.basis.rows_at(nodes, term.gram @ direction))


def leading_curve(fit: Approximation) -> Curve:
    """The mean of the first index's part, in the heaviest mode."""
    return Curve(fit.posterior.index, **fit.posterior.named(coefficients=fit.mean)[0])


def moved_to(tau: Scalar, centre: Approximation, noise: Noise, data: Observed) -> Approximation:
    """The centre's fit, with the spread times the errors' tau quantile added to its link."""
    posterior, link = centre.posterior, centre.posterior.blocks["coefficients"][0, "link"]
    xp, term = namespace(centre.mean), posterior.index
    nodes, project = (xp.asarray(fresh(each)) for each in chebyshev.projection(term.basis.size))
    level = data.offset(data.central_tau) - data.offset(tau)
    error_quantile = weighted_quantile(noise.errors, tau, noise.weights)

    def moved(gaussian: Gaussian) -> Gaussian:
        places, _ = term.place(posterior.named(coefficients=gaussian.mean)[0], posterior.features[0])
        spread = spline(along_link(places, noise.spread, data.counted)[None], nodes[None])[0]
        return replace(
            gaussian, mean=gaussian.mean + put(0 * gaussian.mean, link, project @ (level + error_quantile * spread))
        )

    return Approximation(posterior, list(map(moved, centre.gaussians)))


def borrowed(moved_centre: Approximation, tail: Approximation) -> Curve:
    """What to add to the tail's link. The prior's mean has a coefficient near 1, unless the tail's rows deny it."""
    posterior, gaussian = tail.posterior, tail.gaussians[0]
    link, direction = posterior.blocks["coefficients"][0, "link"], posterior.direction(gaussian.mean)
    prior_mean = leading_curve(moved_centre).as_series(posterior.index, direction)

    precision = gaussian.likelihood.precision[link, link]
    level = precision[0] @ prior_mean / precision[0, 0]  # each tau has its own
    prior_mean = put(prior_mean, 0, prior_mean[0] - level)
    factor = posterior.factor(gaussian.hyper_mean)[link]
    seen = factor.T @ precision
    unresolved = prior_mean - factor @ solve(np.eye(len(seen)) + seen @ factor, seen @ prior_mean)

    gradient = gaussian.likelihood.potential - gaussian.likelihood.precision @ gaussian.mean
    score = unresolved @ (gradient[link] + precision @ gaussian.mean[link])
    information = unresolved @ precision @ prior_mean
    coefficient = ((score + BORROWED_SD**-2) / (information + BORROWED_SD**-2)).clip(0, 1)
    return Curve(posterior.index, direction, coefficient * unresolved)
