"""The public face of QSIM: a user's data in, tables in their units out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import check_taus
from bqsim_jax.data.design import Design
from bqsim_jax.data.prepare import prepare
from bqsim_jax.errors import InputError
from bqsim_jax.results.index import unit
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import tasks
from bqsim_jax.studies.baseline.batch import Estimate, run_qsim


@dataclass(frozen=True, eq=False, repr=False)
class QsimFit:
    """What `qsim` returns: point estimates, with one column for each tau."""

    _design: Design
    _estimates: dict[float, Estimate]

    def _table(self, columns: list[np.ndarray], rows: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(columns), rows, pd.Index(list(self._estimates), name="tau"))

    def _directions(self, x_sd: np.ndarray | float) -> pd.DataFrame:
        directions = [estimate.direction for estimate in self._estimates.values()]
        aligned = [unit(d / x_sd) * np.sign(d[np.argmax(np.abs(d))]) for d in directions]
        return self._table(aligned, pd.Index(self._design.predictors, name="predictor"))

    @property
    def index(self) -> pd.DataFrame:
        """The unit index for the predictors in their own units."""
        return self._directions(self._design.scaling.x_sd)

    @property
    def index_std(self) -> pd.DataFrame:
        """The unit index for standardised predictors. Its largest component is positive."""
        return self._directions(1.0)

    @property
    def bandwidth(self) -> dict[float, float]:
        """The Gaussian kernel's sd at each tau, in sds of the index."""
        return {tau: estimate.bandwidth for tau, estimate in self._estimates.items()}

    @property
    def converged(self) -> bool:
        """Whether the index settled at every tau."""
        return all(estimate.converged for estimate in self._estimates.values())

    def predict(self, new: Any) -> pd.DataFrame:
        """The quantiles of new rows, NaN where a row has gaps. Each tau is fitted alone, so they can cross."""
        x, _, offset = self._design.encoder.encode(new)
        scaling = self._design.scaling
        x = scaling.standardise_x(x)
        found = [scaling.restore_y(estimate.quantile(x)) + offset.to_numpy() for estimate in self._estimates.values()]
        return self._table(found, offset.index)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"QSIM fit of {self._design.response}, {len(self._design.y):,} rows{state}\n{self.index.round(4)}"


def qsim(X: Any, y: Any, tau: Any = 0.5, *, missing: str = "raise") -> QsimFit:
    """Fit a single-index quantile regression by the kernel method of Wu, Yu and Yu (2010). It gives no intervals.

    Args:
        X, y: Predictors and a response, or a formula and a data frame, as for `fit`.
        tau: One quantile level or several.
        missing: "raise" refuses rows with gaps; "drop" leaves them out and says so.
    """
    taus, design = check_taus(tau), prepare(X, y, missing=missing)
    n, p = design.x.shape
    if p >= n:
        raise InputError(f"QSIM needs more rows than predictors, and the data have {n} and {p}. Use fit instead.")
    estimates = dict(zip(taus, run_qsim(tasks(design, taus, ())), strict=True))
    for note in design.notes:
        warn(note)
    for level, estimate in estimates.items():
        if not estimate.converged:
            warn(f"tau {level:g}: QSIM's index did not settle. Treat it as rough, or use fit instead.")
    return QsimFit(design, estimates)
