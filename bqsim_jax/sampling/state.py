"""The tuned sampler's data, tuning and state.

The sampler moves in these coordinates, with p predictors, m Chebyshev terms and q linear terms:

    v       (p,)    the index up to scale: beta = spread * v / sd(x'v). An auxiliary density holds sd(x'v) near 1.
    hyper   (2,)    log spread and log gamma, where spread is the sd of x'beta.
    white   (k,)    standard normal a priori: m for the GP, then those of the link's mean, then q.
    coefficients    (m + q,) the link's Chebyshev coefficients and theta: linear in `white`, given `hyper`.

`latent` is v joined to white, and `position` is v joined to the coefficients.
"""

from typing import Any, NamedTuple

# The host builds these in NumPy, and the sampler sees them as JAX arrays.
Array = Any


class Rows(NamedTuple):
    """The data, cut into chunks along a first axis and padded with rows of weight 0."""

    x: Array  # (chunks, p, rows), shifted and divided by the reach, so that x'v / sd(x'v) lies in [-1, 1]
    y: Array  # (chunks, rows)
    z: Array  # (chunks, q, rows)
    weight: Array  # (chunks, rows)
    band: Array  # (chunks, rows)


class Anchor(NamedTuple):
    """A Gaussian stand-in for the likelihood near one mode. It shapes proposals and never changes the posterior."""

    direction: Array  # (p,) with sd(x'direction) = 1
    precision: Array  # (p + m + q, p + m + q) of `position`
    pull: Array  # (p + m + q,) precision times mean
    hyper_mean: Array  # (2,)
    hyper_scale: Array  # (2, 2) lower Cholesky factor
    duration: Array  # () typical length of a trajectory
    active: Array  # () 1, or 0 for an unused slot. Used slots come first


class Target(NamedTuple):
    """Everything that a chain reads and never writes."""

    rows: Rows
    chunks: Array  # () how many chunks hold data
    tau: Array
    gram: Array  # (p, p) covariance of the predictors
    reach: Array  # () half-width of the basis' interval, in sds of the index
    stiffness: Array  # () sd(x'v)^2 ~ Gamma(stiffness / 2, rate stiffness / 2); at least p
    fitted_sd: Array  # () posterior sd of a typical fitted value
    repeats: Array  # () moves of `hyper` in a sweep
    walk_share: Array  # () share of those that are random walks
    factors: Array  # (grid, m, m) chebyshev.table(m).factor
    anchors: Anchor  # stacked along a first axis


class State(NamedTuple):
    """One chain."""

    latent: Array
    hyper: Array
    sigma: Array
    lam: Array
    local: Array  # (p,) the prior's local variances
    label: Array  # () the anchor in use
    log_step: Array  # (anchors,) leapfrog step sizes


class Frame(NamedTuple):
    """Coordinates in which the stand-in posterior, given `hyper`, is normal with unit covariance."""

    to_latent: Array  # coordinates @ to_latent is `latent`
    to_position: Array  # to_position @ latent is `position`
    centre: Array  # (p + k,) the stand-in posterior's mean
    log_volume: Array  # () log |d latent / d coordinates|
    seen: Array  # () how many of the link's terms are large enough for the data to see


class Walker(NamedTuple):
    """A state with what its moves would otherwise compute again."""

    state: State
    frame: Frame
    coordinates: Array
    position: Array
    loss: Array  # () the weighted loss at `position`; NaN marks a walker whose frame is still to be made


class Record(NamedTuple):
    """What a sweep reports besides its position."""

    log_spread: Array
    log_gamma: Array
    sigma: Array
    lam: Array
    label: Array
    acceptance_rate: Array
    hyper_acceptance_rate: Array
    n_steps: Array
    loss: Array


class Noise(NamedTuple):
    """The random numbers of one sweep. They are drawn for a block of sweeps at once."""

    momentum: Array  # (p + k,) standard normal
    hyper_normal: Array  # (MOST_REPEATS, 2)
    hyper_uniform: Array  # (MOST_REPEATS, HYPER_UNIFORMS)
    normal: Array  # ()
    uniform: Array  # (UNIFORMS,)
    gamma: Array  # (2,) of unit scale, with the shapes of `sweep.gamma_shapes`
    key: Array  # (2,) uint32, for the prior's local variances
    gain: Array  # () rate of step size adaptation; 0 after warm-up


MOST_REPEATS = 6
# Places in Noise.hyper_uniform and in Noise.uniform, and how many there are.
HYPER_ACCEPT, HYPER_KIND, HYPER_RADIUS, JUMP_TO, HYPER_UNIFORMS = range(5)
RELABEL, HMC_ACCEPT, HMC_STEP, HMC_DURATION, SIGMA_ACCEPT, LAM_ACCEPT, UNIFORMS = range(7)
