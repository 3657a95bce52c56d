"""A loss and a term that the package has never seen: expectiles, and a seasonal curve of learnt size."""

from dataclasses import dataclass, replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqsim_jax as bq
from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.calibrate.estimator import Shift
from bqsim_jax.fitting.run import sample
from bqsim_jax.fitting.task import Task
from bqsim_jax.interop.target import Coordinates
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.losses import Loss
from bqsim_jax.model.spec import Model, build
from bqsim_jax.model.terms import Term
from bqsim_jax.numerics.arrays import namespace
from bqsim_jax.samplers.settings import Settings
from tests import nuts
from tests.tasks import standardise

TAU, NOISE, WAVES = 0.8, 0.25, np.arange(1, 4)


@dataclass(frozen=True, eq=False)
class ExpectileLoss(Loss):
    """Asymmetric least squares."""

    def _side(self, fitted):
        return abs(self.tau - (self.y < fitted))

    def value(self, fitted):
        return self._side(fitted) * (self.y - fitted) ** 2

    def score(self, fitted, bandwidth):
        return 2 * self._side(fitted) * (self.y - fitted)

    def expected(self, fitted, variance):
        return self.value(fitted) + self._side(fitted) * variance

    def expected_derivatives(self, fitted, variance):
        return self.score(fitted, 0), 2 * self._side(fitted)


@dataclass(frozen=True, eq=False)
class Seasonal(Term):
    """Harmonics of an angle, whose variance has a log-normal prior."""

    def sizes(self):
        count = 2 * len(WAVES)
        return {"coefficients": {"waves": count}, "latent": {"white": count}, "hyper": {"log_variance": None}}

    def features(self, table):
        phase = WAVES[:, None] * self.read(table).T
        return np.concatenate([np.sin(phase), np.cos(phase)])

    def factor(self, at):
        size = namespace(at["log_variance"]).exp(at["log_variance"] / 2)
        return size[..., None, None] * np.diag(1 / np.tile(WAVES, 2))

    def log_hyper_prior(self, at):
        return -(at["log_variance"] ** 2) / 8


class SeasonalTask(Task):
    def approximated(self, settings):
        plain = build(settings.model, self.table, 2, self.y, None, self.tau)
        loss = ExpectileLoss(self.y, np.full(len(self.y), FIXED_SIGMA / NOISE**2), self.tau)
        posterior = replace(plain, terms=(plain.index, Seasonal(range(2, 3))), loss=loss, sigma_prior=None)
        return approximate(posterior, settings.largest_basis), Shift()


def mean_of(table):
    return np.tanh(table[:, :2] @ [0.8, 0.6]) + 0.7 * np.sin(table[:, 2]) + 0.3 * np.cos(2 * table[:, 2])


def rows(rng, n):
    return np.c_[standardise(rng.uniform(size=(n, 2))), rng.uniform(-np.pi, np.pi, n)]


@cache
def fitted(sampler):
    rng = np.random.default_rng(0)
    table = rows(rng, 250)
    task = SeasonalTask(table[:, :2], mean_of(table) + NOISE * rng.normal(size=len(table)), TAU, (0,), table[:, 2:])
    return task, sample([task], Settings(Model(), sampler))[0]


def coordinates_of(task, draws):
    return Coordinates(replace(draws.posterior, table=task.table), np.array([0.8, 0.6]))


@pytest.mark.parametrize("sampler", ["auto", "variational"])
def test_they_fit_and_predict(sampler):
    draws, new = fitted(sampler)[1], rows(np.random.default_rng(1), 200)
    truth = mean_of(new) + NOISE * stats.expectile(stats.norm.ppf(np.arange(0.5, 2000) / 2000), TAU)
    assert draws.info["converged"]
    errors = draws.quantile(new) - truth
    assert errors.std(axis=0).mean() < NOISE / 2
    assert np.all(np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0))
    *_, of_angle = draws.slopes(new)
    true_slope = 0.7 * np.cos(new[:, 2]) - 0.6 * np.sin(2 * new[:, 2])
    assert np.all(np.abs(of_angle.mean(axis=0) - true_slope) < 3.5 * of_angle.std(axis=0))


class SeasonalModel(Model):
    def _further_terms(self, predictors, columns):
        return (Seasonal(range(predictors, columns)),)


@pytest.mark.parametrize("sampler", ["auto", "variational"])
def test_the_term_goes_through_the_default_fit_prediction_and_a_file(sampler, tmp_path, monkeypatch):
    def frame_of(table):
        return pd.DataFrame(table, columns=["a", "b", "angle"])

    rng = np.random.default_rng(0)
    table, new = rows(rng, 400), rows(rng, 100)
    table[:, 2], new[:, 2] = standardise(table[:, 2]), new[:, 2] / 2  # a term reads standardised columns
    frame = frame_of(table).assign(y=mean_of(table) + NOISE * rng.normal(size=400))
    options = {"linear": "angle", "groups": np.arange(400) // 4, "sampler": sampler, "progress": False}
    fit = bq.fit("y ~ a + b", frame, TAU, model=SeasonalModel(), **options)
    band, truth = fit.predict_interval(frame_of(new)), mean_of(new) + NOISE * stats.norm.ppf(TAU)
    assert fit.converged and np.abs(band["estimate"] - truth).mean() < NOISE / 4
    assert np.mean((band["lower"] < truth) & (truth < band["upper"])) > 0.85

    fit.save(tmp_path / "fit.nc")
    loaded = bq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict_interval(frame_of(new)), band)
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    with pytest.raises(bq.InputError, match="your own Model"):
        loaded.cross_validate()
    monkeypatch.setattr(Term, "kinds", dict)
    with pytest.raises(bq.InputError, match="class Seasonal"):
        bq.load(tmp_path / "fit.nc")


def test_their_gradient_is_that_of_their_density():
    target = coordinates_of(*fitted("variational")).target(np.ones(2))
    point, steps = target.start + 0.2, 1e-5 * np.eye(len(target.start))
    with jax.enable_x64(True):
        up, down = np.asarray(jax.jit(target.log_density)(np.array([point + steps, point - steps])))
        np.testing.assert_allclose(jax.jit(jax.grad(target.log_density))(point), (up - down) / 2e-5, atol=1e-4)


@pytest.mark.slow
def test_the_sampler_agrees_with_nuts_on_them():
    task, draws = fitted("auto")
    coordinates = coordinates_of(task, draws)
    with jax.enable_x64(True):
        theirs = nuts.reported(coordinates, nuts.by_blackjax(coordinates.target(np.ones(2)), 1200))
    runs = [np.dstack([run["waves"], run["log_variance"], np.log(run["norm"])]) for run in (draws.values, theirs)]
    nuts.assert_agree(*runs)
