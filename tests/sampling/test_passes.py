"""The force only guides proposals, so no test of the posterior would see a wrong one. These do."""

import jax
import numpy as np
import pytest

from bqsim_jax.engine import programs
from bqsim_jax.engine.task import Settings
from bqsim_jax.engine.tuned_chains import Chains
from bqsim_jax.model import chebyshev
from bqsim_jax.model.likelihood import loss
from bqsim_jax.model.spec import Model
from bqsim_jax.sampling import geometry, octets
from bqsim_jax.sampling.passes import loss_descent, total_loss
from bqsim_jax.tuning.calibration import prepare
from bqsim_jax.tuning.layout import SIZES
from bqsim_jax.tuning.standin import residuals
from tests.tasks import simulated


def chains_for(n, model, terms=0):
    task, rng = simulated(n=n, tau=0.3), np.random.default_rng(1)
    prepared = prepare(task.x, task.y, rng.normal(size=(n, terms)), None, None, task.tau, model, 24)
    return Chains(prepared.problem, prepared.survey, Settings(model, chains=1), [rng], None)


@pytest.mark.parametrize("n", [90, 2500], ids=["one chunk", "three of four chunks"])
def test_the_loss_is_the_sum_over_rows_and_the_force_is_its_gradient(n):
    chains = chains_for(n, Model(), terms=2)
    problem, (layout, (peak, *_)) = chains.problem, chains.survey
    direction, coefficients = peak.direction(problem.gram), 1.1 * peak.position[3:]
    with jax.enable_x64(True):
        target = jax.device_put(chains.target)
        value = jax.jit(total_loss)(target, direction, coefficients)
        gradient = jax.jit(jax.jacfwd(total_loss, (1, 2)))(target, direction, coefficients)
        descent = jax.jit(loss_descent)(target, direction, coefficients, np.float64(0), layout.size)
        rows = loss(residuals(problem, layout, np.r_[direction, coefficients]), problem.tau, problem.band)
        np.testing.assert_allclose(value, problem.weight @ rows, rtol=1e-12)
    np.testing.assert_allclose(descent, -np.concatenate(gradient), atol=1e-3 * np.abs(descent).max())


@pytest.mark.parametrize("size", SIZES)
def test_octets_give_the_sums_of_the_chebyshev_basis(size):
    rng = np.random.default_rng(size)
    s, score, coefficients = np.r_[-1, 1, rng.uniform(-1, 1, 30)], rng.normal(size=32), rng.normal(size=size)
    basis, needed = chebyshev.basis(s, size), rng.integers(1, size)
    values = octets.series(coefficients @ octets.conversion(size), s)
    np.testing.assert_allclose(values, coefficients @ basis, atol=1e-10)
    with jax.enable_x64(True):
        sums = np.asarray(jax.jit(octets.chebyshev_sums, static_argnums=2)(s, score, size, needed))
    np.testing.assert_allclose(sums[:needed], (basis @ score)[:needed], atol=1e-10)


def test_a_frame_that_skips_the_unseen_terms_still_whitens_the_stand_in():
    chains = chains_for(200, Model(), terms=2)
    with jax.enable_x64(True):
        frame = jax.jit(geometry.make_frame, static_argnums=2)(chains.target, chains.states[0], Model())
    to_latent, to_position, centre, _, seen = jax.device_get(frame)
    axes, prior = to_position @ to_latent.T, to_latent[:, 3:] @ to_latent[:, 3:].T
    whitened = axes.T @ chains.target.anchors.precision[0] @ axes + prior
    assert 4 < seen < 20
    np.testing.assert_allclose(whitened, np.eye(len(whitened)), atol=0.05)
    np.testing.assert_allclose(np.linalg.solve(whitened, chains.target.anchors.pull[0] @ axes), centre, atol=0.1)


def test_asking_for_one_kernel_changes_no_draw():
    run = next(chains_for(100, Model(calibrated=False)).advance(50))
    arguments = (run.shared, run.states[0], run.noise(0, 0))
    with jax.enable_x64(True):
        fused, plain = programs.for_one_chain(run.program, *arguments), jax.jit(run.program)
        # The two round the single-precision force differently, and chains part company in time.
        np.testing.assert_allclose(fused(*arguments)[1][:3], plain(*arguments)[1][:3], rtol=1e-3, atol=1e-4)
