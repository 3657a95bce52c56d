"""`bq.infer` as a user's own program would call it."""

import re
import warnings
from functools import partial

import arviz as az
import jax
import numpy as np
import pytest

import bqsim_jax as bq
from bqsim_jax.samplers.plans import Problem
from bqsim_jax.studies.designs import example1
from tests.compiling import quickly
from tests.runtime.test_devices import primitives
from tests.runtime.test_run import in_new_process

slow = pytest.mark.slow
N, TAUS = 60, np.array([0.5, 0.3, 0.7, 0.5])
SAMPLES = [example1(np.random.default_rng(seed), N, tau) for seed, tau in enumerate(TAUS)]
X, Y = np.array([sample.x for sample in SAMPLES]), np.array([sample.y for sample in SAMPLES])
WEIGHTS = np.ones_like(Y)
SHORT = {"warmup": 200, "draws": 100}
OPTIONS = {"auto": {"effort": 1}, "variational": {}, "collapsed": SHORT, "uncollapsed": SHORT}


def keys():
    return jax.random.split(jax.random.key(0), len(TAUS))


def over_replicates(sampler):
    def one(key, x, y, tau, weights):
        return bq.infer(key, x, y, tau, weights=weights, model="paper", sampler=sampler, **OPTIONS[sampler])

    return jax.vmap(one)


@pytest.fixture(scope="module")
def batched():
    return quickly(over_replicates("auto"), keys(), X, Y, TAUS, WEIGHTS, level=1)


@pytest.fixture(scope="module")
def results(batched):
    return batched(keys(), X, Y, TAUS, WEIGHTS)


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def assert_only_this_one_failed(found, sound, failed):
    assert found.problems[failed] == Problem.INPUT and not found.converged[failed]
    assert np.isnan(found.index[failed]).all() and np.isnan(found.ess[failed])
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(sound), strict=True):
        assert np.delete(ours, failed, 0).tobytes() == np.delete(theirs, failed, 0).tobytes()


def test_a_batch_in_32_bit_mode_finds_each_index_and_quantile(results):
    assert results.index.shape == (4, 4, 256, 3) and results.index.dtype == np.float32
    assert results.converged.all() and (results.ess >= 400).all() and results.explain() == []
    np.testing.assert_allclose(np.linalg.norm(results.index, axis=-1), 1, atol=1e-5)
    assert np.all(np.abs(results.index.mean(axis=(1, 2)) - 3**-0.5) < 4 * results.index.std(axis=(1, 2)))
    curves = results.quantile(X)
    assert curves.shape == (4, 4, 256, N)
    np.testing.assert_allclose((curves > Y[:, None, None]).mean(axis=(1, 2, 3)), TAUS, atol=0.03)
    assert "4 of 4 fits converged" in repr(results)


def test_a_quantile_is_pure_and_is_the_same_for_a_batch_and_for_one_of_it(results):
    one, shared = jax.tree.map(lambda part: part[1], results), results.quantile(X[1])
    np.testing.assert_allclose(jax.jit(lambda fit, new: fit.quantile(new))(one, X[1]), shared[1], atol=1e-4)
    np.testing.assert_allclose(results.quantile(X)[1], shared[1], atol=1e-4)
    assert np.isnan(one.quantile(np.full((1, 3), np.nan))).all()
    with pytest.raises(bq.InputError, match=r"shape \(rows, 3\)"):
        one.quantile(X[1, :, :2])
    with pytest.raises(bq.InputError, match="0 linear terms"):
        one.quantile(X[1], linear=Y[1])


def test_far_from_the_data_the_curve_is_the_gps_prior(results):
    posterior = results.to_arviz().posterior.isel(replicate=0)
    far = (results.quantile(np.full((1, 3), 1e3))[0, ..., 0] - Y[0].mean()) / Y[0].std(ddof=1)
    normal = np.ravel(far / np.sqrt(posterior["gamma"].to_numpy()))
    assert abs(normal.mean()) < 4 / 1024**0.5 and abs(normal.std() - 1) < 4 / 2048**0.5


