"""The answer at a tau: a Gaussian for the coefficients, in which predictions are linear."""

from typing import NamedTuple

import numpy as np

from bqsim_jax.estimation.location import Location, signal_of
from bqsim_jax.estimation.loss import Loss, quantile_and_slope
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import widened_covariance
from bqsim_jax.estimation.step import STIFFNESS, information
from bqsim_jax.estimation.tail import Calibration, Start, Tail
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.numerics.arrays import TINY, Features, Matrix, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.linalg import eigh, square_root, triangular_root

SETTLED = 0.5  # the last step may move the fitted values by this many posterior sds, in root mean square


class Gaussian(NamedTuple):
    """A standard normal z gives a draw `mode + z @ root` of the posterior, or `mean + z @ deviations` of the answer."""

    model: Additive
    mean: Vector
    deviations: Matrix
    mode: Vector
    root: Matrix
    prior_mean: Vector
    prior_variances: Vector
    loss: Loss
    y: Rows  # the responses that the loss takes
    fitted: Rows  # at the mean
    degrees: Vector  # of freedom that each coefficient spends in the centre
    signal: Scalar  # see `signal_of`
    unrest: Scalar  # of the last step

    @property
    def has_settled(self) -> Scalar:
        """Whether more rounds would change little."""
        return self.unrest < SETTLED

    def aligned(self, positions: Matrix) -> Matrix:
        """For draws of the posterior's z, the z that give the nearest draws of the answer (Procrustes)."""
        left, _, right = np.linalg.svd(np.linalg.solve(self.root.T, self.deviations.T))
        return positions @ left @ right

    def log_density(self, position: Vector, features: tuple[Features, ...]) -> Scalar:
        """Of the posterior, as a function of z, up to a constant."""
        move = position @ self.root
        residual = self.y - self.model.value(self.model.moved(self.mode, move), features)
        of_prior = (self.mode + move - self.prior_mean) ** 2 @ (1 / self.prior_variances)
        off_plane = STIFFNESS * ((self.model.normals(self.mode) @ move) ** 2).sum()
        return -self.loss.value(residual).sum() - (of_prior + off_plane) / 2


def level_error(residual: Rows, loss: Loss, calibration: Calibration, data: Observed) -> Scalar:
    """In spreads, what puts a share tau of the residuals under the curve; but at most a bandwidth."""
    bandwidth = loss.bandwidth[0] / calibration.spread[0]
    error = quantile_and_slope(residual / calibration.spread, data.weights, calibration.tau)[0]
    return namespace(residual).clip(error, -bandwidth, bandwidth)


def with_start(
    own: Matrix, root: Matrix, curvature: Matrix, start: Start, level_variance: Scalar, overlap: Scalar = 1.0
) -> Matrix:
    """The answer's deviations, given the covariance of the tail's `own` error in the coordinates of z.

    The start's error stays in the fit as far as the tail's rows do not overrule it. What they do overrule goes with
    their own error (Hausman), as far as the start was fitted to the same rows, which is the `overlap`. And the level
    gets back the variance that smoothing took. Roots are stacked, since single precision could not hold the sum.
    """
    xp = namespace(root)
    overruled = start.deviations @ curvature @ root.T
    squares, axes = eigh(overruled.T @ overruled)
    sizes = xp.sqrt(xp.maximum(squares, TINY))
    correlations = xp.minimum(overlap * sizes, 1)
    of_start = start.deviations - (overruled @ axes * (1 - correlations / sizes)) @ axes.T @ root
    independent = square_root(own - (axes * correlations**2) @ axes.T) @ root
    return triangular_root(xp.concatenate([of_start, independent, level_variance**0.5 * start.raising[None]]))


def answer(tail: Tail, start: Start, location: Location, data: Observed) -> Gaussian:
    """The last step's Gaussian, levelled and widened. Covariances are in the coordinates of z."""
    xp, model, (mode, variances, step, loss) = namespace(data.y), location.model, tail
    fitted, columns = model.linearise(mode, location.features)
    shift = level_error(step.studentised, loss, start.calibration, data) * start.raising

    covariance = widened_covariance(step.root @ columns, step.residual, loss, data)
    covariance += location.departure_prior.uncertainty(variances, mode - start.coefficients, step.root)
    deviations = with_start(
        covariance, step.root, information(columns, loss.information), start, start.calibration.level_variance
    )

    signal = signal_of(
        model, mode, columns, loss.information, xp.maximum(location.degrees, variances.degrees(step.variances))
    )
    return Gaussian(
        model=model.bounded(mode, deviations, data.table, data.counted, location.growth),
        mean=mode + shift,
        deviations=deviations,
        mode=mode,
        root=step.root,
        prior_mean=start.coefficients,
        prior_variances=variances.total,
        loss=loss,
        y=location.y,
        fitted=fitted + shift @ columns,
        degrees=location.degrees,
        signal=xp.maximum(location.signal, signal),
        unrest=step.unrest,
    )
