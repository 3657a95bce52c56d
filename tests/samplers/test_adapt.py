"""The Gaussians that warm-up fits to its draws."""

import numpy as np
import pytest

from bqsim_jax.approximate.gaussian import Quadratic, whiten
from bqsim_jax.model.spec import resolve
from bqsim_jax.runtime.run import run_jobs
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.samplers.split_hmc import adapt, setup
from bqsim_jax.samplers.split_hmc.chains import Chains
from bqsim_jax.samplers.split_hmc.driver import warm_up
from bqsim_jax.samplers.split_hmc.sweep import columns
from tests.tasks import approximated, simulated

SETTINGS = Settings(resolve("paper"), largest_basis=24)


def warmed(tau):
    task = simulated(tau=tau)
    chains = Chains(approximated(task, SETTINGS), SETTINGS, task.streams(4))
    run_jobs([warm_up(chains, 200)])
    return chains, run_jobs([chains.advance(250)])[0]


def test_the_gaussian_is_centred_on_the_draws_at_an_extreme_tau(monkeypatch):
    chains, trace = warmed(0.99)
    posterior = chains.fit.posterior
    draws, level = columns(posterior).split(np.concatenate(trace)), posterior.blocks["coefficients"]["link"].start

    def miss():
        """In posterior sds of the link's level."""
        near = setup.tune(chains.setup, adapt.refit(chains.fit, draws, False)).components
        at = whiten(posterior, Quadratic(near.precision[0], near.potential[0]), draws["hyper"])
        centres, levels = (at.centre[:, None] @ at.to_latent @ at.factor.mT)[:, 0], draws["coefficients"][:, level]
        return abs(centres[:, level].mean() - levels.mean()) / levels.std()

    assert miss() < 0.1
    monkeypatch.setattr(adapt, "DATA_SHARE", np.inf)  # nothing is matched
    assert miss() > 0.3


@pytest.mark.parametrize("stuck", [False, True])
def test_chains_that_keep_to_different_norms_get_strata_of_one_direction(stuck):
    chains, trace = warmed(0.5)
    posterior = chains.fit.posterior
    log_norm = trace[..., columns(posterior)["hyper"].start]
    log_norm[0] -= 3 * stuck
    chains.refit(trace)
    norms = np.array([each.hyper_mean[0] for each in chains.fit.gaussians])
    assert len(norms) == (4 if stuck else 1)
    assert np.abs(norms - log_norm[0].mean()).min() < 0.3
    assert np.ptp(chains.setup.directions, axis=0).max() < 1e-12
