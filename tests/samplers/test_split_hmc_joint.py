"""The tuned sampler leaves the joint distribution invariant, move by move and as a whole.

Its components are arbitrary here, as they may only shape proposals.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bqsim_jax.model import chebyshev
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.index import normalise
from bqsim_jax.runtime.fusion import one_kernel
from bqsim_jax.samplers.split_hmc import sweep, whitening
from bqsim_jax.samplers.split_hmc.noise import from_key, named
from bqsim_jax.samplers.split_hmc.setup import pack
from bqsim_jax.samplers.split_hmc.state import Component, State
from tests import geweke

slow = pytest.mark.slow
SIZE = 24
ALL = ("beta", "gamma", "eta", "sigma", "lam")


def make_components(gram, q, count, strata=False):
    """`count` unlike components, and with several also an unused slot. Strata differ in norm, not in direction."""
    rng, p, found = np.random.default_rng(1), len(gram), []
    for slot in range(count + (count > 1)):
        turn = 0 if strata else slot
        direction = normalise(np.roll(np.r_[1.0, -0.4 * turn, np.zeros(p - 2)], turn), gram)
        rows = 0.5 * rng.normal(size=(3, p + SIZE + q))
        precision = rows.T @ rows + np.pad((2 + slot) * gram, (0, SIZE + q))
        mean = np.r_[direction, np.zeros(SIZE + q)]
        potential = precision @ mean + 0.2 * rng.normal(size=len(precision))
        root = (1 + 0.2 * slot) * np.array([[0.25 if strata else 0.7, 0], [0.1, 0.4]])
        centre = np.array([-1.5 + 0.5 * slot, -0.1]) if strata else np.array([-0.7, -0.1]) + 0.1 * slot
        hyper = centre, root, np.linalg.inv(root), np.log(np.linalg.det(root))
        found.append(Component(mean, precision, potential, *hyper, 0.5, 1.5, float(slot < count)))
    return Component(*map(np.array, zip(*found, strict=True)))


def make_setup(problem, components, strata=False):
    """A setup whose interval holds every row along every direction."""
    x, gram = problem.data.x, np.cov(problem.data.x.T)
    basis = Basis(np.zeros(len(gram)), np.sqrt(np.sum(x @ np.linalg.inv(gram) * x, axis=1).max()), SIZE)
    packed = pack(problem.posterior().with_index(basis=basis, stiffness=len(gram) + 3.0), "float64")
    # Two rows of padding are enough.
    posterior = replace(packed.posterior, loss=packed.posterior.loss.map_rows(lambda rows: rows[..., :8]))
    tuning = {"repeats": 2, "walk_share": 0.4}
    tuning["components"] = make_components(gram, problem.data.z.shape[1], components, strata)
    return packed._replace(posterior=posterior, features=tuple(own[..., :8] for own in packed.features), **tuning)


def whole_sweep(setup, state, noise):
    return sweep.sweep(setup, whitening.unplaced(setup, state), noise)[0].state


def hyper(setup, state, noise):
    return sweep.move_hyper(setup, whitening.start(setup, state), noise)[0].state


def jump(setup, state, noise):
    before = sweep.draw_label(setup, whitening.start(setup, state), noise)
    after = sweep.move_hyper(setup, before, noise)[0].state
    jumped = after.label != before.state.label
    return after._replace(log_step=after.log_step + jumped)  # an unused field counts the jumps


def coefficients(setup, state, noise):
    return sweep.move_coefficients(setup, whitening.start(setup, state), noise)[0].state


def sigma(setup, state, noise):
    return sweep.move_sigma(setup.posterior, state, whitening.start(setup, state).loss, noise)


def lam(setup, state, noise):
    return sweep.move_lam(setup.posterior, state, noise)


def local(setup, state, noise):
    return sweep.move_local(setup.posterior, state, noise)


def joint_test(problem, move=whole_sweep, components=1, fused=True, strata=False, **options):
    """`fused` runs the move as a CPU does, and otherwise as an accelerator does."""
    move = one_kernel(move) if fused else move
    x, (n, p), fixed = problem.data.x, problem.data.x.shape, make_setup(problem, components, strata)
    mirror, slots, index = fixed.posterior.mirror("latent"), len(fixed.components.active), fixed.posterior.index

    def with_response(y):
        setup = jax.tree.map(jnp.asarray, fixed)
        loss = replace(setup.posterior.loss, y=setup.posterior.loss.y.at[0, :n].set(y))
        return setup._replace(posterior=replace(setup.posterior, loss=loss))

    def start(key, draw):
        length_key, white_key = jax.random.split(key)
        norm = jnp.std(x @ draw["beta"], ddof=1)
        length = jnp.sqrt(jax.random.chisquare(length_key, index.stiffness) / index.stiffness)
        latent = jnp.concatenate([draw["beta"] * length / norm, jax.random.normal(white_key, (len(mirror) - p,))])
        scales = jnp.hstack([norm * draw["lam"] / draw["sigma"], draw["local"][: p * index.prior.has_local]])
        hyper, log_step = jnp.log(jnp.stack([norm, draw["gamma"]])), jnp.full(slots, np.log(0.3))
        return State(latent, hyper, scales, draw["sigma"], jnp.int32(0), log_step)

    def step(key, state, y):
        noise_key, sign_key = jax.random.split(key)
        posterior = problem.posterior().with_index(basis=index.basis)
        state = move(with_response(y), state, named(posterior, from_key(posterior, noise_key)))
        if components == 1:
            return state
        # With several components a chain keeps to one of two mirror images. A coin restores the prior's symmetry.
        return state._replace(latent=state.latent * jnp.where(jax.random.bernoulli(sign_key), mirror, 1))

    def view(state):
        v, link, theta = jnp.split(whitening.start(with_response(0.0), state).coefficients, [p, p + SIZE])
        direction, (norm, gamma) = v / jnp.std(x @ v, ddof=1), jnp.exp(state.hyper)
        angles = jnp.arccos(jnp.clip(x @ direction / index.basis.half_width, -1, 1))
        found = {"beta": norm * direction, "eta": jnp.cos(jnp.outer(angles, np.arange(SIZE))) @ link, "theta": theta}
        found |= {"gamma": gamma, "sigma": state.sigma, "lam": state.scales[0] * state.sigma / norm}
        return found | {"local": state.scales[1:] if index.prior.has_local else jnp.ones(p), "jumps": state.log_step}

    # The sampler refuses a link too rough for its table, so the prior is cut off there too.
    widest = np.exp(chebyshev.log_widths(SIZE)[-3]) / index.basis.half_width
    return geweke.run(problem, start, step, view, largest_spread=widest, **options)


def test_the_papers_model():
    joint_test(geweke.problem()).check(*ALL)


@slow
def test_the_papers_model_with_library_linear_algebra():
    joint_test(geweke.problem(), fused=False).check(*ALL)


@slow
@pytest.mark.parametrize(
    "move, prior, moving",
    [
        (hyper, "lasso", ["beta", "gamma", "lam"]),
        (coefficients, "lasso", ["beta", "eta"]),
        (sigma, "lasso", ["sigma"]),
        (lam, "lasso", ["lam"]),
        (lam, "horseshoe", ["lam"]),
        (local, "horseshoe", ["local"]),
    ],
)
def test_each_move(move, prior, moving):
    joint_test(geweke.problem(prior), move).check(*moving)


@slow
@pytest.mark.parametrize("prior", geweke.PRIORS)
def test_each_prior_with_weights_linear_terms_and_a_linear_mean(prior):
    joint_test(geweke.problem(prior, **geweke.EVERYTHING)).check(*ALL, "theta")


@slow
def test_jumps_between_components():
    joint_test(geweke.problem(p=3), jump, components=3, rounds=60).check("beta", "gamma", "jumps")


@slow
def test_jumps_between_strata_of_the_norm():
    joint_test(geweke.problem(), jump, components=3, strata=True, chains=16_000, rounds=25).check(
        "beta", "gamma", "jumps"
    )


@slow
def test_a_move_of_the_norm_that_ignores_the_claims_of_the_strata_is_caught(monkeypatch):
    def unclaimed(setup, state):
        return setup.posterior.log_prior(state.latent, state.hyper, state.scales, state.sigma)

    monkeypatch.setattr(whitening, "log_prior", unclaimed)
    outcome = joint_test(geweke.problem(), jump, components=3, strata=True, chains=16_000, rounds=25)
    assert outcome.worst > 2 * geweke.BOUND


@slow
def test_a_whitening_that_is_kept_between_sweeps_is_the_one_that_would_be_made_afresh():
    """The joint tests whiten for every sweep. A block does so only when the component or the sign changes."""
    problem, rng = geweke.problem(p=3), np.random.default_rng(0)
    with jax.enable_x64(True):
        setup = jax.tree.map(jnp.asarray, make_setup(problem, 3))
        posterior = problem.posterior().with_index(basis=setup.posterior.index.basis)
        latent = rng.normal(size=posterior.blocks["latent"].size)
        state = State(latent, np.array([-0.7, 0.0]), np.full(1, 0.5), 1.0, np.int32(0), np.full(4, np.log(0.3)))

        def step(point, key):
            noise = named(posterior, from_key(posterior, key))
            remade = jnp.isnan(sweep.draw_label(setup, point, noise).loss)
            point = sweep.sweep(setup, point, noise)[0]
            return point, (point, whitening.start(setup, point.state), remade)

        first = whitening.unplaced(setup, jax.tree.map(jnp.asarray, state))
        kept, fresh, remade = jax.device_get(jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 600))[1])
    assert 10 < remade.sum() < 190
    for one, other in zip(jax.tree.leaves(kept), jax.tree.leaves(fresh), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


@slow
def test_a_sparse_prior_with_several_components():
    problem = geweke.problem("horseshoe", p=3, **geweke.EVERYTHING)
    joint_test(problem, components=3).check(*ALL, "theta", "local")


@slow
def test_the_misprinted_lambda_conditional_is_caught(monkeypatch):
    def as_printed(posterior, state, noise):
        norm, key = jnp.exp(state.hyper[0]), jax.random.wrap_key_data(noise["key"])
        beta = norm * posterior.direction(state.latent)
        lam = geweke.misprinted_lam(key, beta, state.sigma, geweke.problem().model)
        return state._replace(scales=(lam * norm / state.sigma)[None])

    monkeypatch.setattr(sweep, "move_lam", as_printed)
    joint_test(geweke.problem(), rounds=5).check_caught("log lam")
