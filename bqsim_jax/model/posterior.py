"""The posterior that every algorithm is given: terms, a loss, and the priors that they hold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import starmap
from operator import add, itemgetter
from typing import Any, Self, cast

import numpy as np

from bqsim_jax.data.ordering import subsample
from bqsim_jax.model.constants import FIXED_SIGMA
from bqsim_jax.model.index import Index, normalise
from bqsim_jax.model.losses import Loss
from bqsim_jax.model.priors import InverseGamma
from bqsim_jax.model.smooths import Smooths
from bqsim_jax.model.terms import Term
from bqsim_jax.numerics.arrays import Array, Blocks, Named, Rows, Scalar, embed, namespace
from bqsim_jax.runtime.jobs import Result
from bqsim_jax.runtime.pools import on_threads
from bqsim_jax.runtime.pytrees import Node, static

CHUNK = 8192  # rows at a time on the host, so that memory does not grow with rows times coefficients


@dataclass(frozen=True, eq=False)
class Posterior(Node):
    """exp(-sum(weight * loss(quantile)) / sigma) times the priors, where the quantile is the sum of the terms.

    Each group of parameters (see `terms`) is one vector, whose blocks are keyed by (the term's number, a name).
    """

    terms: tuple[Term, ...]  # the first is an Index, and any Smooths come last
    table: Array  # (n, columns), standardised
    loss: Loss
    sigma_prior: InverseGamma | None = static()  # None holds sigma at FIXED_SIGMA
    row_count: Scalar = None  # where there may be padding, the number of other rows

    @property
    def rows(self) -> Scalar:
        """The number of rows that count."""
        return len(self.table) if self.row_count is None else self.row_count

    @property
    def counted(self) -> Rows:
        """Which rows count. The others are padding, of weight 0."""
        return self.loss.weight > 0

    @property
    def is_traced(self) -> bool:
        """Whether its arrays are JAX's, so that no shape may depend on their values."""
        return namespace(self.table) is not np

    @cached_property
    def blocks(self) -> dict[str, Blocks]:
        """Where each parameter lies in its group's vector."""
        sizes = list(enumerate(term.sizes() for term in self.terms))
        return {
            group: Blocks({(k, name): size for k, own in sizes for name, size in own.get(group, {}).items()})
            for group in ("coefficients", "latent", "hyper", "scales")
        }

    def named(self, **vectors: Array) -> list[Named]:
        """For each term, its parameters by name, from the vectors of some groups."""
        found: list[Named] = [{} for _ in self.terms]
        for group, vector in vectors.items():
            for (k, name), part in self.blocks[group].split(vector).items():
                found[k][name] = part
        return found

    def joined(self, group: str, named: list[Named]) -> Array:
        """The inverse of `named`, for one group."""
        return self.blocks[group].join({(k, name): at[name] for k, at in enumerate(named) for name in at})

    def span(self, group: str, k: int) -> slice:
        """Where all of term k's parameters lie in a group's vector."""
        before = [Blocks(term.sizes().get(group, {})).size for term in self.terms[: k + 1]]
        return slice(sum(before[:-1]), sum(before))

    @property
    def index(self) -> Index:
        """The leading index, by which modes are told apart."""
        return cast(Index, self.terms[0])

    @property
    def indices(self) -> list[tuple[int, Index]]:
        """Every index term, with its number."""
        return [(k, term) for k, term in enumerate(self.terms) if isinstance(term, Index)]

    @property
    def smooths(self) -> Smooths | None:
        """The smooth terms, if there are any."""
        return self.terms[-1] if isinstance(self.terms[-1], Smooths) else None

    def with_index(self, **changes: Any) -> Self:
        """The posterior with other fields in its leading index."""
        return replace(self, terms=(replace(self.index, **changes), *self.terms[1:]))

    def map_indices(self, change: Callable[[Index], Index]) -> Self:
        """The posterior with every index term changed."""
        return replace(self, terms=tuple(change(term) if isinstance(term, Index) else term for term in self.terms))

    def direction(self, vector: Array, group: str = "coefficients", k: int = 0) -> Array:
        """The direction of index term k, of sd 1."""
        return normalise(vector[..., self.blocks[group][k, "direction"]], self.index.gram)

    def mirror(self, group: str, k: int = 0) -> np.ndarray:
        """The signs that reverse index term k and its link."""
        signs = np.ones(self.blocks[group].size)
        for name, own in cast(Index, self.terms[k]).mirror()[group].items():
            signs[self.blocks[group][k, name]] = own
        return signs

    @property
    def x(self) -> Array:
        """The leading index's columns."""
        return self.index.read(self.table)

    @property
    def z(self) -> Array:
        """The other columns."""
        return self.table[:, self.index.inputs.stop :]

    def _made_features(self) -> tuple[Array, ...]:
        return tuple(term.features(self.table) for term in self.terms)

    _kept_features = cached_property(_made_features)

    @property
    def features(self) -> tuple[Array, ...]:
        """Each term's view of the rows. Only NumPy's are kept, as a traced array must not outlive its loop."""
        return self._made_features() if self.is_traced else self._kept_features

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
        if self.is_traced:
            return iter([work(slice(None), self)])
        if len(self.table) <= CHUNK:
            return starmap(work, self.chunks(size))
        return on_threads(lambda chunk: work(*chunk), self.chunks(size))

    def sum_chunks(self, work: Callable[[slice, Self], tuple[Array, ...]]) -> tuple[Array, ...]:
        """The sums of the parts of what `over_chunks` gives."""
        return reduce(lambda total, parts: tuple(map(add, total, parts)), self.over_chunks(work))

    def quantile(self, coefficients: Array, features: tuple[Array, ...] | None = None) -> Array:
        """The fitted value of each row."""
        parts = zip(self.terms, self.named(coefficients=coefficients), features or self.features, strict=True)
        return reduce(add, [term.value(at, own) for term, at, own in parts if len(own)])

    def reported_quantile(self, values: Named, table: np.ndarray) -> np.ndarray:
        """The same for reported draws, as (draws, rows). As in a sampler, a link is constant beyond its interval."""
        terms = self.map_indices(lambda term: replace(term, basis=replace(term.basis, clamped=True))).terms
        return reduce(add, [term.predict(values, table) for term in terms if term.inputs])

    def linearise(self, coefficients: Array) -> tuple[Array, Array]:
        """The fitted values, and their gradients in the coefficients, one a column."""
        parts = zip(self.terms, self.named(coefficients=coefficients), self.features, strict=True)
        values, gradients = zip(*(term.linearise(at, own) for term, at, own in parts), strict=True)
        return reduce(add, values), namespace(*gradients).concatenate(gradients)

    def score(self, coefficients: Array, variance: Array) -> Array:
        """The gradient of `log_likelihood` in the coefficients, with the kinks blurred by noise of this variance."""
        parts = zip(self.terms, self.named(coefficients=coefficients), self.features, strict=True)
        values, gradients = zip(*(term.vjp(at, own) for term, at, own in parts if len(own)), strict=True)
        of_rows = self.loss.weight * self.loss.expected_derivatives(reduce(add, values), variance)[0]
        descent = namespace(of_rows).concatenate([gradient(of_rows) for gradient in gradients])
        # The check loss is its score times the residual, and the fitted values are linear in what sets their size.
        return descent / self.typical_sigma(abs(of_rows @ self.loss.y - coefficients @ descent))

    def factor(self, hyper: Array) -> Array:
        """The matrix that takes `latent` to `coefficients`. `hyper` may have leading axes."""
        shape, row, column, parts = (self.blocks["coefficients"].size, self.blocks["latent"].size), 0, 0, []
        for term, at in zip(self.terms, self.named(hyper=hyper), strict=True):
            own = term.factor(at)
            parts += [own if own.shape[-2:] == shape else embed(own, shape, row, column)] if own.size else []
            row, column = row + own.shape[-2], column + own.shape[-1]
        return reduce(add, parts)

    def log_prior(self, latent: Array, hyper: Array, scales: Array, sigma: Array) -> Array:
        """Log prior of the terms' parameters given sigma, as a density of the logs of `scales`."""
        named = self.named(latent=latent, hyper=hyper, scales=scales)
        return reduce(add, [term.log_prior(at, sigma) for term, at in zip(self.terms, named, strict=True)])

    def sigma_given(self, loss: Array) -> InverseGamma | None:
        """The prior on sigma times the likelihood, given the weighted sum of the losses. None if sigma is fixed."""
        return self.sigma_prior and self.sigma_prior.updated(self.rows, loss)

    def typical_sigma(self, loss: Array) -> Array:
        """The reciprocal of the mean of 1 / sigma, given the summed loss."""
        law = self.sigma_given(loss)
        return law.scale / law.shape if law else FIXED_SIGMA

    def log_likelihood(self, loss: Array) -> Array:
        """Given the summed loss, with sigma integrated out."""
        law = self.sigma_given(loss)
        return -law.shape * namespace(loss).log(law.scale) if law else -loss / FIXED_SIGMA

    def log_density(self, latent: Array, hyper: Array, scales: Array, sigma: Array) -> Array:
        """The log posterior, up to a constant, as a density of the logs of `scales` and of sigma."""
        loss = self.loss.value(self.quantile(self.factor(hyper) @ latent)) @ self.loss.weight
        law = self.sigma_given(loss)
        of_data = law.log_density(sigma) + namespace(sigma).log(sigma) if law else -loss / sigma
        return of_data + self.log_prior(latent, hyper, scales, sigma)

    def report(self, coefficients: Array, hyper: Array, scales: Array, sigma: Array) -> Named:
        """What a fit keeps of draws, which lie along the leading axes."""
        values = {"sigma": sigma}
        for term, at in zip(self.terms, self.named(coefficients=coefficients, hyper=hyper, scales=scales), strict=True):
            values |= term.report(at, sigma)
        return {name: namespace(sigma).array(value) for name, value in values.items()}
