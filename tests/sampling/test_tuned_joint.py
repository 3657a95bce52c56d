"""The tuned sampler leaves the joint distribution invariant, move by move and as a whole.

Its anchors are arbitrary here, as they may only shape proposals.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bqsim_jax.model import chebyshev
from bqsim_jax.sampling import geometry, sweep
from bqsim_jax.sampling.fusion import one_kernel
from bqsim_jax.sampling.keyed import draw_noise
from bqsim_jax.sampling.state import Anchor, State, Target
from bqsim_jax.tuning.layout import Layout, unit
from bqsim_jax.tuning.standin import Problem
from bqsim_jax.tuning.target import pack_rows
from tests import geweke

slow = pytest.mark.slow
SIZE = 24
ALL = ("beta", "gamma", "eta", "sigma", "lam")


def make_anchors(gram, q, count):
    """`count` unlike anchors, and with several also an unused slot."""
    rng, p, anchors = np.random.default_rng(1), len(gram), []
    for slot in range(count + (count > 1)):
        direction = unit(np.roll(np.r_[1.0, -0.4 * slot, np.zeros(p - 2)], slot), gram)
        rows = 0.5 * rng.normal(size=(3, p + SIZE + q))
        precision = rows.T @ rows + np.pad((2 + slot) * gram, (0, SIZE + q))
        pull = precision @ np.r_[direction, np.zeros(SIZE + q)] + 0.2 * rng.normal(size=len(precision))
        hyper_mean, hyper_scale = (
            np.array([-0.7, -0.1]) + 0.1 * slot,
            (1 + 0.2 * slot) * np.array([[0.7, 0], [0.1, 0.4]]),
        )
        anchors.append(Anchor(direction, precision, pull, hyper_mean, hyper_scale, 1.5, float(slot < count)))
    return Anchor(*map(np.array, zip(*anchors, strict=True)))


def make_target(problem, anchors):
    """A target whose interval holds every row along every direction."""
    x, y, z, weight, band, tau = problem.data
    gram = np.cov(x.T)
    reach = np.sqrt(np.sum(x @ np.linalg.inv(gram) * x, axis=1).max())
    packed = Problem(x, y, z, weight, band, tau, problem.model, gram, not problem.model.calibrated)
    rows = pack_rows(packed, Layout(np.zeros(len(gram)), reach, SIZE), "float64")
    rows = jax.tree.map(lambda column: column[..., :8], rows)  # two rows of padding are enough
    stiffness, factors = len(gram) + 3.0, chebyshev.table(SIZE).factor
    sizes = {"chunks": np.int32(1), "reach": reach, "stiffness": stiffness, "fitted_sd": 0.5, "repeats": 2}
    sizes["walk_share"] = 0.4
    return Target(rows, tau=tau, gram=gram, factors=factors, anchors=make_anchors(gram, z.shape[1], anchors), **sizes)


def whole_sweep(target, state, noise, model):
    return sweep.sweep(target, geometry.unplaced(target, state), noise, model)[0].state


def norm_and_gamma(target, state, noise, model):
    return sweep.move_norm_and_gamma(target, geometry.start(target, state, model), noise, model)[0].state


def jump(target, state, noise, model):
    before = sweep.draw_anchor(target, geometry.start(target, state, model), noise, model)
    after = sweep.move_norm_and_gamma(target, before, noise, model)[0].state
    jumped = after.label != before.state.label
    return after._replace(log_step=after.log_step + jumped)  # an unused field counts the jumps


def index_and_link(target, state, noise, model):
    return sweep.move_index_and_link(target, geometry.start(target, state, model), noise, model)[0].state


def sigma(target, state, noise, model):
    return sweep.move_sigma(state, geometry.start(target, state, model).loss, noise, model)


def lam(target, state, noise, model):
    return sweep.move_lam(target, state, noise, model)


def local(target, state, noise, model):
    return sweep.move_local(target, state, noise, model)


def joint_test(problem, move=whole_sweep, anchors=1, fused=True, **options):
    """`fused` runs the move as a CPU does, and otherwise as an accelerator does."""
    move = one_kernel(move) if fused else move
    model, x, (n, p) = problem.model, problem.data.x, problem.data.x.shape
    fixed = make_target(problem, anchors)
    mirror, slots = geometry.mirror(fixed, model), len(fixed.anchors.active)

    def with_response(y):
        target = jax.tree.map(jnp.asarray, fixed)
        return target._replace(rows=target.rows._replace(y=target.rows.y.at[0, :n].set(y)))

    def start(key, draw):
        length_key, white_key = jax.random.split(key)
        spread = jnp.std(x @ draw["beta"], ddof=1)
        length = jnp.sqrt(jax.random.chisquare(length_key, fixed.stiffness) / fixed.stiffness)
        latent = jnp.concatenate([draw["beta"] * length / spread, jax.random.normal(white_key, (len(mirror) - p,))])
        hyper, log_step = jnp.log(jnp.stack([spread, draw["gamma"]])), jnp.full(slots, np.log(0.3))
        return State(latent, hyper, draw["sigma"], draw["lam"], draw["local"], jnp.int32(0), log_step)

    def step(key, state, y):
        noise_key, sign_key = jax.random.split(key)
        state = move(with_response(y), state, draw_noise(noise_key, state, n, model), model)
        if anchors == 1:
            return state
        # With several anchors a chain keeps to one of two mirror images. A coin restores the prior's symmetry.
        return state._replace(latent=state.latent * jnp.where(jax.random.bernoulli(sign_key), mirror, 1))

    def view(state):
        v, link, theta = jnp.split(geometry.start(with_response(0.0), state, model).position, [p, p + SIZE])
        direction, (spread, gamma) = v / jnp.std(x @ v, ddof=1), jnp.exp(state.hyper)
        eta = jnp.cos(jnp.outer(jnp.arccos(jnp.clip(x @ direction / fixed.reach, -1, 1)), np.arange(SIZE))) @ link
        scales = {"gamma": gamma, "sigma": state.sigma, "lam": state.lam, "local": state.local}
        return scales | {"beta": spread * direction, "eta": eta, "theta": theta, "jumps": state.log_step}

    # The sampler refuses a link too rough for its table, so the prior is cut off there too.
    widest = np.exp(chebyshev.table(SIZE).log_width[-3]) / fixed.reach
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
        (norm_and_gamma, "lasso", ["beta", "gamma", "lam"]),
        (index_and_link, "lasso", ["beta", "eta"]),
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
def test_jumps_between_anchors():
    joint_test(geweke.problem(p=3), jump, anchors=3, rounds=60).check("beta", "gamma", "jumps")


@slow
def test_a_frame_that_is_kept_between_sweeps_is_the_one_that_would_be_made_afresh():
    """The joint tests make a frame for every sweep. A block makes one only when the anchor or the sign changes."""
    problem = geweke.problem(p=3)
    model, n, rng = problem.model, len(problem.data.y), np.random.default_rng(0)
    with jax.enable_x64(True):
        target = jax.tree.map(jnp.asarray, make_target(problem, 3))
        latent = rng.normal(size=len(geometry.mirror(target, model)))
        state = State(latent, np.array([-0.7, 0.0]), 1.0, 1.0, np.ones(3), np.int32(0), np.full(4, np.log(0.3)))

        def step(walker, key):
            noise = draw_noise(key, walker.state, n, model)
            remade = jnp.isnan(sweep.draw_anchor(target, walker, noise, model).loss)
            walker = sweep.sweep(target, walker, noise, model)[0]
            return walker, (walker, geometry.start(target, walker.state, model), remade)

        first = geometry.unplaced(target, jax.tree.map(jnp.asarray, state))
        kept, fresh, remade = jax.device_get(jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 200))[1])
    assert 10 < remade.sum() < 190
    for one, other in zip(jax.tree.leaves(kept), jax.tree.leaves(fresh), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


@slow
def test_the_calibrated_model_with_several_anchors():
    problem = geweke.problem("horseshoe", p=3, calibrated=True, **geweke.EVERYTHING)
    joint_test(problem, anchors=3).check("beta", "gamma", "eta", "theta", "lam", "local")


@slow
def test_the_misprinted_lambda_conditional_is_caught(monkeypatch):
    def as_printed(target, state, noise, model):
        beta = jnp.exp(state.hyper[0]) * geometry.unit_direction(target, state.latent[: len(target.gram)])[0]
        return state._replace(lam=geweke.misprinted_lam(jax.random.wrap_key_data(noise.key), beta, state.sigma, model))

    monkeypatch.setattr(sweep, "move_lam", as_printed)
    joint_test(geweke.problem(), rounds=5).check_caught("log lam")
