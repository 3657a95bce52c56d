"""The default model's estimator, from a standardised table to the posterior that is sampled.

The centre of the response is fitted first, from a pilot. Any other tau starts from the centre. Both take the same
rounds, in which the residuals give the noise, the noise gives the loss, and the fit under that loss meets its rivals.
docs/model.md has each step's formula.
"""

from typing import NamedTuple

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import in_suitable_bases
from bqsim_jax.approximate.search import Starts
from bqsim_jax.calibrate.borrowing import Curve, borrowed, moved_to
from bqsim_jax.calibrate.censoring import completed
from bqsim_jax.calibrate.learning_rate import Calibration, calibration
from bqsim_jax.calibrate.noise import Noise, even_noise, for_tail, noise_about, sharper
from bqsim_jax.calibrate.observed import Observed
from bqsim_jax.calibrate.pilot import pilot, starts_at, with_identified_link
from bqsim_jax.calibrate.residuals import residuals
from bqsim_jax.calibrate.rivals import against_rivals
from bqsim_jax.calibrate.round import Round
from bqsim_jax.calibrate.structure import with_asked_curves
from bqsim_jax.model.constants import SETTLED_RATIO
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Scalar, namespace
from bqsim_jax.numerics.control import iterate, over, select
from bqsim_jax.numerics.robust import weighted_quantile

Levels = tuple[float, ...]  # of a composite loss, where taus share an index


class Estimate(NamedTuple):
    """A fit at one tau, with the noise from which its loss was made."""

    fit: Approximation
    noise: Noise
    calibration: Calibration


class Shift(NamedTuple):
    """What takes the curve that a loss fits to the response's own quantile: a normal level, and a borrowed shape."""

    mean: Scalar = 0.0
    sd: Scalar = 0.0
    borrowed: Curve | None = None


def one_round(last: Estimate, of_centre: Noise, this: Round, levels: Levels, data: Observed) -> tuple[Estimate, Scalar]:
    """The next estimate, and whether it has settled."""
    rows = completed(last.fit, this.tau, data)
    noise = noise_about(last.fit, rows, of_centre.spread, this.learns_spread, data)
    noise, window = sharper(noise, of_centre, rows, this, data)
    loss, calibrated = calibration(last.fit.posterior, noise, window, rows, this.tau, levels, data)
    fit, has_changed = against_rivals(last.fit.with_loss(loss), this, data)

    ratio = calibrated.bandwidth / last.calibration.bandwidth
    is_steady = ~this.is_centre | ((ratio < SETTLED_RATIO) & (ratio > 1 / SETTLED_RATIO))
    return Estimate(fit, noise, calibrated), this.may_be_last & is_steady & ~has_changed


def in_rounds(start: Estimate, first: Round, levels: Levels, data: Observed) -> Estimate:
    """Until the estimate settles."""

    def numbered(number: Scalar, last: Estimate) -> tuple[Estimate, Scalar]:
        return one_round(last, start.noise, first._replace(number=number), levels, data)

    return iterate(namespace(data.y), numbered, start, first.most)


def fit_centre(posterior: Posterior, data: Observed) -> Estimate:
    """At the central tau. All taus of a table share it."""
    posterior = with_asked_curves(with_identified_link(posterior, data), data.structure)
    starts = starts_at(posterior, data.central_tau, data)
    return in_rounds(_from_pilot(posterior, starts, data), Round.first(data.central_tau, starts, True, data), (), data)


def fit_quantile(centre: Estimate, tau: Scalar, levels: Levels, data: Observed) -> tuple[Approximation, Shift]:
    """The posterior at a tau, or with `levels` under their composite loss; and the shift of its draws."""
    start = _from_centre(centre, tau, data)
    if levels or tau != data.central_tau:
        estimate = in_rounds(
            start, Round.first(tau, starts_at(start.fit.posterior, tau, data), False, data), levels, data
        )
    else:
        estimate = centre
    estimate = estimate._replace(fit=in_suitable_bases(estimate.fit, data.largest_basis, may_shrink=True))
    return estimate.fit, _shift(start.fit, estimate, tau, levels, data)


def fit_traced(posterior: Posterior, tau: Scalar, data: Observed) -> tuple[Approximation, Shift, Starts]:
    """`fit_centre` and then `fit_quantile`, as two turns of one loop, so that their rounds are compiled once."""
    xp, posterior = namespace(data.y), with_identified_link(posterior, data)
    taus = xp.stack([data.central_tau, tau])
    starts = over(lambda level: starts_at(posterior, level, data), taus)

    def starts_of(stage: Scalar) -> Starts:
        return Starts(*(part[stage] for part in starts))

    def in_stage(stage: Scalar, both: tuple[Estimate, Estimate]) -> tuple[tuple[Estimate, Estimate], Scalar]:
        start, _ = both
        estimate = in_rounds(start, Round.first(taus[stage], starts_of(stage), stage == 0, data), (), data)
        return (select(stage == 0, _from_centre(estimate, tau, data), start), estimate), taus[stage] == tau

    first = _from_pilot(posterior, starts_of(0), data)
    start, estimate = iterate(xp, in_stage, (first, first), 2)
    return estimate.fit, _shift(start.fit, estimate, tau, (), data), starts_of(1)


def _from_pilot(posterior: Posterior, starts: Starts, data: Observed) -> Estimate:
    one = namespace(data.y).ones(())
    return Estimate(pilot(posterior, starts, data), even_noise(data), Calibration(one, one))


def _from_centre(centre: Estimate, tau: Scalar, data: Observed) -> Estimate:
    noise = for_tail(centre.noise, tau, data)
    return Estimate(moved_to(tau, centre.fit, noise, data), noise, centre.calibration)


def _shift(start: Approximation, estimate: Estimate, tau: Scalar, levels: Levels, data: Observed) -> Shift:
    """The level puts a share tau of the left-out residuals under the curve, but moves by at most a bandwidth."""
    (posterior, gaussians), (bandwidth, level_sd) = estimate.fit, estimate.calibration
    shape = borrowed(start, estimate.fit).times((data.central_tau != tau) & (not levels))
    if levels:  # each of the taus that share the index gets its own level and shape later
        return Shift(data.offset(tau), 0.0, shape)
    left_out = residuals(posterior, gaussians[0]).left_out - shape.at(posterior.table)
    error = weighted_quantile(left_out, tau, posterior.loss.weight).clip(-bandwidth, bandwidth)
    return Shift(data.offset(tau) + error, level_sd, shape)
