"""What a study is to do, checked before any of it is done, and the data of each replicate."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bqsim_jax.data.checks import MIN_ROWS, check_arrays, check_taus, require_count
from bqsim_jax.data.extras import SIDES, Extras, check_limits, sides
from bqsim_jax.data.formula import mentioned
from bqsim_jax.data.recipe import chosen_columns, split_smooth
from bqsim_jax.errors import InputError
from bqsim_jax.fitting.run import require_support
from bqsim_jax.model.priors import require_positive
from bqsim_jax.model.spec import Model, describe
from bqsim_jax.results.index import unit
from bqsim_jax.samplers.settings import Settings, model_for
from bqsim_jax.studies.designs import DESIGNS, Generator, Sample
from bqsim_jax.version import __version__

METHODS = ("BQSIM", "QSIM")
# A study fits thousands of posteriors and counts the hard ones, so each gets less patience than a single fit does.
BUDGET, LARGEST_BASIS = 16, 48
# Each replicate has one random stream for its data and another for the new points that test its fit.
FITTED, FRESH = 0, 1
# A design whose first replicates are all unusable is taken to be broken.
TRIALS = 10


class Cell(NamedTuple):
    n: int
    tau: float
    method: str


def study_settings(
    model: Model | str | None, sampler: str, chains: int, warmup: int | None, draws: int | None
) -> Settings:
    """How each of many data sets is sampled."""
    return Settings(
        model_for(model, sampler),
        sampler,
        chains,
        warmup,
        draws,
        budget=BUDGET,
        largest_basis=LARGEST_BASIS,
        brief=True,
    )


def _curved_by(term: str, names: list[str]) -> list[str]:
    """The columns in a term such as "s(x3, by=x4)"."""
    return chosen_columns(mentioned(term)[0], names, "smooth")


def _with_extras(sample: Sample, smooth: Any, censored: Any) -> Sample:
    """The sample with its smooth terms as positions, and its limits as one array."""
    (n, p), limits = sample.x.shape, None
    names = [f"x{j + 1}" for j in range(p)]
    plain, written = split_smooth(smooth, names)
    smooth = sorted(
        {*map(names.index, plain), *(names.index(name) for term in written for name in _curved_by(term, names))}
    )
    if len(smooth) == p or sample.index[..., smooth].any():
        raise InputError("A smooth term leaves the index, so its part of the true index must be 0.")
    if given := sides(censored):
        try:
            limits = np.array([np.broadcast_to(given.get(side, end), n) for side, end in SIDES.items()], float)
        except (TypeError, ValueError):
            raise InputError(f"In a study each limit of censored is a number, None, or {n} numbers.") from None
        check_limits(sample.y, limits)
    return sample._replace(smooth=smooth, censored=limits)


def _checked(result: Any, to_fit: bool, allows_gaps: bool) -> Sample:
    if not isinstance(result, tuple | list) or not 3 <= len(result) <= len(Sample._fields):
        raise InputError("A design must return (x, y, index), optionally followed by the rest of a Sample.")
    sample = Sample(*result)
    x, y, index = np.asarray(sample.x), np.asarray(sample.y), np.asarray(sample.index, dtype=float)
    given = x
    if allows_gaps and x.ndim == 2 and x.dtype.kind == "f":
        x = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
    is_finite_table = x.ndim == 2 and y.shape == x.shape[:1] and x.dtype.kind == y.dtype.kind == "f"
    if to_fit or not (is_finite_table and len(y) and np.isfinite(x).all() and np.isfinite(y).all()):
        check_arrays(x, y)  # points that only test a fit need not be fit to be fitted
    if index.shape[-1:] != x.shape[1:] or index.ndim > 2 or not np.isfinite(index).all() or not index.any(-1).all():
        raise InputError(f"The true index must be {x.shape[1]} finite numbers, not all 0, but it is {index}.")
    if sample.quantile is not None and not callable(sample.quantile):
        raise InputError("The fourth item of a design must be a function from x to the true quantile, or None.")
    if sample.sigma is not None:
        require_positive("The true sigma", sample.sigma)
    groups = sample.groups
    if groups is not None:
        labels, groups = np.unique(groups, return_inverse=True)
        if groups.shape != y.shape or len(labels) < 2:
            raise InputError(f"groups must have one label for each of the {len(y)} rows, and at least two clusters.")
    return sample._replace(x=given.astype(float), y=y.astype(float), index=unit(index), groups=groups)


@dataclass(frozen=True)
class Plan:
    """Everything that a study's numbers depend on."""

    name: str
    generator: Generator
    sizes: tuple[int, ...]
    taus: tuple[float, ...]
    methods: tuple[str, ...]
    replicates: int
    seed: int
    settings: Settings
    extras: dict[str, Any] = field(
        default_factory=dict
    )  # options of `fit`; `smooth` and `censored` replace the design's

    @property
    def cells(self) -> list[Cell]:
        """Cells of one size come together, so that they share a compilation."""
        return [Cell(*labels) for labels in product(self.sizes, self.taus, self.methods)]

    def simulate(self, cell: Cell, replicate: int, stream: int = FITTED) -> Sample:
        """A replicate's checked data. The random stream depends on the seed and the replicate's number alone."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(replicate, stream)))
        sample = _checked(self.generator(rng, cell.n, cell.tau), stream == FITTED, "missing" in self.extras)
        sample = sample._replace(**{name: value for name, value in self.extras.items() if name in Sample._fields})
        return _with_extras(sample, sample.smooth, sample.censored)

    def specimen(self, cell: Cell) -> Sample:
        """The first usable data set of a cell."""
        return self.first_usable(cell, [(replicate, FITTED) for replicate in range(min(TRIALS, self.replicates))])

    def first_usable(self, cell: Cell, streams: list[tuple[int, int]]) -> Sample:
        """The data of the first (replicate, stream) that pass the checks."""
        errors = []
        for replicate, stream in streams:
            try:
                sample = self.simulate(cell, replicate, stream)
                if sample.quantile is not None and np.shape(sample.quantile(sample.x)) != sample.y.shape:
                    raise InputError("The true quantile function must give one number for each row of x.")
                return sample
            except Exception as error:
                errors.append(error)
        raise InputError(
            f"The design {self.name!r}, called as design(rng, {cell.n}, {cell.tau:g}), gave no usable data in "
            f"{len(errors)} tries. {reason(errors[0])}"
        ) from errors[0]

    def description(self) -> dict[str, Any]:
        """The settings as plain values."""
        sampling = {each.name: getattr(self.settings, each.name) for each in fields(self.settings)}
        head = {"design": self.name, "n": list(self.sizes), "tau": list(self.taus), "method": list(self.methods)}
        counts = {"replicates": self.replicates, "seed": self.seed} | self.extras
        return head | counts | sampling | {"model": describe(self.settings.model), "package_version": __version__}


def reason(error: Exception) -> str:
    """An error in words, for a table."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _several(what: str, given: Any, check: Callable[[Any], Any]) -> tuple:
    items = given if isinstance(given, list | tuple | range) or np.ndim(given) else [given]
    values = tuple(map(check, items))
    if not values or len(set(values)) < len(values):
        raise InputError(f"{what} must be one value or a list of different ones, not {given!r}.")
    return values


