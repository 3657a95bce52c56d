"""The tuned sampler: one sweep, and a block of them under `lax.scan`."""

import jax.numpy as jnp
from jax import Array, lax

from bqsim_jax.model.spec import Model, prior_of
from bqsim_jax.sampling import geometry
from bqsim_jax.sampling.fusion import one_kernel
from bqsim_jax.sampling.hamiltonian import move_index_and_link
from bqsim_jax.sampling.hyper import draw_anchor, move_norm_and_gamma
from bqsim_jax.sampling.scales import move_lam, move_local, move_sigma
from bqsim_jax.sampling.state import Noise, Record, State, Target, Walker


def gamma_shapes(n: float, p: int, model: Model) -> tuple[float, float]:
    """The shapes of the two gamma variates in a sweep's noise."""
    return n + model.a_sigma, p + prior_of(model).a_lam


def sweep(target: Target, walker: Walker, noise: Noise, model: Model) -> tuple[Walker, Array]:
    """One pass of Metropolis-within-Gibbs over every parameter. Also returns a Record joined to the position."""
    if len(walker.state.log_step) > 1:
        walker = draw_anchor(target, walker, noise, model)
    if prior_of(model).has_local:  # the frame depends on the local variances
        walker = geometry.unplaced(target, move_local(target, walker.state, noise, model))
    walker, hyper_acceptance = move_norm_and_gamma(target, walker, noise, model)
    walker, acceptance, steps = move_index_and_link(target, walker, noise, model)
    state = move_sigma(walker.state, walker.loss, noise, model)
    state = move_lam(target, state, noise, model)
    scales = (state.hyper[0], state.hyper[1], state.sigma, state.lam)
    record = Record(*scales, state.label, acceptance, hyper_acceptance, steps, walker.loss)
    row = jnp.concatenate([jnp.stack([value.astype(jnp.float64) for value in record]), walker.position])
    return walker._replace(state=state), row


@one_kernel
def block(target: Target, state: State, noise: Noise, model: Model) -> tuple[State, Array]:
    """One sweep for each row of the noise."""
    walker, trace = lax.scan(
        lambda walker, row: sweep(target, walker, row, model), geometry.unplaced(target, state), noise
    )
    return walker.state, trace
