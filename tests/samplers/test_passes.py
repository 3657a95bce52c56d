"""The force only guides proposals, so no test of the posterior would see a wrong one. These do."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from bqsim_jax.approximate.domain import SIZES
from bqsim_jax.model import chebyshev
from bqsim_jax.model.spec import Model
from bqsim_jax.runtime import fusion, programs
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.split_hmc import whitening
from bqsim_jax.samplers.split_hmc.chains import Chains
from bqsim_jax.samplers.split_hmc.passes import chebyshev_sums, loss_descent, total_loss
from tests.tasks import approximated, simulated


def chains_for(n, model, terms=0):
    rng, settings = np.random.default_rng(1), Settings(model, chains=1, largest_basis=24)
    task = replace(simulated(n=n, tau=0.3), z=rng.normal(size=(n, terms)))
    return Chains(approximated(task, settings), settings, [rng])


@pytest.mark.parametrize("n", [90, 2500], ids=["one chunk", "three chunks"])
def test_the_loss_is_the_sum_over_rows_and_the_force_is_its_gradient(n):
    chains = chains_for(n, Model(calibrated=False), terms=2)
    posterior, at = chains.fit.posterior, 1.1 * chains.fit.gaussians[0].mean
    with jax.enable_x64(True):
        setup = jax.device_put(chains.setup)
        value, gradient = jax.device_get([jax.jit(f)(setup, at) for f in (total_loss, jax.jacfwd(total_loss, 1))])
        descent = jax.jit(loss_descent)(setup, at, np.float64(0), 24)
    fitted, gradients = posterior.linearise(at)
    np.testing.assert_allclose(value, posterior.loss.weight @ posterior.loss.value(fitted), rtol=1e-12)
    np.testing.assert_allclose(gradients @ (posterior.loss.weight * posterior.loss.score(fitted, 0)), -gradient, 1e-8)
    np.testing.assert_allclose(descent, -gradient, atol=1e-3 * np.abs(descent).max())


@pytest.mark.parametrize("size", SIZES)
def test_estrins_scheme_gives_the_sums_of_the_chebyshev_basis(size):
    rng = np.random.default_rng(size)
    s, score, coefficients = np.r_[-1, 1, rng.uniform(-1, 1, 30)], rng.normal(size=32), rng.normal(size=size)
    basis, needed = chebyshev.basis(s, size), rng.integers(1, size)
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(chebyshev.evaluate)(coefficients, s))
        sums = np.asarray(jax.jit(chebyshev_sums, static_argnums=2)(s, score, size, needed))
    np.testing.assert_allclose(values, coefficients @ basis, atol=1e-10)
    np.testing.assert_allclose(sums[:needed], (basis @ score)[:needed], atol=1e-10)


def test_skipping_the_unseen_terms_still_whitens_the_gaussian():
    chains = chains_for(200, Model(calibrated=False), terms=2)
    with jax.enable_x64(True):
        found = jax.jit(whitening.whiten)(chains.setup, chains.states[0])
    (to_latent, factor, centre, _), seen = jax.device_get(found)
    axes, prior = factor @ to_latent.T, to_latent[:, 3:] @ to_latent[:, 3:].T
    whitened = axes.T @ chains.setup.components.precision[0] @ axes + prior
    assert 4 < seen < 20
    np.testing.assert_allclose(whitened, np.eye(len(whitened)), atol=0.05)
    np.testing.assert_allclose(np.linalg.solve(whitened, chains.setup.components.potential[0] @ axes), centre, atol=0.1)


@pytest.mark.skipif(jax.__version_info__[:2] not in fusion.TESTED_VERSIONS, reason="this JAX is not asked to fuse")
def test_a_block_is_one_kernel_and_gives_the_draws_of_the_plain_program():
    run = next(chains_for(100, Model(calibrated=False)).advance(50))
    arguments = (run.shared, run.states[0], run.noise(0, 0))
    with jax.enable_x64(True):
        fused = programs.for_one_chain(run.program, *arguments)
        plain = jax.jit(run.program).lower(*arguments).compile()
        # The two round the single-precision force differently, and chains part company in time.
        np.testing.assert_allclose(fused(*arguments)[1][:3], plain(*arguments)[1][:3], rtol=1e-3, atol=1e-4)
    entry = fused.as_text().split("\nENTRY")[1]
    assert 'xla_cpu_small_call="true"' in entry and " while(" not in entry
    assert "lapack" not in fused.as_text() and "lapack" in plain.as_text()