def _size(n: Any) -> int:
    require_count("n", n, MIN_ROWS)
    return int(n)


def _method(name: Any) -> str:
    if not isinstance(name, str) or name.upper() not in METHODS:
        raise InputError(f'Unknown method {name!r}. Use "BQSIM", "QSIM" or a list of both.')
    return name.upper()


def make_plan(
    design: Any, n: Any, tau: Any, method: Any, replicates: int, seed: int, settings: Settings, **extras: Any
) -> Plan:
    """Check a user's arguments."""
    if callable(design):
        name, generator = getattr(design, "__name__", "custom"), design
    elif isinstance(design, str) and design in DESIGNS:
        name, generator = design, DESIGNS[design]
    else:
        raise InputError(f"Unknown design {design!r}. Use one of {', '.join(DESIGNS)}, or a function (rng, n, tau).")
    require_count("replicates", replicates, 1)
    require_count("seed", seed, 0)
    extras = {name: value for name, value in extras.items() if value is not None}
    is_incomplete = "random" in extras or extras.get("missing") == "impute"
    require_support(
        settings, Extras((0,) * ("smooth" in extras), 0, extras.get("censored"), is_incomplete=is_incomplete)
    )
    sizes, methods = _several("n", n, _size), _several("method", method, _method)
    if "QSIM" in methods and extras.keys() & {"random", "missing"}:
        raise InputError('QSIM takes no random= and no missing=. Use method="BQSIM".')
    return Plan(name, generator, sizes, check_taus(tau), methods, int(replicates), int(seed), settings, extras)
