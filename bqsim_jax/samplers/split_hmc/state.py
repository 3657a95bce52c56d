"""What the tuned sampler reads, and what it carries from sweep to sweep. `model.posterior` has the parameters."""

from typing import NamedTuple

from bqsim_jax.approximate.gaussian import Whitening
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Array


class Component(NamedTuple):
    """A Gaussian approximation of a mode or a stratum. It shapes proposals and never changes the posterior."""

    mean: Array  # of the coefficients, with the direction at sd 1
    precision: Array  # of the coefficients, without their normal priors
    potential: Array
    hyper_mean: Array
    hyper_root: Array  # a square root of their covariance ...
    hyper_whitener: Array  # ... its inverse ...
    hyper_log_volume: Array  # ... and its log determinant
    fitted_sd: Array  # posterior sd of a typical fitted value
    duration: Array  # typical length of a trajectory
    active: Array  # 1, or 0 for an unused slot. Used slots come first


class Setup(NamedTuple):
    """Everything that a chain reads and never writes. Rows lie in chunks along a first axis, padded with weight 0."""

    posterior: Posterior  # without its table, and with its loss in chunks
    features: tuple[Array, ...]  # of the index and of the linear terms, each (chunks, features, rows)
    chunks: Array  # how many chunks hold data
    repeats: Array  # moves of `hyper` in a sweep
    walk_share: Array  # share of those that are random walks
    components: Component  # stacked along a first axis

    @property
    def directions(self) -> Array:
        """Each component's direction."""
        return self.components.mean[:, self.posterior.blocks["coefficients"]["direction"]]


class State(NamedTuple):
    """One chain."""

    latent: Array
    hyper: Array
    scales: Array
    sigma: Array
    label: Array  # the component in use
    log_step: Array  # the leapfrog step under each component


class Point(NamedTuple):
    """A state with what its moves would otherwise compute again."""

    state: State
    whitening: Whitening
    informed_terms: Array  # how many of the link's terms are large enough for the data to see
    coordinates: Array
    coefficients: Array
    loss: Array  # the weighted sum; NaN marks a point that is still to be whitened
