"""The functions that work on the host refuse JAX's tracers, and point to the one that takes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bqsim_jax as bq
from tests.runtime.test_run import in_new_process

pytestmark = pytest.mark.filterwarnings("ignore::bqsim_jax.FitWarning")
TABLE = np.random.default_rng(0).normal(size=(40, 4)).astype(np.float32)
X, Y = TABLE[:, :2], TABLE[:, :3] @ np.float32([1, 1, 0.2])
GIVEN = {"X": X, "y": Y, "tau": np.float32([0.25, 0.5, 0.75]), "weights": 1 + TABLE[:, 3] ** 2, "linear": TABLE[:, 3]}
QUICK = {"model": "paper", "sampler": "variational", "draws": 20, "progress": False}


def assert_refused(function, value, cure=r"bq\.infer"):
    for transformed in (jax.jit(function), lambda one: jax.vmap(function)(np.stack([one, one]))):
        with pytest.raises(bq.InputError, match=cure):
            transformed(value)


@pytest.fixture(scope="module")
def fit():
    return bq.fit(X, Y, GIVEN["tau"], **QUICK)


@pytest.mark.parametrize("name", [*GIVEN, "seed"])
def test_fit_names_the_traced_argument(name):
    assert_refused(lambda value: bq.fit(**GIVEN | {name: value}), GIVEN.get(name, 0), rf"^{name} is traced.*bq\.infer")


@pytest.mark.parametrize(
    "call",
    [
        lambda x: bq.fit({"a": x[:, 0], "b": x[:, 1]}, Y),
        lambda x: bq.fit("b ~ a", {"a": x[:, 0], "b": Y}),
        lambda x: bq.fit([[x[0, 0], 1.0], *X[1:].tolist()], Y),
        lambda x: bq.fit(X, Y, [0.5, x[0, 0]]),
        lambda x: bq.fit(X, Y, censored=(x[0, 0], None)),
        lambda x: bq.fit_many(x[None], Y[None], progress=False),
        lambda x: bq.fit_many([X], [x[:, 0]], progress=False),
        lambda x: bq.fit_many([X], [Y], x[0, 0]),
        lambda x: bq.qsim(x, Y),
    ],
)
def test_tracers_are_found_within_lists_dicts_and_stacks(call):
    assert_refused(call, X)


@pytest.mark.parametrize("method", ["predict", "predict_interval", "effects", "pointwise_effects", "sample"])
def test_new_rows(fit, method):
    assert_refused(getattr(fit, method), X, r"result\.quantile\(new\)")


def test_one_new_row_and_the_response_of_cdf(fit):
    assert_refused(lambda row: fit.predict({"x1": row[0], "x2": row[1]}), X[0])
    assert_refused(lambda y: fit.cdf(X, y), Y[0])


def test_the_estimator():
    estimator = bq.SingleIndexQuantileRegressor(model="paper", sampler="variational", draws=20)
    assert_refused(lambda x: estimator.fit(x, Y), X)
    assert_refused(lambda y: estimator.fit(X, y), Y)
    assert_refused(lambda weights: estimator.fit(X, Y, weights), GIVEN["weights"])
    assert_refused(lambda tau: bq.SingleIndexQuantileRegressor(tau).fit(X, Y), 0.5)
    assert_refused(estimator.fit(jnp.asarray(X), jnp.asarray(Y)).predict, X)
    assert_refused(lambda y: estimator.score(X, y), Y)


def test_concrete_arrays_of_jax_are_read_as_numpys_are(fit):
    ours = bq.fit(**jax.tree.map(jnp.asarray, GIVEN), **QUICK)
    pd.testing.assert_frame_equal(ours.summary(), bq.fit(**GIVEN, **QUICK).summary())
    pd.testing.assert_frame_equal(fit.predict(jnp.asarray(X)), fit.predict(X))


def test_looking_for_tracers_does_not_import_jax():
    code = """
        import sys
        from bqsim_jax.data import checks, tables
        checks.check_taus([0.5]), tables.as_frame([[1.0]], "X")
        print("jax" in sys.modules)
    """
    assert in_new_process(code).split() == ["False"]
