"""The independence sampler against split HMC, on data small enough that a wrong ratio would show."""

from dataclasses import replace

import numpy as np
import pytest

from bqsim_jax.samplers import independence
from tests import nuts
from tests.beyond.fits import table
from tests.conftest import quiet_fit

DATA = {"X": "one ~ a + b", "y": table(500), "linear": "c", "tau": 0.4, "model": "paper"}


def misled(monkeypatch, shift):
    """Make the sampler serve small data, from the variational Gaussian of responses that are off by this many sds."""
    improve = independence.improve

    def off(posterior, start):
        return improve(replace(posterior, loss=replace(posterior.loss, y=posterior.loss.y + shift)), start)

    monkeypatch.setattr(independence, "improve", off)
    monkeypatch.setattr(independence, "FEWEST_ROWS", 0)
    monkeypatch.setattr("bqsim_jax.fitting.run.MOST_POPULATION_ROWS", 0)


def watched(fit):
    (draws,), rows = fit._record.draws, fit._record.standardise(fit._record.columns[:5])
    values = draws.values
    curve = draws.quantile(rows).reshape(*draws.shape, -1)
    logs = [np.log(values[name]) for name in ("norm", "gamma", "lam", "sigma")]
    return np.dstack([curve, values["beta"] / values["norm"][..., None], values["theta"], *logs])


@pytest.mark.slow
def test_it_corrects_a_wrong_proposal(monkeypatch):
    reference = watched(quiet_fit(**DATA, draws=3000))
    misled(monkeypatch, 0.006)
    monkeypatch.setattr(independence, "LEAST_ACCEPTANCE", 0)
    monkeypatch.setattr(independence, "LARGEST_K", np.inf)
    fit = quiet_fit(**DATA, draws=3000)
    assert not fit._record.draws[0].stats["n_steps"].any()
    nuts.assert_agree(watched(fit), reference)

    monkeypatch.setattr(independence, "_chains", lambda p: (np.indices(p["sigma"].shape)[1], 1 + 0 * p["sigma"]))
    with pytest.raises(AssertionError):  # with every proposal accepted
        nuts.assert_agree(watched(quiet_fit(**DATA, draws=3000)), reference)


def test_a_poor_proposal_hands_over_to_hamiltonian_moves(monkeypatch):
    misled(monkeypatch, 0.2)
    fit = quiet_fit(**DATA)
    assert fit.converged and fit._record.draws[0].stats["n_steps"].all()


def test_large_data_get_the_same_kind_of_fit_whatever_the_threads(monkeypatch):
    fits = []
    for threads in ("1", "3"):
        monkeypatch.setenv("BQSIM_THREADS", threads)
        fits.append(quiet_fit(**DATA | {"y": table(20_000)}))
    (draws,) = fits[0]._record.draws
    (of_few_rows,) = quiet_fit(**DATA, draws=100)._record.draws
    assert fits[0].converged and not draws.stats["n_steps"].any()
    assert draws.stats.keys() == of_few_rows.stats.keys()
    assert draws.values.keys() == of_few_rows.values.keys()
    assert fits[0].posterior.equals(fits[1].posterior)
    np.testing.assert_allclose(fits[0].index_interval()["estimate"], 0.5**0.5, atol=0.01)
