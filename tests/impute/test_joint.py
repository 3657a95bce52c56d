"""The working model's sweep: Geweke's joint-distribution test, and missing cells against exact enumeration.

The simulation uses NumPy and SciPy alone. Independent chains start from the prior, so a drift has an exact error.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bqsim_jax.impute import sweep
from bqsim_jax.impute.covariates import Covariates
from bqsim_jax.impute.groups import Effects, Grouping
from bqsim_jax.impute.noise import Mixture
from bqsim_jax.impute.sweep import State, WorkingModel

N, CHAINS, ROUNDS, BOUND = 12, 500, 5, 4.0
TABLE = np.random.default_rng(0).normal(size=(N, 3))
SPREAD, LIMITS, SIDES = np.exp(TABLE[:, 2] / 3), TABLE[:, 1] / 2, np.arange(N) % 3 - 1
ONES, SLOPED = np.ones((N, 1)), np.column_stack([np.ones(N), TABLE[:, 0]])
TERMS = {
    "censoring alone": (),
    "slopes": (Grouping(np.arange(N) // 4, 3, SLOPED),),
    "nested": (Grouping(np.arange(N) // 6, 2, SLOPED), Grouping(np.arange(N) // 2, 6, ONES)),
    "crossed": (Grouping(np.arange(N) // 4, 3, ONES), Grouping(np.arange(N) % 2, 2, SLOPED[:, 1:])),
}


def from_prior(rng, groupings):
    effects = []
    for grouping in groupings:
        q = grouping.columns.shape[1]
        psi = np.atleast_2d(stats.invwishart.rvs(q + 1, 2 * np.eye(q), random_state=rng))
        units = rng.multivariate_normal(np.zeros(q), psi, grouping.levels)
        effects.append(Effects(units, rng.normal(size=q), np.linalg.inv(psi)))
    scale = rng.exponential()
    variances = scale / rng.gamma(2, size=3)
    noise = Mixture(rng.dirichlet(np.ones(3)), rng.normal(0, np.sqrt(2 * variances)), variances, scale)
    return State(None, {}, TABLE, TABLE[:, :2], rng.normal(size=2), tuple(effects), noise, None)


def errors_of(state, groupings, y):
    of_groups = sum(
        np.sum(e.values[g.codes] * g.columns, axis=1) for g, e in zip(groupings, state.effects, strict=True)
    )
    return (y - state.features @ state.coefficients - of_groups) / SPREAD


def with_responses(rng, state, groupings):
    labels = rng.choice(3, N, p=state.noise.shares)
    errors = rng.normal(state.noise.means[labels], np.sqrt(state.noise.variances[labels]))
    return replace(state, y=SPREAD * (errors - errors_of(state, groupings, 0)), labels=labels)


def statistics(state, groupings):
    """Bounded, or logs, since the priors have heavy tails."""
    noise, labels = state.noise, state.labels
    deviates = (errors_of(state, groupings, state.y) - noise.means[labels]) / np.sqrt(noise.variances[labels])
    found = [*state.coefficients**2, np.log(noise.scale), np.log(noise.variances).mean(), noise.shares @ noise.shares]
    found += [np.mean(noise.means**2 / noise.variances), np.mean(deviates**2), np.mean(SIDES * deviates)]
    for each in state.effects:
        sds = np.sqrt(each.covariance.diagonal())
        squares = np.einsum("li,ij,lj->l", each.units, each.precision, each.units).mean()
        found += [*np.log(sds), *each.stretch**2, squares, each.covariance[0, -1] ** 2 / (sds[0] * sds[-1]) ** 2]
    return np.array(found)


def largest_drift(groupings):
    rng, drifts = np.random.default_rng(1), []
    for _ in range(CHAINS):
        state = with_responses(rng, from_prior(rng, groupings), groupings)
        first = statistics(state, groupings)
        for _ in range(ROUNDS):
            state = with_responses(rng, state, groupings)
            sides = SIDES * (SIDES * (state.y - LIMITS) > 0)
            model = WorkingModel(np.where(sides, LIMITS, state.y), sides, SPREAD, None, groupings)
            state = sweep.sweep(rng, model, state)
        drifts.append(statistics(state, groupings) - first)
    return np.max(np.abs(np.mean(drifts, axis=0)) / (stats.sem(drifts) + 1e-9))


@pytest.mark.parametrize("name", TERMS)
def test_a_sweep_keeps_the_joint_law(name):
    assert largest_drift(TERMS[name]) < BOUND


def test_the_test_sees_a_wrong_prior(monkeypatch):
    monkeypatch.setattr("bqsim_jax.impute.groups.PSI_SCALE", 8.0)
    assert largest_drift(TERMS["slopes"]) > BOUND


def test_a_missing_level_follows_its_prior_share_times_the_likelihood():
    """Two rows lack their level: one whose response is known, and one whose response is censored."""
    rng, n = np.random.default_rng(0), 300
    level = np.repeat([0.0, 1.0, 2.0], [150, 100, 50])
    y, sides = np.r_[1.6, 1.2, level[2:]], np.r_[0, 1, np.zeros(n - 2, int)]
    noise = Mixture(np.array([0.5, 0.3, 0.2]), np.array([0.0, 0.3, -0.5]), np.array([0.3, 0.6, 1.0]), 1.0)
    model = WorkingModel(y, sides, np.ones(n), np.asarray, (), {"g": np.arange(n) < 2}, lambda v: v["g"][:, None])
    state, drawn = State(y, {"g": level}, level[:, None], level[:, None], np.ones(1), (), noise, None), []
    for _ in range(3000):
        state = sweep._draw_gaps(rng, model, state)
        drawn.append(state.values["g"][:2, None] == [0, 1, 2])
    law = stats.norm(np.arange(3)[:, None] + noise.means, np.sqrt(noise.variances))
    exact = np.array([law.pdf(1.6), law.sf(1.2)]) @ noise.shares * [3, 2, 1]
    np.testing.assert_allclose(
        np.mean(drawn, axis=0), exact / exact.sum(axis=1, keepdims=True), atol=4 * 0.5 / 2500**0.5
    )


def test_a_predictors_law_given_the_others_is_the_true_one():
    rng, n = np.random.default_rng(0), 20_000
    is_high = rng.random(n) < 0.3
    a = rng.normal(size=n) + 0.8 * is_high
    values = {
        "g": np.where(is_high, "high", "low").astype(object),
        "a": a,
        "b": np.exp(0.6 * a + 0.8 * rng.normal(size=n)),
    }
    covariates, uniform = Covariates.of(values, np.ones(n)), (np.arange(2000)[:, None] + 0.5) / 2000
    row = {"g": np.array(["low"], object), "a": np.array([1.0]), "b": np.array([2.0])}
    b, g = (covariates.conditional(name).draw(covariates.others(name, row), uniform) for name in "bg")
    assert (np.log(b).mean(), np.log(b).std()) == pytest.approx((0.6, 0.8), abs=0.04)
    odds = 0.3 * stats.norm.pdf(0.2) / (0.7 * stats.norm.pdf(1.0))
    assert np.mean(g == "high") == pytest.approx(odds / (1 + odds), abs=0.03)
