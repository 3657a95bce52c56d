"""The index term: a Gaussian-process link of x'beta, where x is its columns.

direction   (p,) the index up to its length: beta = norm * direction / sd(x'direction). The length is auxiliary
link        (m,) the link's Chebyshev coefficients
white, mean the standard normals behind the GP and behind its mean a + b x'beta / norm
log_norm    the norm is the sd of x'beta, and sets the link's roughness
log_gamma   the GP's variance
xi_scale    norm * lam / sigma, which takes a direction of sd 1 to the prior's xi
local       (p,) the prior's local variances, if it has any
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bqsim_jax.model import chebyshev, link
from bqsim_jax.model.basis import Basis
from bqsim_jax.model.priors import InverseGamma, Prior
from bqsim_jax.model.terms import Term
from bqsim_jax.numerics.arrays import TINY, Array, Named, Sizes, embed, fresh, namespace
from bqsim_jax.runtime.pytrees import static


def normalise(v: Array, gram: Array) -> Array:
    """Scale directions, along the last axis, so that their indices have sd 1."""
    xp = namespace(v, gram)
    return v / xp.sqrt(xp.maximum((v @ gram * v).sum(axis=-1, keepdims=True), TINY))


class Gaps(NamedTuple):
    """A normal prior on the size of each column's covariance with an index of sd 1. Each is (p,)."""

    mean: Array
    precision: Array  # 0 for a column that is left free

    def log_density(self, covariances: Array) -> Array:
        """Up to a constant."""
        return -0.5 * (abs(covariances) - self.mean) ** 2 @ self.precision