@pytest.mark.parametrize(
    "spoilt",
    [
        {"x": changed(X, 2, np.nan), "y": changed(Y, 2, np.nan)},
        {"y": changed(Y, (2, 7), np.inf)},
        {"y": changed(Y, 2, 3.0)},
        {"x": changed(X, np.s_[2, :, 1], 0.1)},
        {"x": changed(X, np.s_[2, :, 1], X[2, :, 0] - 2 * X[2, :, 2])},
        {"tau": changed(TAUS, 2, 1.0)},
        {"tau": changed(TAUS, 2, np.nan)},
        {"weights": changed(WEIGHTS, (2, 0), -1)},
        {"weights": changed(WEIGHTS, (2, 0), np.nan)},
        {"weights": changed(WEIGHTS, np.s_[2, 9:], 0)},
    ],
    ids=["nan", "infinite", "constant", "flat", "collinear", "tau", "nan-tau", "negative", "nan-weight", "few"],
)
def test_bad_values_fail_their_own_replicate_and_leave_the_others_bit_for_bit(batched, results, spoilt):
    arguments = {"x": X, "y": Y, "tau": TAUS, "weights": WEIGHTS} | spoilt
    found = batched(keys(), *arguments.values())
    assert_only_this_one_failed(found, results, 2)
    assert found.explain()[0].startswith("In 1 of 4 fits: The data cannot be fitted")


def test_awkward_values_that_are_sound_are_fitted(batched, results):
    units = np.array([1e20, 1e-9, 1.0])
    rescaled = batched(keys(), (X + 5) * units, 1e25 * (Y - 3), TAUS, 1e30 * WEIGHTS)
    assert rescaled.converged.all()
    np.testing.assert_allclose(rescaled.sigma.mean(axis=(1, 2)) / 1e25, results.sigma.mean(axis=(1, 2)), rtol=0.03)
    close = changed(X, np.s_[..., 1], X[..., 0] + 0.02 * X[..., 1])  # a correlation of 0.9998
    assert not np.any(batched(keys(), close, Y, TAUS, WEIGHTS).problems & Problem.INPUT)


def test_rows_of_weight_zero_are_left_out_whatever_they_hold(batched):
    weights = changed(WEIGHTS, np.s_[:, 45:], 0)
    padded = batched(keys(), changed(X, np.s_[:, 45:], np.nan), changed(Y, np.s_[:, 45:], 1e9), TAUS, weights)
    np.testing.assert_array_equal(padded.index, batched(keys(), X, Y, TAUS, weights).index)
    assert np.isfinite(padded.index).all()


def test_arviz_reads_a_batch_and_one_fit_and_is_warned_of_a_failure(batched, results):
    data = results.to_arviz()
    assert data.posterior["index"].dims == ("chain", "draw", "replicate", "predictor")
    ratio = az.ess(data, var_names="index")["index"].min("predictor") / np.asarray(results.ess)
    assert np.all((ratio > 0.5) & (ratio < 2)) and az.rhat(data)["index"].max() < 1.02
    one = jax.tree.map(lambda part: part[0], results).to_arviz()
    assert len(az.summary(one, var_names=["index", "sigma"])) == 4 and not one.sample_stats["diverging"].any()
    with pytest.warns(bq.FitWarning, match="In 1 of 4 fits"):
        failed = batched(keys(), X, changed(Y, 2, np.nan), TAUS, WEIGHTS).to_arviz()
    assert failed.posterior["converged"].to_numpy().tolist() == [True, True, False, True]


@slow
@pytest.mark.parametrize("sampler", ["variational", "collapsed", "uncollapsed"])
def test_the_other_samplers_run_under_vmap_and_isolate_a_failure(results, sampler):
    with jax.enable_x64(sampler != "variational"):
        run = quickly(over_replicates(sampler), keys(), X, Y, TAUS, WEIGHTS, level=1)
        sound = run(keys(), X, Y, TAUS, WEIGHTS)
        assert_only_this_one_failed(run(keys(), changed(X, 1, np.nan), changed(Y, 1, np.nan), TAUS, WEIGHTS), sound, 1)
        sd, curves = results.index.std(axis=(1, 2)), np.asarray(sound.quantile(X))
        gaps = np.abs(sound.index.mean(axis=(1, 2)) - results.index.mean(axis=(1, 2))) / sd
    np.testing.assert_allclose((curves > Y[:, None, None]).mean(axis=(1, 2, 3)), TAUS, atol=0.04)
    if sampler == "variational":
        assert gaps.max() < 0.5 and sound.converged.any()
        np.testing.assert_allclose(sound.index.std(axis=(1, 2)), sd, rtol=0.25)
    else:
        assert gaps.max() < 3 and np.all(sound.problems == Problem.MIXING)  # 400 sweeps are far too few
        assert 0.1 < sound._stats["acceptance_rate"].mean() < 0.35  # the paper's band, which the steps adapt to


