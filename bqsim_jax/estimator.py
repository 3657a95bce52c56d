"""The model as a scikit-learn regressor."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from bqsim_jax import api
from bqsim_jax.data.checks import COLLINEAR_SD, MIN_ROWS, ROUNDING, check_taus, refuse_tracers
from bqsim_jax.data.extras import sides
from bqsim_jax.data.recipe import chosen_columns
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.tables import as_frame
from bqsim_jax.errors import InputError
from bqsim_jax.model.spec import Model
from bqsim_jax.results.index import index_estimate
from bqsim_jax.results.notes import warn


class SingleIndexQuantileRegressor(RegressorMixin, BaseEstimator):
    """Predicts one quantile of y as eta(x'beta), with an unknown link eta.

    Args:
        tau: The quantile level, between 0 and 1.
        model, sampler, chains, warmup, draws, dtype: As in `fit`.
        linear: Names or positions of the columns that enter linearly beside the index.
        smooth: The same for those that get a curve of their own.
        censored: Known limits (lower, upper) of the response: numbers, None, or names of columns of X that hold them.
        random_state: A seed, a `numpy.random.RandomState`, or None for NumPy's global generator.

    Attributes:
        fit_: The `Fit`, with its tables and plots.
        coef_: For each column, its component of the unit index; 0 for one that is not in it. Several indices have a
            row each.
        converged_: Whether the chains converged.
        n_features_in_, feature_names_in_: As everywhere in scikit-learn.
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        model: Model | str = "calibrated",
        linear: Any = None,
        smooth: Any = None,
        censored: Any = None,
        sampler: str = "auto",
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        dtype: str = "float64",
        random_state: Any = 0,
    ) -> None:
        self.tau = tau
        self.model = model
        self.linear = linear
        self.smooth = smooth
        self.censored = censored
        self.sampler = sampler
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.dtype = dtype
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "SingleIndexQuantileRegressor":
        """Sample the posterior. `sample_weight` and `groups` are the `weights` and `groups` of the function `fit`.

        Columns that are constant, or that earlier ones determine, are left out with a warning. A fold or a one-hot
        encoder can make those, and the user has no chance to step in.
        """
        if np.ndim(self.tau) != 0:
            raise InputError(f"tau must be one number, not {self.tau!r}. For several, use the function fit.")
        (tau,) = check_taus(self.tau)
        given = {"X": X, "y": y, "sample_weight": sample_weight, "groups": groups, "random_state": self.random_state}
        for what, value in given.items():
            refuse_tracers(value, what)
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=MIN_ROWS)
        frame = self._frame(X)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        counted = weights != 0 if weights is not None and weights.shape == y.shape else slice(None)
        limits = [limit for limit in sides(self.censored).values() if isinstance(limit, str)]
        redundant = frame.columns[_redundant(X[counted])].difference(limits, sort=False)
        if 0 < len(redundant) < X.shape[1]:
            warn(f"Left out {list(redundant)}: constant, or exactly collinear with earlier columns, in these rows.")
        else:
            redundant = redundant[:0]  # with nothing left, the function's own error says most
        seed, names = self.random_state, list(frame.columns)
        linear, smooth = (
            [name for name in chosen_columns(getattr(self, role), names, role) if name not in redundant]
            for role in ("linear", "smooth")
        )
        self.fit_ = api.fit(
            frame.drop(columns=redundant),
            y,
            tau,
            linear=linear,
            smooth=smooth,
            censored=self.censored,
            weights=weights,
            groups=None if groups is None else np.asarray(groups),
            model=self.model,
            sampler=self.sampler,
            chains=self.chains,
            warmup=self.warmup,
            draws=self.draws,
            seed=int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)),
            progress=False,
            dtype=self.dtype,
        )
        record = self.fit_._record
        indices = [index_estimate(each.draws[0], record.design.scaling.x_sd) for each in record.components]
        table = pd.DataFrame(indices, columns=record.design.predictors).reindex(columns=frame.columns, fill_value=0.0)
        self.coef_ = table.to_numpy() if len(table) > 1 else table.to_numpy()[0]
        self.converged_ = self.fit_.converged
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The posterior mean of the quantile at each row."""
        frame = self._new(X)
        return self.fit_.predict(frame).to_numpy(copy=True)[:, 0]

    def predict_interval(self, X: Any, level: float = 0.95) -> np.ndarray:
        """Lower and upper bounds (rows, 2) for the quantile, not for a new response."""
        frame = self._new(X)
        return self.fit_.predict_interval(frame, level)[["lower", "upper"]].to_numpy(copy=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the best constant's check loss that the fit removes. R^2 would favour the mean at every tau."""
        refuse_tracers(y, "y")
        refuse_tracers(sample_weight, "sample_weight")
        predicted = self.predict(X)
        return float(d2_pinball_score(y, predicted, sample_weight=sample_weight, alpha=self.fit_.taus[0]))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _new(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        refuse_tracers(X, "X")
        return self._frame(validate_data(self, X, dtype=np.float64, reset=False))

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])  # scikit-learn's own default
        return as_frame(pd.DataFrame(X, columns=names, copy=False), "X")[0]


def _redundant(x: np.ndarray) -> np.ndarray:
    """Which columns are constant, or a linear combination of a constant and the columns before them."""
    if len(x) < MIN_ROWS:
        return np.zeros(x.shape[1], bool)
    redundant = np.ptp(x, axis=0) <= ROUNDING * np.abs(x).max(axis=0)
    varying = np.flatnonzero(~redundant)
    standard = Scaling.of(x[:, varying], x[:, 0]).standardise_x(x[:, varying])
    left = standard.T @ standard / (len(x) - 1)
    if len(varying) >= len(x):  # any column is then a combination of others, and only duplicates are refused
        redundant[varying] = np.triu(2 - 2 * np.abs(left) < COLLINEAR_SD**2, 1).any(axis=0)
        return redundant
    for j, column in enumerate(varying):  # a Cholesky factorisation that skips its null pivots
        redundant[column] = left[j, j] < len(varying) * COLLINEAR_SD**2
        if not redundant[column]:
            left[j + 1 :, j + 1 :] -= np.outer(left[j + 1 :, j], left[j, j + 1 :]) / left[j, j]
    return redundant
