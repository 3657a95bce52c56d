"""The fit at a tau. It starts at the centre plus the spread times the errors' quantile, and its prior is centred there.

So a thin tail keeps the centre's shape, and a well-filled one goes its own way.
"""

from functools import partial
from typing import NamedTuple

from bqsim_jax.estimation.censoring import seen_weights
from bqsim_jax.estimation.location import Location
from bqsim_jax.estimation.loss import Loss, Window, share_in_window, small_sample_factor, window_at
from bqsim_jax.estimation.observed import Observed
from bqsim_jax.estimation.sandwich import design_effects
from bqsim_jax.estimation.shrinkage import Variances
from bqsim_jax.estimation.step import Step, newton_step
from bqsim_jax.estimation.structure import Structure
from bqsim_jax.numerics.arrays import Matrix, Rows, Scalar, Vector, namespace
from bqsim_jax.numerics.control import over, repeat, select

ROUNDS = 8
EVEN_TAIL_RATIO = 2.0  # a tail does without the centre's spread if its window is then this many times narrower
HELD = 1e-7  # where taus share a coefficient, its departure's variance over its own


class Calibration(NamedTuple):
    """What the errors say of the loss at a tau."""

    tau: Scalar
    spread: Rows
    share: Scalar  # of the errors, in a window
    window: Window
    inflation: Scalar
    level_variance: Scalar  # what smoothing takes from the variance of the level, in spreads

    @classmethod
    def of(cls, tau: Scalar, residual: Rows, spread: Rows, parameters: Scalar, data: Observed) -> "Calibration":
        """From the residuals of any curve that is parallel to the tau quantile, in spreads."""
        n, errors = data.weights.sum(), residual / spread
        share = share_in_window(tau, n)
        window = window_at(errors, data.weights, tau, share)
        effects = design_effects(data, errors < window.quantile)
        inflation = (
            effects.min() * small_sample_factor(parameters, share * n / effects.min()) * window.heavy_tail_factor
        )
        lost = namespace(errors).maximum(window.unsmoothed_variance - window.variance, 0)
        return cls(tau, spread, share, window, inflation, lost * effects[0] / n)

    def loss(self, window: Window, fitted: Rows, residual: Rows, data: Observed) -> Loss:
        """With this window."""
        weights = seen_weights(fitted, self.spread, data) / self.inflation
        return Loss.of(window, residual / self.spread, self.spread, weights)


class Start(NamedTuple):
    """What stays the same in all of a tau's rounds."""

    calibration: Calibration
    is_even: Scalar  # whether it does without the centre's spread
    coefficients: Vector
    deviations: Matrix  # deviations.T @ deviations is their covariance
    raising: Vector  # the move that adds one spread to the curve, and turns no direction
    variances: Variances  # the first of the departure


def start_at(tau: Scalar, location: Location, structure: Structure, data: Observed) -> Start:
    """With an even spread if the tail is far sharper so, as a second bump of rows may be."""
    xp, model, residual = namespace(data.y), location.model, location.y - location.fitted
    spreads = xp.stack([location.spread, xp.full_like(location.spread, location.typical_spread)])
    share = share_in_window(tau, data.weights.sum())

    def bandwidth(spread: Rows) -> Scalar:
        """Rows count by their spread over this one, or else the precise rows alone would make any window narrow."""
        weights = data.weights * location.spread / spread
        return window_at(residual / spread, weights * data.weights.sum() / weights.sum(), tau, share).bandwidth

    as_spread, as_even = over(bandwidth, spreads)
    is_even = as_spread > EVEN_TAIL_RATIO * as_even
    calibration = Calibration.of(tau, residual, spreads[1 * is_even], location.degrees.sum(), data)

    quantile, is_direction = calibration.window.quantile, location.departure_prior.is_index
    lift = xp.clip(location.fitted + quantile * calibration.spread, *location.reach) - location.fitted
    move, raising = xp.stack([lift, calibration.spread]) @ location.projection.T
    move *= xp.where(is_direction, xp.minimum(model.longest_share(move), 1), 1)
    of_spread = ~is_even * quantile * location.widening_deviations
    variances = location.departure_prior.first._replace(unit=location.units)
    if structure.model.shared_index:
        move, raising, of_spread = (part * ~model.is_shared for part in (move, raising, of_spread))
        held = HELD * (location.deviations**2).sum(axis=0)
        variances = variances._replace(unit=xp.where(model.is_shared, held, variances.unit))

    coefficients, deviations = (
        model.moved(location.coefficients, move),
        xp.concatenate([location.deviations, of_spread]),
    )
    return Start(calibration, is_even, coefficients, deviations, raising * ~is_direction, variances)


class Tail(NamedTuple):
    """The fit at a tau after some rounds."""

    coefficients: Vector
    variances: Variances  # of the last step's prior
    step: Step
    loss: Loss  # of that step


def one_round(start: Start, location: Location, data: Observed, number: Scalar, last: Tail) -> Tail:
    """It keeps the centre's window unless its own is narrower, so a poor fit can never blunt its own loss."""
    model, coefficients, calibration = location.model, last.coefficients, start.calibration
    offsets = coefficients - start.coefficients
    variances = location.departure_prior.updated(last.variances, offsets, last.step.variances)
    variances = select(number > 0, variances, last.variances)
    fitted, columns = model.linearise(coefficients, location.features)

    window = window_at(last.step.studentised / calibration.spread, data.weights, calibration.tau, calibration.share)
    window = select(window.bandwidth < calibration.window.bandwidth, window, calibration.window)
    loss = calibration.loss(window, fitted, last.step.studentised, data)
    step = newton_step(columns, location.y - fitted, loss, offsets, variances.total, (model, coefficients))
    return Tail(model.moved(coefficients, step.move), variances, step, loss)


def fit_tail(start: Start, location: Location, structure: Structure, data: Observed) -> Tail:
    """A fixed number of rounds."""
    spread, window = start.calibration.spread, start.calibration.window
    residual = location.y - location.fitted - window.quantile * spread
    loss = Loss.of(window, residual, spread, data.weights)
    first = Tail(start.coefficients, start.variances, Step.before_any(location.model.size, residual), loss)
    return repeat(namespace(data.y), partial(one_round, start, location, data), first, ROUNDS * 2**structure.effort)
