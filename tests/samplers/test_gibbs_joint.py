"""The paper's samplers leave the joint distribution invariant."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from bqsim_jax.model.constants import NUGGET
from bqsim_jax.model.link import kernel
from bqsim_jax.samplers.gibbs import sweep as dense
from bqsim_jax.samplers.gibbs.scales import draw_e
from bqsim_jax.samplers.gibbs.state import DenseState, fitted
from tests import geweke

slow = pytest.mark.slow


def joint_test(problem, collapsed, **options):
    def start(key, draw):
        index = problem.data.x @ draw["beta"]
        return DenseState(**draw, e=jnp.ones_like(draw["eta"]), kernel=kernel(index, index))

    def step(key, state, y):
        e_key, sweep_key = jax.random.split(key)
        posterior = jax.tree.map(jnp.asarray, problem.posterior(y))
        steps = jnp.array([0.5 if collapsed else 0.05, 0.8])
        return dense.sweep(sweep_key, draw_e(e_key, state, posterior), steps, posterior, collapsed)[0]

    def view(state):
        return {name: value for name, value in state._asdict().items() if name not in ("e", "kernel")}

    return geweke.run(problem, start, step, view, nugget=0 if collapsed else NUGGET, **options)


@pytest.mark.parametrize("collapsed", [True, pytest.param(False, marks=slow)])
def test_the_papers_model(collapsed):
    joint_test(geweke.problem(), collapsed).check("beta", "gamma", "eta", "sigma", "lam")


@slow
@pytest.mark.parametrize("prior", ["lasso", "g", "horseshoe"])
def test_each_kind_of_prior_with_weights_linear_terms_and_a_linear_mean(prior):
    joint_test(geweke.problem(prior, **geweke.EVERYTHING), True).check("beta", "gamma", "eta", "theta", "sigma", "lam")


@slow
def test_uncollapsed_with_weights_linear_terms_and_a_linear_mean():
    joint_test(geweke.problem("ridge", **geweke.EVERYTHING), False).check(
        "beta", "gamma", "eta", "theta", "sigma", "lam"
    )


@slow
@pytest.mark.parametrize("collapsed", [True, False])
def test_the_misprinted_lambda_conditional_is_caught(collapsed, monkeypatch):
    def as_printed(key, state, posterior):
        return state._replace(lam=geweke.misprinted_lam(key, state.beta, state.sigma, geweke.problem().model))

    monkeypatch.setattr(dense, "draw_lam", as_printed)
    joint_test(geweke.problem(), collapsed, rounds=5).check_caught("log lam")


def test_zero_residuals_and_a_failed_factorisation_leave_the_chain_sound():
    problem = geweke.problem()
    with jax.enable_x64(True):
        posterior = jax.tree.map(jnp.asarray, replace(problem.posterior(), table=np.tile(problem.data.x[:2], (3, 1))))
        state = jax.jit(dense.init)(posterior, jnp.ones(2))
        # Repeated rows with no noise make C_n + E singular.
        broken = state._replace(e=jnp.full(6, 1e-300), eta=posterior.loss.y)
        sweep = jax.jit(dense.sweep, static_argnums=4)
        after, info = jax.device_get(sweep(jax.random.key(0), broken, jnp.ones(2), posterior, True))
    assert info.link == 0
    assert all(np.isfinite(value).all() for value in after)
    assert np.all(after.e > 1e-100)


def test_the_mixing_variable_has_its_conditional_mean_under_weights():
    """By quadrature of its exponential prior times the normal likelihood."""
    problem, count = geweke.problem(**geweke.EVERYTHING), 20_000
    with jax.enable_x64(True):
        posterior = jax.tree.map(jnp.asarray, problem.posterior())
        state = dense.init(posterior, jnp.ones(posterior.x.shape[1]))
        keys = jax.random.split(jax.random.key(0), count)
        draws = np.asarray(jax.vmap(lambda key: draw_e(key, state, posterior).e)(keys))
        residual = np.asarray(posterior.loss.y - fitted(state, posterior))
        scale = np.asarray(state.sigma / posterior.loss.weight)
    tau, e = float(posterior.loss.tau), scale * np.geomspace(1e-9, 200, 4000)[:, None]
    mean, sd = e * (1 - 2 * tau) / (tau * (1 - tau)), np.sqrt(2 * scale * e / (tau * (1 - tau)))
    mass = e * stats.expon.pdf(e, scale=scale) * stats.norm.pdf(residual, mean, sd)
    assert (abs(draws.mean(axis=0) - np.average(e, 0, mass)) < 4 * draws.std(axis=0) / count**0.5).all()
