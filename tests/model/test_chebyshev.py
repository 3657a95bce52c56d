import numpy as np
import pytest

from bqsim_jax.model import chebyshev


@pytest.mark.parametrize("size", [1, 2, 3, 7, 24, 33])
def test_the_basis_and_the_series_are_chebyshev_polynomials(size):
    rng = np.random.default_rng(size)
    s, coefficients = rng.uniform(-1, 1, (3, 5)), rng.normal(size=size + 1)
    expected = np.cos(np.arange(size)[:, None, None] * np.arccos(s))
    np.testing.assert_allclose(chebyshev.basis(s, size), expected, atol=1e-12)
    np.testing.assert_allclose(
        chebyshev.clenshaw(coefficients, s), np.polynomial.Chebyshev(coefficients)(s), atol=1e-12
    )


@pytest.mark.parametrize("size", [24, 32, 48, 80])
def test_the_kernel_errs_by_no_more_than_the_stated_bound(size):
    s = np.linspace(-1, 1, 301)
    for width in np.r_[1e-4, 0.03, np.random.default_rng(size).uniform(0.1, size / chebyshev.TERMS_AT_WALL, 20)]:
        paths = chebyshev.basis(s, size).T @ chebyshev.prior_factor(np.log(width), chebyshev.table(size))
        error = np.abs(paths @ paths.T - np.exp(-((width * (s[:, None] - s)) ** 2))).max()
        assert error <= chebyshev.kernel_error(width, size) + 2e-5  # the table's interpolation


def test_a_width_past_the_table_counts_as_a_total_failure():
    assert chebyshev.kernel_error(100.0, 24) == 1
