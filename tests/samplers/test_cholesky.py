"""The row-by-row linear algebra of a fused kernel, against NumPy's."""

import jax
import numpy as np
import pytest

from bqsim_jax.model import chebyshev
from bqsim_jax.runtime.fusion import one_kernel
from bqsim_jax.runtime.jobs import Program
from bqsim_jax.runtime.programs import for_one_chain
from bqsim_jax.samplers.split_hmc.cholesky import inverse_root, solve_left

SIZE = 24


@one_kernel
def there_and_back(matrix, precision, prior, latent, seen):
    inverse = inverse_root(matrix, precision, prior, (seen, SIZE))
    return inverse, solve_left(inverse, latent) @ inverse


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("information", [1e-3, 1e3, 1e10])
@pytest.mark.parametrize("seen", [0, 7, SIZE])
def test_the_inverse_root_whitens_the_precision_however_much_the_data_say(seed, information, seen):
    rng = np.random.default_rng(seed)
    basis = chebyshev.basis(rng.uniform(-1, 1, rng.integers(5, 200)), SIZE)
    # The last column repeats a term of the link, as a linear mean does, so the product is singular.
    matrix = np.c_[chebyshev.prior_factor(rng.uniform(-5, 1), chebyshev.table(SIZE)), np.eye(SIZE)[0]]
    precision, prior, latent = information * basis @ basis.T / basis.shape[1], np.ones(SIZE + 1), rng.normal(size=25)
    with jax.enable_x64(True):
        arguments = (matrix, precision, prior, latent, np.int64(seen))
        inverse, again = jax.device_get(for_one_chain(Program(there_and_back, ()), *arguments)(*arguments))
    assert np.array_equal(inverse, np.tril(inverse))
    matrix[:, seen:SIZE] = 0
    whitened = inverse @ (matrix.T @ precision @ matrix + np.diag(prior)) @ inverse.T
    np.testing.assert_allclose(whitened, np.eye(SIZE + 1), atol=1e-13 * (1 + information))
    np.testing.assert_allclose(again, latent, atol=1e-9)
