"""The answer at a tau: a Gaussian for the coefficients, in which predictions are linear."""

from typing import NamedTuple

from bqsim_jax.estimation.location import Location, signal_of
from bqsim_jax.estimation.loss import Loss, quantile_and_slope
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import widened_covariance
from bqsim_jax.estimation.shrinkage import Variances
from bqsim_jax.estimation.step import STIFFNESS
from bqsim_jax.estimation.tail import Calibration, Start, Tail
from bqsim_jax.estimation.terms import Additive
from bqsim_jax.numerics.arrays import Features, Matrix, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.linalg import inverse_lower, square_root

SETTLED = 0.5  # the last step may move the fitted values by this many posterior sds, in root mean square


class Gaussian(NamedTuple):
    """A standard normal z gives the posterior's draw `mode + z @ root`, and the answer's `mean + z @ deviations`."""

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


def of_start(start: Start, level_variance: Scalar, variances: Variances, root: Matrix, overlap: Scalar = 1.0) -> Matrix:
    """The covariance that the posterior leaves out, in the coordinates of z.

    Smoothing took some from the level. And the start's error stays in the fit as far as the tail's own rows do not
    overrule it. It goes with their errors as far as the start was fitted to the same rows, which is the `overlap`.
    """
    unwhiten = inverse_lower(root)
    raised, errors = start.raising @ unwhiten, start.deviations @ unwhiten
    kept = start.deviations / variances.total @ root.T
    with_own = overlap * (errors - kept).T @ kept
    return level_variance * raised * raised[:, None] + kept.T @ kept + with_own + with_own.T


def answer(tail: Tail, start: Start, location: Location, data: Observed) -> Gaussian:
    """The last step's Gaussian, levelled and widened. Covariances are in the coordinates of z."""
    xp, model, (mode, variances, step, loss) = namespace(data.y), location.model, tail
    fitted, columns = model.linearise(mode, location.features)
    shift = level_error(step.studentised, loss, start.calibration, data) * start.raising

    covariance = widened_covariance(step.root @ columns, step.residual, loss, data)
    covariance += location.departure_prior.uncertainty(variances, mode - start.coefficients, step.root)
    covariance += of_start(start, start.calibration.level_variance, variances, step.root)
    deviations = square_root(covariance) @ step.root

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