@pytest.mark.parametrize("sampler", ["auto", *(pytest.param(name, marks=slow) for name in list(OPTIONS)[1:])])
def test_it_lowers_for_cuda_as_one_program_whatever_the_users_settings(sampler):
    with jax.enable_x64("collapsed" in sampler):
        arguments = keys(), *map(jax.numpy.asarray, (X, Y, TAUS, WEIGHTS))
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
            traced = jax.jit(over_replicates(sampler)).trace(*arguments)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text
    assert all("HIGHEST, HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*f32>", text))
    if "collapsed" not in sampler:  # whose draws by rejection need loops of unknown length
        assert "while" not in set(primitives(traced.jaxpr.jaxpr)) and "f64" not in text


@pytest.mark.parametrize("sampler", ["auto", pytest.param("variational", marks=slow)])
def test_one_process_can_use_both_precisions_and_walkers_always_pass_over_the_rows_in_single(sampler):
    """JAX remembers the precision in which it met a NumPy constant, for as long as a trace that holds it lives."""
    call = partial(bq.infer, model=bq.Model("horseshoe", calibrated=False), sampler=sampler)
    with jax.enable_x64(True):
        double = jax.jit(call).trace(keys()[0], X[0], Y[0])
        products = re.findall(rf"dot_general.*tensor<(?:64|1024)x{N}x(f\d\d)>", double.lower().as_text())
    assert products and set(products) == {"f32"}
    assert "xf64>" not in jax.jit(call).lower(keys()[0], X[0], Y[0]).as_text()


@slow
def test_batches_in_as_many_threads_as_cores_do_not_deadlock_in_lapack():
    """Each thread's batched factorisation would wait for the pool that the others fill."""
    code = """
        import os
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2]) if hasattr(os, "sched_setaffinity") else None
        import jax, numpy as np
        from concurrent.futures import ThreadPoolExecutor
        from bqsim_jax.numerics import linalg

        factorise = jax.jit(jax.vmap(lambda a: (linalg.inverse_cholesky(a), linalg.eigh(a), linalg.eigh(a + 1))))
        stack = jax.numpy.asarray(np.tile(np.eye(40) + 0.1, (200, 1, 1)))
        calls = [line for line in factorise.lower(stack).as_text().splitlines() if "@lapack" in line]
        assert calls and not any("200x40x40" in call for call in calls)
        with ThreadPoolExecutor(2) as pool:
            assert len(list(pool.map(lambda _: jax.block_until_ready(factorise(stack)), range(40)))) == 40
    """
    in_new_process(code)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"key": 0}, "one JAX random key"),
        ({"X": X}, r"jax\.vmap"),
        ({"X": X[0, :5], "y": Y[0, :5]}, "Too few rows"),
        ({"X": X[0].astype(str)}, "real numbers"),
        ({"X": 1j * X[0]}, "real numbers"),
        ({"y": Y[0, 1:]}, "y shape"),
        ({"tau": TAUS[None]}, "tau must be one number or a vector"),
        ({"linear": Y[0, 1:]}, "linear must have shape"),
        ({"weights": Y}, "weights must have shape"),
        ({"groups": np.arange(N)}, "no clusters"),
        ({"model": "calibrated", "sampler": "collapsed"}, "only the paper's model"),
        ({"model": "calibrated", "groups": np.arange(N - 1)}, "groups must have shape"),
        ({"model": bq.Model(monotone=True)}, "no monotone link"),
        ({"sampler": "collapsed"}, "jax_enable_x64"),
        ({"sampler": "gibbs"}, "Unknown sampler"),
        ({"effort": -1}, "effort must be"),
        ({"draws": 0}, "draws must be"),
    ],
)
def test_a_wrong_shape_or_option_is_named_before_anything_is_compiled(change, message):
    with pytest.raises(bq.InputError, match=message):
        bq.infer(**{"key": keys()[0], "X": X[0], "y": Y[0], "model": "paper"} | change)


@slow
def test_shapes_do_not_depend_on_the_effort_and_old_keys_and_one_predictor_will_do():
    def shapes(effort):
        call = partial(bq.infer, model="paper", chains=3, draws=50, effort=effort)
        found = jax.eval_shape(call, jax.random.PRNGKey(0), X[0, :, 0], Y[0], linear=X[0, :, 1])
        return found.index.shape, found.linear.shape, found.converged.shape

    with warnings.catch_warnings(action="error"):
        assert shapes(0) == shapes(2) == ((3, 50, 1), (3, 50, 1), ())
