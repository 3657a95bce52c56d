"""Terms: the quantile is their sum.

A term names its parameters in four groups, and its methods take them as one dict, `at`.

    coefficients   what its values depend on
    latent         the same in the prior's coordinates: coefficients = factor(hyper) @ latent
    hyper          what `factor` depends on. The last is a log variance, which scales the latent block "white"
    scales         positive parameters of its prior that the likelihood never sees
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from bqsim_jax.numerics.arrays import Array, Named, Sizes
from bqsim_jax.runtime.pytrees import Node, static

DIFFERENCE = 1e-3  # the step of a central difference, on a standardised scale


@dataclass(frozen=True, eq=False)
class Term(Node):
    """A term that is linear in its coefficients, with a normal prior given `hyper`.

    A new one gives `sizes` and `factor`, perhaps `features`, and `log_hyper_prior` if it has a `hyper`.
    """

    inputs: range = static()  # the columns of the standardised table that it reads

    @classmethod
    def kinds(cls) -> dict[str, type["Term"]]:
        """Every class of term that has been imported, by its name."""
        return {cls.__name__: cls} | {name: kind for sub in cls.__subclasses__() for name, kind in sub.kinds().items()}

    def sizes(self) -> dict[str, Sizes]:
        """The names and sizes of the parameters in each group. Draws keep the names of `coefficients` and `hyper`."""
        raise NotImplementedError

    def factor(self, at: Named) -> Array:
        """The matrix that takes `latent` to `coefficients`, given `hyper`, whose entries may be stacks."""
        raise NotImplementedError

    def log_hyper_prior(self, at: Named) -> Array:
        """Log prior of `hyper`, up to a constant. The entries may be arrays that broadcast."""
        return 0.0

    def log_prior(self, at: Named, sigma: Array) -> Array:
        """Log prior of `latent`, `hyper` and the logs of `scales`, up to a constant."""
        return self.log_hyper_prior(at) - 0.5 * sum((at[name] ** 2).sum(-1) for name in self.sizes()["latent"])

    def hyper_grid(self) -> np.ndarray:
        """Values, one a row, over which to integrate all of `hyper` but the log variance."""
        return np.zeros((1, 0))

    def read(self, table: Array) -> Array:
        """Its own columns."""
        return table[:, self.inputs.start : self.inputs.stop]

    def features(self, table: Array) -> Array:
        """What `value` needs of these rows, as (features, rows)."""
        return self.read(table).T

    def value(self, at: Named, features: Array) -> Array:
        """Its part of the quantile at each row."""
        (name,) = self.sizes()["coefficients"]
        return at[name] @ features

    def linearise(self, at: Named, features: Array) -> tuple[Array, Array]:
        """The value, and its gradient in the coefficients as (coefficients, rows)."""
        return self.value(at, features), features

    def vjp(self, at: Named, features: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The value, and the function that takes weights to the gradient of `weights @ value` in the coefficients."""
        value, gradients = self.linearise(at, features)
        return value, lambda weights: gradients @ weights

    def for_device(self) -> Self:
        """The term with any large constant as a field, so that it is not compiled into a program."""
        return self

    def report(self, at: Named, sigma: np.ndarray) -> Named:
        """What a fit keeps of draws of the parameters."""
        sizes = self.sizes()
        return {name: at[name] for group in ("coefficients", "hyper") for name in sizes.get(group, ())}

    def watched(self, values: Named) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """What must converge among reported draws: estimates, and the hyperparameters behind them."""
        sizes = self.sizes()
        return [values[name] for name in sizes["coefficients"]], [values[name] for name in sizes.get("hyper", ())]

    def predict(self, values: Named, table: np.ndarray) -> np.ndarray:
        """Its part of the quantile as (draws, rows), from reported draws."""
        return self.value(values, self.features(table))

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        """The derivative of `predict` in each of its inputs."""
        for j in self.inputs:
            step = DIFFERENCE * (np.arange(table.shape[1]) == j)
            yield (self.predict(values, table + step) - self.predict(values, table - step)) / (2 * DIFFERENCE)


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """z'theta, with theta_k ~ Normal(0, sd^2)."""

    sd: float = static()

    def sizes(self) -> dict[str, Sizes]:
        return {"coefficients": {"theta": len(self.inputs)}, "latent": {"white": len(self.inputs)}}

    def factor(self, at: Named) -> Array:
        return self.sd * np.eye(len(self.inputs))

    def slopes(self, values: Named, table: np.ndarray) -> Iterator[np.ndarray]:
        return (np.broadcast_to(theta[:, None], (len(theta), len(table))) for theta in values["theta"].T)
