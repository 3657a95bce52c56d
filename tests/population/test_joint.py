"""The population's moves leave the joint distribution invariant.

The mixture is fitted to data that have nothing to do with those simulated, as it may only shape proposals. The
simulation draws the norm from its continuous prior, so the tests also bound the error of the grid.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bqsim_jax.approximate.mixture import Resolution, approximate, largest_norm, log_responsibilities
from bqsim_jax.samplers.population import moves, walker
from tests import geweke

slow = pytest.mark.slow
ALL = ("beta", "gamma", "eta", "sigma", "lam")
TRAJECTORY = partial(moves.trajectory, 0.3, 3)


def mixture_of(problem, modes):
    """The interval holds every row along every direction."""
    resolution = Resolution(terms=24, norms=64, modes=modes, searches=8, steps=3, angle=2.0)
    y = 0.5 * np.random.default_rng(2).normal(size=len(problem.data.x))
    posterior = problem.posterior(y)
    found = approximate(posterior, resolution)
    # Modes of equal mass make jumps between them frequent.
    even = found.components._replace(log_mass=0 * found.components.log_mass)
    return found._replace(components=even, log_weights=np.tile(found.log_weights[:, :1], modes)), resolution


def position_of(target, label, latent, draw, xi_scale):
    """The inverse of `locate`, but for the pivot."""
    near = jax.tree.map(lambda stack: stack.reshape(-1, *stack.shape[2:])[label], target.mixture.components)
    variances = (jnp.log(jnp.stack([draw["gamma"], xi_scale])) - near.variance_mean) / near.variance_sd
    xi = xi_scale * target.posterior.direction(latent)
    ratios = jnp.log(draw["local"] / xi**2)[: target.coordinates.size - len(latent) - 3]
    parts = {"deviates": 0 * latent, "variances": variances / walker.LOGISTIC_SCALE, "pivot": 0.0, "ratios": ratios}
    frame, own = walker.frame_of(target, label, target.coordinates.join(parts)), target.posterior.blocks["latent"]

    def latent_at(deviates):
        z = deviates @ near.rotation
        white = (near.white_centre + frame.offset(z) @ near.white_axes) * frame.gamma_ratio**0.5
        return walker.place(target, frame, z)[1].at[own["white"]].set(white)

    deviates = jnp.linalg.solve(jax.jacfwd(latent_at)(0 * latent), latent - latent_at(0 * latent))
    return target.coordinates.join(parts | {"deviates": deviates})


def joint_test(problem, kinds=None, modes=1, **options):
    x, p = problem.data.x, problem.data.x.shape[1]
    mixture, resolution = mixture_of(problem, modes)
    term, widest = mixture.posterior.index, largest_norm(mixture, resolution)

    def target_of(y):
        posterior = replace(mixture.posterior, loss=replace(mixture.posterior.loss, y=y))
        return walker.make_target(mixture._replace(posterior=posterior), jnp.float64)

    def start(key, draw):
        target, (label_key, length_key, white_key) = target_of(0 * x[:, 0]), jax.random.split(key, 3)
        norm = jnp.std(x @ draw["beta"], ddof=1)
        node = (resolution.norms * jnp.sqrt(norm / widest)).astype(jnp.int32)
        rivals = jax.tree.map(lambda stack: stack[node], target.mixture.components)
        responsibilities = jnp.concatenate(
            [log_responsibilities(rivals, sign * draw["beta"] / norm, term.gram) for sign in (1, -1)]
        )
        mirrored, mode = divmod(
            jax.random.categorical(label_key, responsibilities).astype(jnp.int32) * (modes > 1), modes
        )
        stiffness = rivals.stiffness[mode]
        length = jnp.sqrt(jax.random.chisquare(length_key, stiffness) / stiffness) * (1 - 2 * mirrored)
        white = jax.random.normal(white_key, (target.posterior.blocks["latent"].size - p,))
        latent, label = jnp.concatenate([draw["beta"] * length / norm, white]), node * modes + mode
        position = position_of(target, label, latent, draw, norm * draw["lam"] / draw["sigma"])
        drawn = walker.locate(target, label, position).draw.at[target.parameters["sigma"]].set(draw["sigma"])
        return walker.Walker(label, position, drawn, 0.0), 1.0 - 2 * mirrored, norm

    def step(key, state, y):
        """sigma is a function of the pivot and of the data, so new data need a new pivot."""
        (now, _, norm), target, (noise_key, sign_key) = state, target_of(y), jax.random.split(key)
        draw, posterior = target.parameters.split(now.draw), target.posterior
        law = posterior.sigma_given(
            posterior.loss.value(posterior.quantile(draw["coefficients"])) @ posterior.loss.weight
        )
        pivot = 3 * (law.shape - 1 / 3) ** 0.5 * (jnp.cbrt(law.scale / draw["sigma"] / (law.shape - 1 / 3)) - 1)
        now = walker.locate(target, now.label, now.position.at[target.coordinates["pivot"]].set(pivot))
        chosen = kinds or moves.moves(target, *TRAJECTORY.args)

        def turn(now, numbered):
            proposal = jax.lax.switch(numbered[0], [partial(kind, target) for kind in chosen], now, numbered[1])
            return moves.accept(target, now, proposal, numbered[1])[0], None

        moved = jax.lax.scan(turn, now, (np.arange(len(chosen)), moves.draw_noise(target, noise_key, len(chosen))))[0]
        # With several modes a walker keeps to one of two mirror images. A coin restores the prior's symmetry.
        coin, within = jax.random.uniform(sign_key, (2,))
        sign = jnp.where((modes > 1) & (coin < 0.5), -1.0, 1.0)
        fresh = walker.reported(target, resolution, moved, within)["norm"]
        return moved, sign, jnp.where(moved.label // modes == now.label // modes, norm, fresh)

    def view(state):
        (now, sign, norm), target = state, target_of(0 * x[:, 0])
        draw = target.parameters.split(now.draw)
        v, link, theta = jnp.split(draw["coefficients"], [p, p + resolution.terms])
        direction = v / jnp.std(x @ v, ddof=1)
        eta = jnp.cos(jnp.outer(jnp.arccos(x @ direction / term.basis.half_width), np.arange(len(link)))) @ link
        found = {"beta": sign * norm * direction, "eta": eta, "theta": theta, "gamma": jnp.exp(draw["hyper"][1])}
        found |= {"sigma": draw["sigma"], "lam": draw["scales"][0] * draw["sigma"] / norm, "mode": now.label % modes}
        return found | {"local": draw["scales"][1:] if term.prior.has_local else jnp.ones(p)}

    return geweke.run(problem, start, step, view, largest_spread=widest, **{"rounds": 30} | options)


def test_a_sweep_under_the_papers_model():
    joint_test(geweke.problem()).check(*ALL)


@slow
@pytest.mark.parametrize(
    "move, prior, moving",
    [
        (moves.walk, "lasso", ["beta", "gamma", "lam", "sigma"]),
        (moves.jump, "lasso", ["beta", "gamma", "lam", "sigma"]),
        (TRAJECTORY, "lasso", ["beta", "eta"]),
        (moves.draw_local, "horseshoe", ["local"]),
    ],
    ids=["walk", "jump", "trajectory", "local"],
)
def test_each_move(move, prior, moving):
    joint_test(geweke.problem(prior), [move], rounds=100).check(*moving)


@slow
@pytest.mark.parametrize("prior", [name for name in geweke.PRIORS if name != "lasso"])
def test_each_prior_with_linear_terms_weights_and_a_linear_mean(prior):
    joint_test(geweke.problem(prior, p=3, **geweke.EVERYTHING)).check(*ALL, "theta")


@slow
def test_jumps_between_modes():
    outcome = joint_test(geweke.problem(p=3), modes=3, rounds=150)
    outcome.check(*ALL)
    assert outcome.moved["mode"] > 0.2  # 400 of the chains


@slow
def test_a_jump_that_forgets_its_proposal_is_caught():
    def careless(target, now, noise):
        return moves.jump(target, now, noise)._replace(log_ratio=jnp.zeros(()))

    outcome = joint_test(geweke.problem(), [careless])
    assert outcome.worst > 2 * geweke.BOUND
