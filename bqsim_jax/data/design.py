"""A fit's rows as checked numbers."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.blocks import Sources
from bqsim_jax.data.encoder import Encoder
from bqsim_jax.data.extras import Curve, Extras
from bqsim_jax.data.offsets import OffsetScale
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.variables import Variables


@dataclass(frozen=True)
class Design:
    """The rows that a fit uses, in their own units, with what it takes to standardise them and to encode new ones."""

    x: np.ndarray  # (n, p) predictors of the index
    z: np.ndarray  # (n, q) linear terms, and then the columns that are only smooth terms; q may be 0
    y: np.ndarray  # (n,)
    weights: np.ndarray | None  # (n,) positive, of mean 1
    groups: np.ndarray | None  # (n,) cluster numbers from 0
    predictors: tuple[str, ...]
    linear_terms: tuple[str, ...]
    response: str
    rows: pd.Index  # labels of the rows used
    notes: tuple[str, ...]  # what was left out
    encoder: Encoder
    scaling: Scaling
    smooth_terms: tuple[str, ...] = ()
    limits: np.ndarray | None = None  # (2, n) of censoring
    offset: np.ndarray | None = None  # (n,) what has been taken from y and from the limits
    offset_scale: OffsetScale = field(default_factory=OffsetScale)
    sources: Sources = field(default_factory=dict)  # the variables that x and z do not show
    event: np.ndarray | None = None  # (n,) for survival times, which of them end in the event
    gaps: dict[str, np.ndarray] = field(default_factory=dict)  # each variable's cells that have been filled

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of x and z."""
        return tuple(dict.fromkeys(self.predictors + self.linear_terms + self.smooth_terms))

    @cached_property
    def variants(self) -> dict[str, Curve]:
        """The curves that have options, by name. One that varies by a factor has a curve for each level."""
        curves: dict[str, Curve] = {}
        for term, by, period in self.encoder.variants:
            gates = Variables(self.encoder).gates(by, self.terms) if by else {"": ()}
            for label, gate in gates.items() if term in self.terms else ():
                name = term + f":{label}" * bool(label) + f", period {period:g}" * bool(period)
                curves[name] = Curve(self.terms.index(term), len(curves), gate, period)
        return curves

    @property
    def extras(self) -> Extras:
        """What a task must know beside its columns."""
        limits = self.limits
        if self.event is not None:
            limits = np.array([np.full(len(self.y), -np.inf), np.where(self.event, np.inf, self.y)])
        return Extras(
            smooth=tuple(self.terms.index(name) for name in self.encoder.plain_curves if name in self.terms),
            smooth_only=self.z.shape[1] - len(self.linear_terms),
            limits=limits,
            variants=tuple(self.variants.values()),
            is_survival=self.event is not None,
            is_incomplete=self.event is not None or bool(self.encoder.random or self.gaps),
            is_additive=self.offset is not None or bool(self.encoder.random),
        )

    @property
    def row_weights(self) -> np.ndarray:
        """`weights`, or else ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def is_seen(self, quantiles: np.ndarray) -> np.ndarray:
        """Where no limit hides on which side of a quantile the response lies. Rows are along the last axis."""
        return self.observed(quantiles) == quantiles

    def take(self, rows: np.ndarray) -> "Design":
        """Some of the rows, by position, with all else as it is."""
        parts = {name: getattr(self, name) for name in ("x", "z", "y", "weights", "groups", "rows", "offset", "event")}
        kept: dict[str, Any] = {name: None if part is None else part[rows] for name, part in parts.items()}
        kept["limits"] = None if self.limits is None else self.limits[:, rows]
        kept["gaps"] = {name: mask[rows] for name, mask in self.gaps.items() if mask[rows].any()}
        return replace(self, sources={name: values[rows] for name, values in self.sources.items()}, **kept)

    def observed(self, quantiles: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Quantiles, with these rows along the last axis, as those of the censored response."""
        return quantiles if self.limits is None else np.clip(quantiles, *self.limits[:, rows])
