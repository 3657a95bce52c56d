"""The posterior of the paper's model, which every sampler is given.

Its parameters lie in four vectors, whose blocks `model.index` explains.

    coefficients   what the quantile depends on: direction, link and the linear terms' theta
    latent         the same in the prior's coordinates: coefficients = factor(hyper) @ latent
    hyper          what `factor` depends on: log_norm and log_gamma
    scales         positive parameters of the index's prior that the likelihood never sees: xi_scale and any local
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import starmap
from operator import add, itemgetter
from typing import Any, Self

import numpy as np

from bqsim_jax.data.ordering import subsample
from bqsim_jax.model.index import Index, normalise
from bqsim_jax.model.losses import CheckLoss
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.model.terms import Linear
from bqsim_jax.numerics.arrays import Array, Blocks, Named, Rows, Scalar, embed, namespace
from bqsim_jax.runtime.jobs import Result
from bqsim_jax.runtime.pools import on_threads
from bqsim_jax.runtime.pytrees import Node, static

CHUNK = 8192  # rows at a time on the host, so that memory does not grow with rows times coefficients


@dataclass(frozen=True, eq=False)
class Posterior(Node):
    """exp(-sum(weight * loss(quantile)) / sigma) / sigma^n times the priors. The quantile is the sum of two terms."""

    index: Index
    linear: Linear
    table: Array  # (n, columns), standardised
    loss: CheckLoss
    sigma_prior: InverseGamma = static()
    row_count: Scalar = None  # where there may be padding, the number of other rows

    @property
    def rows(self) -> Scalar:
        """The number of rows that count."""
        return len(self.table) if self.row_count is None else self.row_count

    @property
    def counted(self) -> Rows:
        """Which rows count. The others are padding, of weight 0."""
        return self.loss.weight > 0

    @cached_property
    def blocks(self) -> dict[str, Blocks]:
        """Where each parameter lies in its group's vector."""
        p, m, q = len(self.index.inputs), self.index.basis.size, len(self.linear.inputs)
        return {
            "coefficients": Blocks({"direction": p, "link": m, "theta": q}),
            "latent": Blocks({"direction": p, "white": m, "mean": self.index.mean_size, "white_theta": q}),
            "hyper": Blocks({"log_norm": None, "log_gamma": None}),
            "scales": Blocks({"xi_scale": None} | ({"local": p} if self.index.prior.has_local else {})),
        }

    def named(self, **vectors: Array) -> Named:
        """The parameters by name, from the vectors of some groups."""
        return {
            name: part for group, vector in vectors.items() for name, part in self.blocks[group].split(vector).items()
        }

    def is_direction(self, group: str) -> np.ndarray:
        """Which entries of "coefficients" or of "latent" are the direction. They come first."""
        return np.arange(self.blocks[group].size) < len(self.index.inputs)

    def with_index(self, **changes: Any) -> Self:
        """The posterior with other fields in its index."""
        return replace(self, index=replace(self.index, **changes))

    def direction(self, vector: Array) -> Array:
        """The direction of sd 1, from `coefficients` or from `latent`."""
        return normalise(vector[..., : len(self.index.inputs)], self.index.gram)

    def mirror(self, group: str) -> np.ndarray:
        """The signs that give the opposite direction with the link reversed, which is the same fit."""
        alternate = (-1.0) ** np.arange(self.index.basis.size)
        reversing = {"direction": -1.0, "link": alternate, "white": alternate, "mean": -1.0}
        signs = np.ones(self.blocks[group].size)
        for name, part in self.blocks[group].split(signs).items():
            part *= reversing.get(name, 1.0)
        return signs

    @property
    def x(self) -> Array:
        """The index's columns."""
        return self.index.read(self.table)

    @property
    def z(self) -> Array:
        """The linear terms' columns."""
        return self.linear.read(self.table)

    def _made_features(self) -> tuple[Array, Array]:
        return self.index.features(self.table), self.linear.features(self.table)

    _kept_features = cached_property(_made_features)

    @property
    def features(self) -> tuple[Array, Array]:
        """Each term's view of the rows. Only NumPy's are kept, as a traced array must not outlive its loop."""
        return self._kept_features if namespace(self.table) is np else self._made_features()

    def take(self, rows: slice | np.ndarray) -> Self:
        """The posterior given some of the rows."""
        loss = self.loss.map_rows(itemgetter(rows))
        row_count = None if self.row_count is None else (loss.weight > 0).sum().astype(self.table.dtype)
        return replace(self, table=self.table[rows], loss=loss, row_count=row_count)

    def some(self, most: int) -> Self:
        """The posterior given about this many rows, if it has more."""
        return self if len(self.table) <= most else self.take(subsample(len(self.table), most))

    def chunks(self, size: int = CHUNK) -> Iterator[tuple[slice, Self]]:
        """The rows, a few thousand at a time."""
        for first in range(0, len(self.table), size):
            rows = slice(first, first + size)
            yield rows, self if len(self.table) <= size else self.take(rows)

    def over_chunks(self, work: Callable[[slice, Self], Result], size: int = CHUNK) -> Iterator[Result]:
        """Work on `chunks` of this size, in order: on all cores, if the rows are many."""
        if len(self.table) <= CHUNK:
            return starmap(work, self.chunks(size))
        return on_threads(lambda chunk: work(*chunk), self.chunks(size))

    def sum_chunks(self, work: Callable[[slice, Self], tuple[Array, ...]]) -> tuple[Array, ...]:
        """The sums of the parts of what `over_chunks` gives."""
        return reduce(lambda total, parts: tuple(map(add, total, parts)), self.over_chunks(work))

    def quantile(self, coefficients: Array, features: tuple[Array, ...] | None = None) -> Array:
        """The fitted value of each row."""
        at, (of_index, of_linear) = self.named(coefficients=coefficients), features or self.features
        link = self.index.value(at, of_index)
        return link + at["theta"] @ of_linear if self.linear.inputs else link

    def reported_quantile(self, values: Named, table: np.ndarray) -> np.ndarray:
        """The same for reported draws, as (draws, rows). As in a sampler, the link is constant beyond its interval."""
        link = replace(self.index, basis=replace(self.index.basis, clamped=True)).predict(values, table)
        return link + self.linear.predict(values, table) if self.linear.inputs else link

    def linearise(self, coefficients: Array) -> tuple[Array, Array]:
        """The fitted values, and their gradients in the coefficients, one a column."""
        at, (of_index, of_linear) = self.named(coefficients=coefficients), self.features
        link, gradients = self.index.linearise(at, of_index)
        return link + at["theta"] @ of_linear, namespace(gradients).concatenate([gradients, of_linear])

    def score(self, coefficients: Array, variance: Array) -> Array:
        """The gradient of `log_likelihood` in the coefficients, with the kinks blurred by noise of this variance."""
        at, (of_index, of_linear) = self.named(coefficients=coefficients), self.features
        link, gradient = self.index.vjp(at, of_index)
        fitted = link + at["theta"] @ of_linear if self.linear.inputs else link
        of_rows = self.loss.weight * self.loss.expected_derivatives(fitted, variance)[0]
        descent = namespace(of_rows).concatenate([gradient(of_rows), of_linear @ of_rows])
        # The check loss is its score times the residual, and the fitted values are linear in what sets their size.
        return descent / self.typical_sigma(abs(of_rows @ self.loss.y - coefficients @ descent))

    def factor(self, hyper: Array) -> Array:
        """The matrix that takes `latent` to `coefficients`. `hyper` may have leading axes."""
        of_index = self.index.factor(self.named(hyper=hyper))
        if not self.linear.inputs:
            return of_index
        shape = self.blocks["coefficients"].size, self.blocks["latent"].size
        of_linear = self.linear.sd * np.eye(len(self.linear.inputs))
        return embed(of_index, shape, 0, 0) + embed(of_linear, shape, *of_index.shape[-2:])

    def log_prior(self, latent: Array, hyper: Array, scales: Array, sigma: Array) -> Array:
        """Log prior of the parameters given sigma, as a density of the logs of `scales`."""
        at = self.named(latent=latent, hyper=hyper, scales=scales)
        return self.index.log_prior(at, sigma) - 0.5 * (at["white_theta"] ** 2).sum(-1)

    def sigma_given(self, loss: Array) -> InverseGamma:
        """The prior on sigma times the likelihood, given the weighted sum of the losses."""
        return self.sigma_prior.updated(self.rows, loss)

    def typical_sigma(self, loss: Array) -> Array:
        """The reciprocal of the mean of 1 / sigma, given the summed loss."""
        law = self.sigma_given(loss)
        return law.scale / law.shape

    def log_likelihood(self, loss: Array) -> Array:
        """Given the summed loss, with sigma integrated out."""
        law = self.sigma_given(loss)
        return -law.shape * namespace(loss).log(law.scale)

    def log_density(self, latent: Array, hyper: Array, scales: Array, sigma: Array) -> Array:
        """The log posterior, up to a constant, as a density of the logs of `scales` and of sigma."""
        loss = self.loss.value(self.quantile(self.factor(hyper) @ latent)) @ self.loss.weight
        of_data = self.sigma_given(loss).log_density(sigma) + namespace(sigma).log(sigma)
        return of_data + self.log_prior(latent, hyper, scales, sigma)

    def report(self, coefficients: Array, hyper: Array, scales: Array, sigma: Array) -> Named:
        """What a fit keeps of draws, which lie along the leading axes."""
        at = self.named(coefficients=coefficients, hyper=hyper, scales=scales)
        values = {"sigma": sigma} | self.index.report(at, sigma) | {"theta": at["theta"]}
        return {name: namespace(sigma).array(value) for name, value in values.items()}
