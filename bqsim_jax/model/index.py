"""The index term: a Gaussian-process link of x'beta, where x is its columns.

Its methods take its parameters as one dict, `at`:

direction   (p,) the index up to its length: beta = norm * direction / sd(x'direction). The length is auxiliary
link        (m,) the link's Chebyshev coefficients
white, mean the standard normals behind the GP and behind b, if it has the mean b x'beta / norm
log_norm    the norm is the sd of x'beta, and sets the link's roughness
log_gamma   the GP's variance
xi_scale    norm * lam / sigma, which takes a direction of sd 1 to the prior's xi
local       (p,) the prior's local variances, if it has any
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from bqsim_jax.model import chebyshev, link
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.priors import InverseGamma, Prior
from bqsim_jax.model.terms import Term
from bqsim_jax.numerics.arrays import TINY, Array, Named, embed, fresh, namespace
from bqsim_jax.runtime.pytrees import static


def normalise(v: Array, gram: Array) -> Array:
    """Scale directions, along the last axis, so that their indices have sd 1."""
    xp = namespace(v, gram)
    return v / xp.sqrt(xp.maximum((v @ gram * v).sum(axis=-1, keepdims=True), TINY))


@dataclass(frozen=True, eq=False)
class Index(Term):
    """eta(x'beta), with eta ~ GP(its mean, gamma times the squared exponential kernel) and beta = xi sigma / lam."""

    prior: Prior = static()
    slope_sd: float = static()  # of b; 0 without a linear mean
    _: KW_ONLY
    gamma_prior: InverseGamma
    gram: Array  # (p, p) the covariance of x
    basis: Basis  # the dense samplers do without
    stiffness: Array  # sd(x'direction)^2 ~ Gamma(stiffness / 2, rate stiffness / 2); at least p
    live: Array = None  # (p,) 1 for a predictor, and 0 for padding

    @property
    def predictors(self) -> Array:
        """How many there are, without any padding."""
        return len(self.inputs) if self.live is None else self.live.sum()

    @property
    def mean_size(self) -> int:
        """The number of coefficients in the link's mean."""
        return int(self.slope_sd > 0)

    def factor(self, at: Named) -> Array:
        """The matrix that takes (direction, white, mean) to (direction, link). The entries of `at` may be stacks."""
        p, m, basis = len(self.inputs), self.basis.size, self.basis
        xp, shape = namespace(at["log_norm"], basis.half_width), (p + m, p + m + self.mean_size)
        fixed = embed(np.eye(p), shape, 0, 0)
        if self.slope_sd:  # T_1 is the index over the half-width
            fixed = fixed + basis.half_width * embed(np.array([[self.slope_sd]]), shape, p + 1, p + m)
        smooth = basis.prior_factor(self._log_width(at), xp.exp(at["log_gamma"] / 2))
        return fixed + embed(smooth, shape, p, p)

    def _log_width(self, at: Named) -> Array:
        return at["log_norm"] + namespace(self.basis.half_width).log(self.basis.half_width)

    def log_norm_grid(self) -> Array:
        """The values over which `log_norm` is integrated."""
        log_widths = chebyshev.log_widths(self.basis.size)
        cells = len(log_widths) - 4 - np.r_[0:64:4, 64:128:8][::-1]  # finer where the link bends
        return log_widths[cells] - np.log(self.basis.half_width)

    def log_gamma_prior(self, log_gamma: Array) -> Array:
        """As a density of the log, up to a constant."""
        return self.gamma_prior.log_density(namespace(log_gamma).exp(log_gamma)) + log_gamma

    def lam(self, at: Named, sigma: Array) -> Array:
        """The prior's rate."""
        return at["xi_scale"] * sigma * namespace(at["log_norm"]).exp(-at["log_norm"])

    def log_scale_prior(self, at: Named, sigma: Array) -> Array:
        """What lam's prior, and the change from (beta, lam) to (direction, log_norm, log xi_scale), contribute."""
        lam = self.lam(at, sigma)
        log = namespace(lam).log
        return self.prior.log_rate_density(lam) + log(lam) + self.predictors * log(at["xi_scale"])

    def log_prior(self, at: Named, sigma: Array) -> Array:
        """Of all its parameters, as a density of the logs of `xi_scale` and `local`, up to a constant."""
        v, prior = at["direction"] if self.live is None else at["direction"] * self.live, self.prior
        xp, variance = namespace(v), (v @ self.gram * v).sum(-1)
        local = at.get("local", xp.ones(len(self.inputs)))
        return (
            prior.log_density(v * (at["xi_scale"] / xp.sqrt(variance))[..., None], local, self.gram)
            + 0.5 * ((self.stiffness - self.predictors) * xp.log(variance) - self.stiffness * variance)
            - 0.5 * ((at["white"] ** 2).sum(-1) + (at["mean"] ** 2).sum(-1))
            + (prior.log_local_density(local) + xp.log(local).sum() if prior.has_local else 0)
            + self.log_scale_prior(at, sigma)
            + self.log_gamma_prior(at["log_gamma"])
            + xp.where(chebyshev.tabulated(self._log_width(at), self.basis.size), 0, -np.inf)
        )

    def features(self, table: Array) -> Array:
        """What `place` needs of these rows, as (columns, rows)."""
        return self.basis.features(self.read(table))

    def place(self, at: Named, features: Array) -> tuple[Array, Array]:
        """Each row's place on [-1, 1], held at the ends beyond the interval; and whether it lies inside."""
        s = normalise(at["direction"], self.gram).astype(features.dtype) @ features
        return namespace(s).clip(s, -1, 1), abs(s) < 1

    def across(self, at: Named, gradient: Array) -> Array:
        """Turn a gradient in the direction of sd 1, along the first axis, into one in `direction`."""
        v = at["direction"]
        xp, normal = namespace(v), self.gram @ v
        return (gradient.T - (v @ gradient / (v @ normal))[..., None] * normal).T / xp.sqrt(v @ normal)

    def value(self, at: Named, features: Array) -> Array:
        """The link at each row."""
        return chebyshev.evaluate(at["link"], self.place(at, features)[0])

    def linearise(self, at: Named, features: Array) -> tuple[Array, Array]:
        """The value, and its gradient in (direction, link) as (coefficients, rows)."""
        s, is_inside = self.place(at, features)
        basis = chebyshev.basis(s, self.basis.size)
        slope = fresh(chebyshev.derivative(self.basis.size)) @ at["link"] @ basis * is_inside
        return at["link"] @ basis, namespace(s).concatenate([self.across(at, features * slope), basis])

    def vjp(self, at: Named, features: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The value, and the function that takes weights to the gradient of `weights @ value`."""
        (s, is_inside), size = self.place(at, features), self.basis.size
        xp, derivative = namespace(s), chebyshev.derivative(size).astype(s.dtype) @ at["link"]
        value, slope = chebyshev.evaluate(xp.stack([at["link"], derivative])[:, None], s)

        def gradient(weights: Array) -> Array:
            of_direction = self.across(at, (features * weights) @ (slope * is_inside))
            return xp.concatenate([of_direction, chebyshev.weighted_sums(s, weights, size)])

        return value, gradient

    def for_device(self) -> Self:
        """With the prior's table as a field, so that it is not compiled into a program."""
        return replace(self, basis=replace(self.basis, on_device=self.basis.factors))

    def report(self, at: Named, sigma: Array) -> Named:
        """What a fit keeps of draws of its parameters."""
        norm, gamma = (namespace(sigma).exp(at[name]) for name in ("log_norm", "log_gamma"))
        beta = norm[..., None] * normalise(at["direction"], self.gram)
        values = {"beta": beta, "norm": norm, "gamma": gamma, "lam": self.lam(at, sigma)}
        interval = {"link_centre": beta @ self.basis.shift, "link_half_width": norm * self.basis.half_width}
        return values | {"link": at["link"]} | interval

    @property
    def clamped(self) -> bool:
        """Whether the link is held constant beyond its interval."""
        return self.basis is not None and bool(self.basis.clamped)

    def links(self, values: Named) -> link.Links:
        """Reported draws of its link."""
        return link.Links(values, (0.0, self.slope_sd), self.basis or Basis(0, 0, 0))

    def predict(self, values: Named, table: np.ndarray) -> np.ndarray:
        links = self.links(values)
        return links.at(links.values["beta"] @ self.read(table).T)

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        links = self.links(values)
        slope = links.slope(links.values["beta"] @ self.read(table).T)
        return (slope * beta[:, None] for beta in links.values["beta"].T)