@dataclass(frozen=True, eq=False)
class Index(Term):
    """eta(x'beta), with eta ~ GP(its mean, gamma times the basis' kernel) and beta = xi sigma / lam."""

    prior: Prior = static()
    mean_sds: tuple[float, float] = static()  # of a and b. Both are 0 in the paper's model
    _: KW_ONLY
    gamma_prior: InverseGamma
    roughness: Array  # the norm above which the prior falls quickly; infinite in the paper's model
    gram: Array  # (p, p) the covariance of x
    basis: Basis  # the dense samplers do without
    stiffness: Array  # sd(x'direction)^2 ~ Gamma(stiffness / 2, rate stiffness / 2); at least p
    tag: str = static(default="")  # ends the names of its reported values, where there are several indices
    gaps: Gaps | None = None  # see `calibrate.clumps`
    live: Array = None  # (p,) 1 for a predictor, and 0 for padding

    @property
    def predictors(self) -> Array:
        """How many there are, without any padding."""
        return len(self.inputs) if self.live is None else self.live.sum()

    @property
    def may_warp(self) -> bool:
        """A linear mean is a line in the index itself, so a link that has one is never warped."""
        return not self.mean_sds[1]

    def sizes(self) -> dict[str, Sizes]:
        p, m = len(self.inputs), self.basis.size
        return {
            "coefficients": {"direction": p, "link": m},
            "latent": {"direction": p, "white": m, "mean": sum(sd > 0 for sd in self.mean_sds)},
            "hyper": {"log_norm": None, "log_gamma": None},
            "scales": {"xi_scale": None} | ({"local": p} if self.prior.has_local else {}),
        }

    def factor(self, at: Named) -> Array:
        p, m, basis = len(self.inputs), self.basis.size, self.basis
        xp, used = namespace(at["log_norm"], basis.half_width), np.flatnonzero(self.mean_sds)
        fixed = embed(np.eye(p), (p + m, p + m + len(used)), 0, 0)
        fixed[p + used, p + m + np.arange(len(used))] = np.take(self.mean_sds, used)
        if self.mean_sds[1]:  # T_1 is the index over the half-width
            fixed = fixed * xp.where(np.arange(fixed.shape[1]) == fixed.shape[1] - 1, basis.half_width, 1)
        smooth = basis.prior_factor(self._log_width(at), xp.exp(at["log_gamma"] / 2))
        return fixed + embed(smooth, fixed.shape, p, p)

    def _log_width(self, at: Named) -> Array:
        return at["log_norm"] + namespace(self.basis.half_width).log(self.basis.half_width)

    def hyper_grid(self) -> Array:
        log_widths = chebyshev.log_widths(self.basis.size)
        cells = len(log_widths) - 4 - np.r_[0:64:4, 64:128:8][::-1]  # finer where the link bends
        return log_widths[cells, None] - namespace(self.basis.half_width).log(self.basis.half_width)

    def log_roughness_prior(self, norm: Array) -> Array:
        """The factor that keeps the link from turning into noise."""
        return -((norm / self.roughness) ** 2)

    def log_hyper_prior(self, at: Named) -> Array:
        xp = namespace(at["log_norm"])
        of_gamma = self.gamma_prior.log_density(xp.exp(at["log_gamma"])) + at["log_gamma"]
        return of_gamma + self.log_roughness_prior(xp.exp(at["log_norm"]))

    def lam(self, at: Named, sigma: Array) -> Array:
        """The prior's rate."""
        return at["xi_scale"] * sigma * namespace(at["log_norm"]).exp(-at["log_norm"])

    def log_scale_prior(self, at: Named, sigma: Array) -> Array:
        """What lam's prior, and the change from (beta, lam) to (direction, log_norm, log xi_scale), contribute."""
        lam = self.lam(at, sigma)
        log = namespace(lam).log
        return self.prior.log_rate_density(lam) + log(lam) + self.predictors * log(at["xi_scale"])

    def log_prior(self, at: Named, sigma: Array) -> Array:
        v, prior = at["direction"] if self.live is None else at["direction"] * self.live, self.prior
        xp, variance = namespace(v), (v @ self.gram * v).sum(-1)
        local = at.get("local", xp.ones(len(self.inputs)))
        return (
            prior.log_density(v * (at["xi_scale"] / xp.sqrt(variance))[..., None], local, self.gram)
            + 0.5 * ((self.stiffness - self.predictors) * xp.log(variance) - self.stiffness * variance)
            - 0.5 * ((at["white"] ** 2).sum(-1) + (at["mean"] ** 2).sum(-1))
            + (prior.log_local_density(local) + xp.log(local).sum() if prior.has_local else 0)
            + (self.gaps.log_density(normalise(v, self.gram) @ self.gram) if self.gaps else 0)
            + self.log_scale_prior(at, sigma)
            + self.log_hyper_prior(at)
            + xp.where(chebyshev.tabulated(self._log_width(at), self.basis.size), 0, -np.inf)
        )

    def features(self, table: Array) -> Array:
        return self.basis.features(self.read(table))

    def place(self, at: Named, features: Array) -> tuple[Array, Array]:
        """Each row's place on [-1, 1], held at the ends beyond the interval; and how fast that moves with it."""
        along = normalise(at["direction"], self.gram).astype(features.dtype) @ features
        xp, s = namespace(along), self.basis.place(along)
        return xp.clip(s, -1, 1), xp.where(abs(s) < 1, self.basis.stretch(along), 0)

    def across(self, at: Named, gradient: Array) -> Array:
        """Turn a gradient in the direction of sd 1, along the first axis, into one in `direction`."""
        v = at["direction"]
        xp, normal = namespace(v), self.gram @ v
        return (gradient.T - (v @ gradient / (v @ normal))[..., None] * normal).T / xp.sqrt(v @ normal)

    def value(self, at: Named, features: Array) -> Array:
        return chebyshev.evaluate(at["link"], self.place(at, features)[0])

    def linearise(self, at: Named, features: Array) -> tuple[Array, Array]:
        s, stretch = self.place(at, features)
        basis = chebyshev.basis(s, self.basis.size)
        slope = fresh(chebyshev.derivative(self.basis.size)) @ at["link"] @ basis * stretch
        return at["link"] @ basis, namespace(s).concatenate([self.across(at, features * slope), basis])

    def vjp(self, at: Named, features: Array) -> tuple[Array, Callable[[Array], Array]]:
        (s, stretch), size = self.place(at, features), self.basis.size
        xp, derivative = namespace(s), chebyshev.derivative(size).astype(s.dtype) @ at["link"]
        value, slope = chebyshev.evaluate(xp.stack([at["link"], derivative])[:, None], s)

        def gradient(weights: Array) -> Array:
            of_direction = self.across(at, (features * weights) @ (slope * stretch))
            return xp.concatenate([of_direction, chebyshev.weighted_sums(s, weights, size)])

        return value, gradient

    def mirror(self) -> dict[str, Named]:
        """The signs that give the opposite direction with the link reversed, which is the same fit."""
        minus, alternate = -np.ones(len(self.inputs)), (-1.0) ** np.arange(self.basis.size)
        latent = {"direction": minus, "white": alternate, "mean": alternate[np.flatnonzero(self.mean_sds)]}
        return {"coefficients": {"direction": minus, "link": alternate}, "latent": latent}

    def for_device(self) -> Self:
        return replace(self, basis=self.basis and replace(self.basis, on_device=self.basis.factors))

    def report(self, at: Named, sigma: Array) -> Named:
        norm, gamma = (namespace(sigma).exp(at[name]) for name in ("log_norm", "log_gamma"))
        beta = norm[..., None] * normalise(at["direction"], self.gram)
        values = {"beta": beta, "norm": norm, "gamma": gamma, "lam": self.lam(at, sigma)}
        interval = {"link_centre": beta @ self.basis.shift, "link_half_width": norm * self.basis.half_width}
        return self.tagged(values | {"link": at["link"]} | interval)

    def further(self, number: int) -> Self:
        """Another index of the same columns, still without a basis. Its link has no mean."""
        return replace(self, tag=f".{number}", mean_sds=(0.0, 0.0), gaps=None, basis=None)  # type: ignore[arg-type]

    def tagged(self, values: Named) -> Named:
        """Its values under the names by which they are reported."""
        return {name + self.tag: part for name, part in values.items()}

    def own(self, values: Named) -> Named:
        """Reported values, with its own under their plain names."""
        return values | {name.removesuffix(self.tag): part for name, part in values.items() if name.endswith(self.tag)}

    def watched(self, values: Named) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The unit index, and the link at the middle of its interval."""
        index = values["beta"] / np.linalg.norm(values["beta"], axis=-1, keepdims=True)
        middle = values["link"] @ chebyshev.basis(np.zeros(()), values["link"].shape[-1])
        return [index, middle], [values[name] for name in ("norm", "gamma", "lam")]

    @property
    def clamped(self) -> bool:
        """Whether the link is held constant beyond its interval."""
        return self.basis is not None and bool(self.basis.clamped)

    def links(self, values: Named) -> link.Links:
        """Reported draws of its link."""
        return link.Links(self.own(values), self.mean_sds, self.basis or Basis(0, 0, 0))

    def along(self, values: Named, table: np.ndarray) -> np.ndarray:
        """x'beta as (draws, rows)."""
        return values["beta" + self.tag] @ self.read(table).T

    def predict(self, values: Named, table: np.ndarray) -> np.ndarray:
        return self.links(values).at(self.along(values, table))

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        slope = self.links(values).slope(self.along(values, table))
        return (slope * beta[:, None] for beta in values["beta" + self.tag].T)
