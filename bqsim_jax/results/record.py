"""What a fit holds: the data, how it was sampled, and one set of draws for each tau."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, zip_longest
from numbers import Real
from typing import Any

import numpy as np

from bqsim_jax.data.design import Design
from bqsim_jax.data.extras import Curve
from bqsim_jax.data.survival import followed
from bqsim_jax.data.ties import at_limits
from bqsim_jax.data.variables import Variables
from bqsim_jax.errors import InputError
from bqsim_jax.fitting import flaws
from bqsim_jax.fitting.completion import Completion, GroupDraws, complete
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.padding import Dataset
from bqsim_jax.fitting.run import require_support
from bqsim_jax.fitting.standardise import scaling_for, tasks_of
from bqsim_jax.fitting.task import Task
from bqsim_jax.impute.covariates import Covariates
from bqsim_jax.model.spec import Model, rebuild
from bqsim_jax.samplers.settings import DENSE, Settings

SHOWN_TAUS = 20


@dataclass(frozen=True, eq=False)
class Record:
    """Everything that tables, plots and files are made from."""

    design: Design
    draws: tuple[Draws, ...]  # in the order the taus were given
    options: dict[str, Any]  # the settings and the seed, as plain values
    live_settings: Settings | None = None  # absent after loading, since a file cannot hold a user's own prior
    hidden: bool = False  # whether `overview` has left out taus
    group_draws: tuple[GroupDraws, ...] = ()  # for each term of random effects. All taus share them

    @property
    def taus(self) -> tuple[float, ...]:
        return tuple(float(draws.info["tau"]) for draws in self.draws)

    @property
    def terms(self) -> tuple[str, ...]:
        """The index's predictors, then the linear terms, then the columns that are only smooth terms."""
        return self.design.terms

    @property
    def converged(self) -> bool:
        return all(draws.info["converged"] for draws in self.draws)

    @property
    def shares_index(self) -> bool:
        """Whether all taus come from one posterior."""
        return self.draws[0].shares_index

    @property
    def is_censored(self) -> bool:
        return self.design.limits is not None or self.design.event is not None

    @property
    def is_observed(self) -> np.ndarray:
        """Which responses are not censored."""
        design = self.design
        if design.event is not None:
            return design.event
        return (
            np.ones(len(design.y), bool)
            if design.limits is None
            else ~at_limits(design.y, tuple(design.limits)).any(axis=0)
        )

    @cached_property
    def scored(self) -> Design:
        """The rows by which curves are scored. Survival times are weighed for their censoring, and end at a horizon."""
        design = self.design
        if design.event is None:
            return design
        time, weights, horizon = followed(design.y, design.event, self.tamed)
        limits = np.outer([-np.inf, horizon], np.ones(len(time)))
        return replace(design, y=time, weights=weights * self.weights, limits=limits, event=None)

    @cached_property
    def covariates(self) -> Covariates:
        """From which gaps in new rows are filled."""
        return Covariates.of({name: self.design.sources[name] for name in self.variables.names}, self.weights)

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.design.encoder)

    @cached_property
    def columns(self) -> np.ndarray:
        """The raw values of `terms` in the fitted rows."""
        return np.hstack([self.design.x, self.design.z]) if self.design.z.size else self.design.x

    @cached_property
    def tamed(self) -> np.ndarray:
        """`columns` as the fit saw them, with any stray cell pulled in."""
        return self.design.scaling.tamed(self.columns, slice(-1))

    @cached_property
    def indicators(self) -> dict[int, list[int]]:
        """For each 0/1 column among `terms`, the columns of the factor whose level it marks, itself included."""
        blocks = (self.design.encoder.index, self.design.encoder.linear)
        sources = [pairs[0] if len(pairs) == 1 else None for block in blocks for pairs in block.products]
        # A refit leaves out what is constant in its rows.
        sources = list(compress(sources, [name in self.terms for block in blocks for name in block.names]))
        factors: dict[object, list[int]] = {}
        for j, source in enumerate(sources):
            if np.isin(self.columns[:, j], (0, 1)).all():
                factors.setdefault((j < len(self.design.predictors), source[0]) if source else j, []).append(j)
        return {j: members for members in factors.values() for j in members}

    @property
    def timed(self) -> dict[str, str]:
        """The terms that are a column of dates or durations, and so count in days, each with its kind."""
        return {name: kind for name, kind in self.design.encoder.times.items() if name in self.terms}

    @property
    def weights(self) -> np.ndarray:
        return self.design.row_weights

    def standardise(self, columns: np.ndarray) -> np.ndarray:
        """Raw values of `terms` as the table that the posterior's terms read."""
        return self.design.scaling.standardise_columns(columns)

    def settings(self) -> Settings:
        """The settings for a refit."""
        if self.live_settings is not None:
            return self.live_settings
        saved = self.options["settings"]
        model = rebuild(saved["model"])
        # Up to format 3 the paper's samplers also took the default model.
        sampler = "auto" if model.calibrated and saved["sampler"] in DENSE else saved["sampler"]
        return Settings(**saved | {"model": model, "sampler": sampler})

    def at(self, tau: float | None) -> "Record":
        """The record of one tau alone, or of all for None."""
        if tau is None:
            return self
        gaps = np.abs(np.subtract(self.taus, tau)) if isinstance(tau, Real) else np.array([np.inf])
        if not np.isclose(gaps.min(), 0):
            raise InputError(f"The fit has no tau {tau!r}. Use one of {', '.join(map(str, self.taus))}.")
        return replace(self, draws=(self.draws[int(gaps.argmin())],))

    @cached_property
    def components(self) -> list["Record"]:
        """For each index, the record of the taus that have it, with it in the lead. With no index, just itself."""
        by_index = zip_longest(*(draws.components for draws in self.draws))
        return [replace(self, draws=tuple(filter(None, led))) for led in by_index] or [self]

    @property
    def curved(self) -> list[Curve]:
        """The curves that some tau has."""
        return sorted({curve for draws in self.draws for curve in draws.curves})

    def name_of(self, curve: Curve) -> str:
        """'age', 'age:sex[male]' or 'hour, period 24'."""
        return self.terms[curve.column] if curve.variant < 0 else list(self.design.variants)[curve.variant]

    def take_taus(self, places: np.ndarray) -> "Record":
        """The record of the taus at these places."""
        return replace(self, draws=tuple(self.draws[k] for k in places))

    def ascending(self) -> "Record":
        """The record with its taus in increasing order."""
        return self.take_taus(np.argsort(self.taus))

    def overview(self) -> "Record":
        """The record in increasing tau; of very many taus, as many as fit on a page."""
        step = -(-len(self.draws) // SHOWN_TAUS)
        return replace(self, draws=self.ascending().draws[step // 2 :: step], hidden=self.hidden or step > 1)

    def subsample(self, most: int) -> "Record":
        """The same draws with at most `most` of the rows, chosen at random but the same each time."""
        design = self.design
        if len(design.y) <= most:
            return self
        keep = np.sort(np.random.default_rng(0).choice(len(design.y), most, replace=False))
        return replace(self, design=design.take(keep))


def tasks(design: Design, taus: Sequence[float], seed: tuple[int, ...]) -> list[Task]:
    """What it takes to fit a design at each tau."""
    record, scaling = Record(design, (), {}), design.scaling
    notes = (
        *flaws.stray_cells(
            scaling.limits, [*record.columns.T, design.y], [*record.terms, design.response], design.rows
        ),
        *flaws.of_levels(record.columns, record.indicators, record.terms),
    )
    data = design.x, design.y, design.z, design.weights, design.groups
    factors = {
        tuple(columns) for columns in record.indicators.values() if len(columns) > 1 and columns[0] < design.x.shape[1]
    }
    extras = design.extras._replace(factors=tuple(sorted(factors)))
    return tasks_of(scaling, *data, taus, seed, extras, names=record.terms, notes=notes)


def completed(design: Design, taus: Sequence[float], seed: tuple[int, ...], settings: Settings) -> Completion:
    """`tasks`, after imputing whatever the rows hide."""
    require_support(settings, design.extras)
    return complete(design, tasks(design, taus, seed), settings)


def raw_dataset(design: Design, tau: float) -> Dataset:
    """What it takes for a pure fit, which standardises for itself."""
    return Dataset(design.x, design.y, design.z, Record(design, (), {}).weights, tau, design.groups)


def scaled(design: Design, model: Model) -> Design:
    """The design with the scaling that a model gives it. Unless told otherwise, it takes the log of survival times."""
    is_time = design.event is not None and design.encoder.has_plain_outcome and design.offset is None
    if is_time and model.transform == "auto":
        model = replace(model, transform="log" if design.y.min() > 0 else "sqrt")
    return replace(design, scaling=scaling_for(model, design.x, design.y, design.z, design.weights, design.extras))


def bounds(values: np.ndarray, level: float) -> np.ndarray:
    """The ends of the equal-tailed interval over the first axis."""
    ordered = np.moveaxis(values, 0, -1).copy()
    ordered.sort()  # in vector instructions, and so quicker than np.quantile's selection
    share, below = np.modf(np.array([1 - level, 1 + level]) / 2 * (len(values) - 1))
    low, high = (ordered.take(below.astype(int) + k, axis=-1, mode="clip") for k in (0, 1))
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, low + share * (high - low)), -1, 0)


def describe_draws(values: np.ndarray, level: float, skewed: object = False) -> dict[str, np.ndarray]:
    """The columns that every table shares: the mean over the first axis, or the median if `skewed`, and bounds."""
    lower, upper = bounds(values, level)
    estimate = np.median(values, axis=0) if skewed else np.mean(values, axis=0)
    return {"estimate": estimate, "lower": lower, "upper": upper}
