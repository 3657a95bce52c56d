"""Priors on the index coefficients.

Every prior has the form beta = (sigma / lam) * xi. A class gives the law of xi, perhaps through local variances, and
the law of the global rate lam. The shared form lets one move rescale beta and lam together under any prior.
"""

from dataclasses import dataclass, fields
from math import isfinite
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np

from bqsim_jax.errors import InputError
from bqsim_jax.numerics.arrays import Array, namespace
from bqsim_jax.numerics.linalg import inverse_cholesky


class InverseGamma(NamedTuple):
    """The law of sigma and of gamma."""

    shape: Array
    scale: Array

    def log_density(self, value: Array) -> Array:
        """Up to a constant."""
        return -(self.shape + 1) * namespace(value).log(value) - self.scale / value

    def updated(self, count: Array, total: Array) -> "InverseGamma":
        """The law after multiplying by value^-count exp(-total / value)."""
        return InverseGamma(self.shape + count, self.scale + total)


def require_positive(name: str, value: object) -> None:
    """Refuse a hyperparameter that is not a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value) or float(value) <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Prior:
    """Base class, with lam ~ Gamma(a_lam, rate b_lam). A new prior is a frozen dataclass with a `log_density`.

    In each method `xi` and `local` have shape (p,), and `gram` is the predictors' (p, p) correlation matrix.
    They are JAX arrays. The package's own priors also take NumPy arrays, with any leading axes.
    """

    a_lam: float = 0.5
    b_lam: float = 0.5
    has_local: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in fields(self):
            require_positive(field.name, getattr(self, field.name))

    def log_density(self, xi: Array, local: Array, gram: Array) -> Array:
        """Log density of xi given the local variances, up to a constant."""
        raise NotImplementedError

    def loadings(self, gram: Array) -> Array:
        """The matrix that makes xi from independent components. The default model shrinks each of those on its own."""
        return np.eye(len(gram))

    def log_rate_density(self, lam: Array) -> Array:
        """Log density of lam, up to a constant."""
        return (self.a_lam - 1) * namespace(lam).log(lam) - self.b_lam * lam

    def log_local_density(self, local: Array) -> Array:
        """Log density of the local variances, up to a constant."""
        return np.zeros(())

    def update_local(self, key: Array, xi: Array, local: Array) -> Array:
        """Move the local variances, leaving their conditional given xi invariant. Used if `has_local`."""
        return local


@dataclass(frozen=True, kw_only=True)
class Lasso(Prior):
    """The paper's prior: xi_j ~ Laplace(0, 1)."""

    def log_density(self, xi: Array, local: Array, gram: Array) -> Array:
        return -abs(xi).sum(-1)


@dataclass(frozen=True, kw_only=True)
class Ridge(Prior):
    """xi_j ~ Normal(0, 1)."""

    def log_density(self, xi: Array, local: Array, gram: Array) -> Array:
        return -0.5 * (xi**2).sum(-1)


@dataclass(frozen=True, kw_only=True)
class GPrior(Prior):
    """Zellner's prior: xi ~ Normal(0, inverse of (gram + ridge I)). The ridge keeps it proper when p >= n."""

    ridge: float = 1e-3

    def log_density(self, xi: Array, local: Array, gram: Array) -> Array:
        return -0.5 * ((xi @ gram + self.ridge * xi) * xi).sum(-1)

    def loadings(self, gram: Array) -> Array:
        return inverse_cholesky(gram + self.ridge * np.eye(len(gram))).T


@dataclass(frozen=True, kw_only=True)
class ElasticNet(Prior):
    """Density of xi_j proportional to exp(-l1 abs(xi_j) - l2 xi_j^2 / 2)."""

    l1: float = 0.5
    l2: float = 0.5

    def log_density(self, xi: Array, local: Array, gram: Array) -> Array:
        return -(self.l1 * abs(xi) + 0.5 * self.l2 * xi**2).sum(-1)


@dataclass(frozen=True, kw_only=True)
class _ScaleMixture(Prior):
    """xi_j ~ Normal(0, variance local_j)."""

    has_local: ClassVar[bool] = True

    def log_density(self, xi: Array, local: Array, gram: Array) -> Array:
        return -0.5 * (xi**2 / local + namespace(local).log(local)).sum(-1)


@dataclass(frozen=True, kw_only=True)
class NormalGamma(_ScaleMixture):
    """Griffin and Brown's prior: local_j ~ Gamma(shape, rate shape). A smaller shape is sparser; 1 is a lasso."""

    shape: float = 0.5

    def log_local_density(self, local: Array) -> Array:
        return ((self.shape - 1) * namespace(local).log(local) - self.shape * local).sum(-1)

    def update_local(self, key: Array, xi: Array, local: Array) -> Array:
        from bqsim_jax.model.gig import sample_gig

        return sample_gig(key, self.shape - 0.5, 2 * self.shape, xi**2)


@dataclass(frozen=True, kw_only=True)
class Horseshoe(_ScaleMixture):
    """sqrt(local_j) ~ half-Cauchy(1), and the global scale 1 / lam ~ half-Cauchy(scale). Ignores a_lam and b_lam."""

    scale: float = 1.0

    def log_rate_density(self, lam: Array) -> Array:
        return -namespace(lam).log1p((self.scale * lam) ** 2)

    def log_local_density(self, local: Array) -> Array:
        xp = namespace(local)
        return -(0.5 * xp.log(local) + xp.log1p(local)).sum(-1)

    def update_local(self, key: Array, xi: Array, local: Array) -> Array:
        import jax

        # Makalic and Schmidt's auxiliary variable makes both conditionals exponential in the reciprocal.
        first, second = jax.random.exponential(key, (2, *xi.shape), xi.dtype)
        return (first / (1 + 1 / local) + 0.5 * xi**2) / second


NAMED: dict[str, type[Prior]] = {
    "lasso": Lasso,
    "ridge": Ridge,
    "g": GPrior,
    "elastic_net": ElasticNet,
    "normal_gamma": NormalGamma,
    "horseshoe": Horseshoe,
}
