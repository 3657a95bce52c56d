"""One sweep of the tuned sampler, and a block of them under `lax.scan`."""

import jax.numpy as jnp
from jax import Array, lax

from bqsim_jax.model.posterior import Posterior
from bqsim_jax.numerics.arrays import Blocks, Named
from bqsim_jax.runtime.fusion import one_kernel
from bqsim_jax.samplers.split_hmc.hamiltonian import move_coefficients
from bqsim_jax.samplers.split_hmc.hyper import draw_label, move_hyper
from bqsim_jax.samplers.split_hmc.noise import Noise, named
from bqsim_jax.samplers.split_hmc.scales import move_lam, move_local, move_sigma
from bqsim_jax.samplers.split_hmc.state import Point, Setup, State
from bqsim_jax.samplers.split_hmc.whitening import unplaced

STATS = {"acceptance_rate": float, "hyper_acceptance_rate": float, "n_steps": int, "diverging": bool}


def sweep(setup: Setup, point: Point, noise: Named) -> tuple[Point, Named]:
    """One pass of Metropolis-within-Gibbs over every parameter. Also returns STATS."""
    posterior = setup.posterior
    if len(point.state.log_step) > 1:
        point = draw_label(setup, point, noise)
    if posterior.index.prior.has_local:  # the whitening depends on them
        point = unplaced(setup, move_local(posterior, point.state, noise))
    point, hyper_acceptance = move_hyper(setup, point, noise)
    point, stats = move_coefficients(setup, point, noise)
    state = move_sigma(posterior, point.state, point.loss, noise)
    state = move_lam(posterior, state, noise)
    return point._replace(state=state), stats | {"hyper_acceptance_rate": hyper_acceptance}


def columns(posterior: Posterior) -> Blocks:
    """What a row of the trace holds."""
    vectors = {group: posterior.blocks[group].size for group in ("hyper", "scales", "coefficients")}
    return Blocks(dict.fromkeys([*STATS, "label", "sigma"]) | vectors)


@one_kernel
def block(setup: Setup, state: State, noise: Noise) -> tuple[State, Array]:
    """One sweep for each row of the noise."""

    def step(point: Point, row: Noise) -> tuple[Point, Array]:
        point, stats = sweep(setup, point, named(setup.posterior, row))
        parts = stats | point.state._asdict() | {"coefficients": point.coefficients}
        return point, columns(setup.posterior).join({name: part.astype(jnp.float64) for name, part in parts.items()})

    point, trace = lax.scan(step, unplaced(setup, state), noise)
    return point.state, trace
