import jax
import pytest

import bqsim_jax as bq


@pytest.fixture(scope="session")
def small():
    """Arguments of a study that every test here shares, so that one compilation serves them all."""
    return {"n": 100, "tau": [0.5, 0.9], "replicates": 6, "warmup": 150, "draws": 150, "seed": 3, "progress": False}


@pytest.fixture(scope="session")
def both(small):
    """An uninterrupted local study by both methods."""
    with pytest.warns(bq.FitWarning, match="did not converge"):  # 300 draws cannot have an ESS of 400
        return bq.study("example1", method=["bqsim", "qsim"], **small)


@pytest.fixture
def cache_environment():
    """Variables that let another process use this one's compiled programs."""
    folder = jax.config.jax_compilation_cache_dir
    return {"JAX_COMPILATION_CACHE_DIR": folder} if folder else {}
