"""Standardised data at one tau, and the posterior that a model makes of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bqsim_jax.approximate.gaussian import Approximation
from bqsim_jax.approximate.multistart import approximate
from bqsim_jax.calibrate.estimator import Estimate, Shift, fit_centre, fit_quantile
from bqsim_jax.calibrate.observed import Observed, observe
from bqsim_jax.calibrate.offsets import composite_levels
from bqsim_jax.calibrate.structure import Structure
from bqsim_jax.calibrate.units import limits_of_masses
from bqsim_jax.data.extras import Extras
from bqsim_jax.data.ordering import canonical_order
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.ties import NO_LIMITS, Limits, untied
from bqsim_jax.impute.pooling import Departures
from bqsim_jax.model.constants import MOST_INDICES
from bqsim_jax.model.posterior import Posterior
from bqsim_jax.model.spec import Model, build
from bqsim_jax.samplers.settings import Settings


def structure_of(model: Model, extras: Extras) -> Structure:
    """The terms that a model and its data ask for."""
    fewest, most = (1, MOST_INDICES) if isinstance(model.indices, str) else (model.indices, model.indices)
    return Structure(range(fewest, most + 1), extras.curves, model.find_smooths)


def streams(seed: tuple[int, ...], tau: float, count: int) -> list[np.random.Generator]:
    """Independent random streams that depend on these alone."""
    entropy = [len(seed), *seed, int(np.float64(tau).view(np.uint64))]
    return [np.random.default_rng(child) for child in np.random.SeedSequence(entropy).spawn(count)]


@dataclass(frozen=True, eq=False)
class Family:
    """What the tasks of one data set have in common."""

    taus: tuple[float, ...] = ()
    centres: dict[Settings, tuple[np.ndarray, Observed, Estimate]] = field(default_factory=dict)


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
    # Where the rows have been completed by imputation:
    departures: Departures | None = None  # those of the other imputations
    imputation: dict[str, float] = field(default_factory=dict)  # how their chain ran
    observed: "Task | None" = None  # the rows as they were given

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

    @cached_property
    def order(self) -> np.ndarray:
        """The rows in an order that their values fix."""
        return canonical_order(self.table, self.y, self.row_weights)

    @cached_property
    def untied(self) -> np.ndarray:
        """y with its ties broken, but for those at a limit."""
        y, order = np.empty(len(self.y)), self.order
        limits = np.broadcast_to(np.reshape(np.broadcast_arrays(*self.limits), (2, -1)), (2, len(y)))
        y[order] = untied(self.y[order], tuple(limits[:, order]), self.row_weights > 0)
        return y

    @cached_property
    def limits(self) -> Limits:
        """The standardised floor and ceiling, where the response is censored or has a point mass."""
        if self.scaling is None:
            return NO_LIMITS
        floor, ceiling = limits_of_masses(self.y, self.row_weights > 0, self.scaling.response)
        if self.extras.limits is None:
            return floor, ceiling
        lower, upper = self.scaling.standardise_limits(self.extras.limits)
        return np.maximum(lower, floor), np.minimum(upper, ceiling)

    def streams(self, count: int) -> list[np.random.Generator]:
        """Its own `streams`."""
        return streams(self.seed, self.tau, count)

    def lead(self, model: Model) -> "Task":
        """The task whose posterior serves this one: itself, or under a shared index that of all its family."""
        if not model.shared_index or len(self.family.taus) < 2:
            return self
        levels = composite_levels(self.family.taus, len(self.y))
        return replace(self, tau=float(np.median(levels)), levels=levels)

    def posterior(self, model: Model) -> Posterior:
        """What the model alone makes of the data."""
        return build(model, self.table, self.x.shape[1], self.y, self.weights, float(self.tau), self.extras.smooth_only)

    def _centre(self, settings: Settings) -> tuple[np.ndarray, Observed, Estimate]:
        model = settings.model
        order, observed = observe(
            self.table,
            self.x.shape[1],
            self.y,
            self.row_weights,
            self.groups,
            self.limits,
            sigma_scale=model.b_sigma,
            largest_basis=settings.largest_basis,
            adaptive=not settings.dense,
            structure=structure_of(model, self.extras),
        )
        return order, observed, fit_centre(self.posterior(model).take(order), observed)

    def centre(self, settings: Settings) -> tuple[np.ndarray, Observed, Estimate]:
        """The rows' canonical order, and in that order the rows and their central fit. Its family shares them."""
        if settings not in self.family.centres:
            self.family.centres[settings] = self._centre(settings)
        return self.family.centres[settings]

    def approximated(self, settings: Settings) -> tuple[Approximation, Shift]:
        """The model's posterior with its Laplace approximations, and the shift of its curve."""
        if not settings.model.calibrated:
            return approximate(self.posterior(settings.model), settings.largest_basis), Shift()
        order, observed, centre = self.centre(settings)
        fit, shift = fit_quantile(centre, np.float64(self.tau), self.levels, observed)
        return fit._replace(posterior=fit.posterior.take(np.argsort(order))), shift
