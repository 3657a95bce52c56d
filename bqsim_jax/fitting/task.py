"""Standardised data at one tau, and the posterior that a model makes of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.calibrate.estimator import Centre, Shift, fit_centre, fit_quantile
from bqsim_jax.calibrate.offsets import composite_levels
from bqsim_jax.calibrate.problem import Problem
from bqsim_jax.calibrate.structure import Structure
from bqsim_jax.data.extras import Extras
from bqsim_jax.data.ordering import canonical_order
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.ties import Limits, at_limits, point_masses, untied
from bqsim_jax.model.constants import MOST_INDICES
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, build
from bqsim_jax.samplers.settings import Settings


def structure_of(model: Model, extras: Extras) -> Structure:
    """The terms that a model and its data ask for."""
    fewest, most = (1, MOST_INDICES) if isinstance(model.indices, str) else (model.indices, model.indices)
    return Structure(range(fewest, most + 1), extras.smooth, model.find_smooths)


@dataclass(frozen=True, eq=False)
class Family:
    """What the tasks of one data set have in common."""

    taus: tuple[float, ...] = ()
    centres: dict[Settings, Centre] = field(default_factory=dict)


@dataclass(frozen=True)
class Task:
    """One posterior. On a CPU its draws depend on these fields and the settings alone."""

    x: np.ndarray  # (n, p), columns of mean 0 and sd 1
    y: np.ndarray  # (n,), mean 0 and sd 1
    tau: float
    seed: tuple[int, ...]  # non-negative integers, such as (seed, replicate)
    z: np.ndarray | None = None  # (n, q) standardised linear terms
    weights: np.ndarray | None = None  # (n,) positive, of mean 1
    groups: np.ndarray | None = None  # (n,) cluster numbers from 0
    starts: np.ndarray | None = None  # (chains, p) starting directions, in place of the search's
    scaling: Scaling | None = None  # how y came to be standardised
    names: tuple[str, ...] = ()  # of the table's columns
    notes: tuple[tuple[str, str], ...] = ()  # on the raw data, each a code and a message
    extras: Extras = Extras()
    family: Family = field(default_factory=Family)
    levels: tuple[float, ...] = ()  # of a composite loss

    @property
    def table(self) -> np.ndarray:
        """x and z side by side."""
        return self.x if self.z is None else np.hstack([self.x, self.z])

    @property
    def column_names(self) -> tuple[str, ...]:
        """`names`, or else x1, x2 and so on."""
        return self.names or tuple(f"x{j + 1}" for j in range(self.table.shape[1]))

    @property
    def row_weights(self) -> np.ndarray:
        """`weights`, or else ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def effective_rows(self) -> float:
        """Kish's count of equally weighted rows."""
        return float(self.row_weights.sum() ** 2 / (self.row_weights @ self.row_weights))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows in an order that their values fix."""
        return canonical_order(self.table, self.y, self.row_weights)

    @cached_property
    def untied(self) -> np.ndarray:
        """y with its ties broken, but for those at a limit."""
        jittered = np.empty(len(self.y))
        jittered[self.order] = untied(self.y[self.order])
        return np.where(at_limits(self.y, self.limits).any(axis=0), self.y, jittered)

    @cached_property
    def limits(self) -> Limits:
        """The standardised floor and ceiling, where the response is censored or has a point mass."""
        asked = (None, None) if self.scaling is None else (self.scaling.floor, self.scaling.ceiling)
        floor, ceiling = (None if own is None else at for own, at in zip(asked, point_masses(self.y), strict=True))
        if self.scaling is None or self.extras.limits is None:
            return floor, ceiling
        lower, upper = self.scaling.standardise_limits(self.extras.limits)
        lower = lower if floor is None else np.maximum(lower, floor)
        return lower, upper if ceiling is None else np.minimum(upper, ceiling)

    def streams(self, count: int) -> list[np.random.Generator]:
        """Independent random streams that depend on the seed and tau alone."""
        entropy = [len(self.seed), *self.seed, int(np.float64(self.tau).view(np.uint64))]
        return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(count)]

    def lead(self, model: Model) -> "Task":
        """The task whose posterior serves this one: itself, or under a shared index that of all its family."""
        if not model.shared_index or len(self.family.taus) < 2:
            return self
        levels = composite_levels(self.family.taus, len(self.y))
        return replace(self, tau=float(np.median(levels)), levels=levels)

    def posterior(self, model: Model) -> Posterior:
        """What the model alone makes of the data."""
        return build(model, self.table, self.x.shape[1], self.y, self.weights, float(self.tau), self.extras.smooth_only)

    def _problem(self, settings: Settings) -> Problem:
        order = self.order
        return Problem(
            y=self.untied[order],
            weights=self.row_weights[order],
            groups=None if self.groups is None else self.groups[order],
            limits=tuple(limit[order] if np.ndim(limit) else limit for limit in self.limits),
            least_bandwidth=settings.model.b_sigma / len(order),
            largest_basis=settings.largest_basis,
            adaptive=not settings.dense,
            structure=structure_of(settings.model, self.extras),
        )

    def approximated(self, settings: Settings) -> tuple[Approximation, Shift]:
        """The model's posterior with its Laplace approximations, and the shift of its curve."""
        posterior = self.posterior(settings.model)
        if not settings.model.calibrated:
            return approximate(posterior, settings.largest_basis), Shift()
        problem = self._problem(settings)
        if settings not in self.family.centres:
            self.family.centres[settings] = fit_centre(posterior.take(self.order), problem)
        fit, level = fit_quantile(self.family.centres[settings], float(self.tau), self.levels, problem)
        return fit._replace(posterior=fit.posterior.take(np.argsort(self.order))), level
