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
from bqsim_jax.data.extras import SIDES, sides
from bqsim_jax.data.formula import mentioned
from bqsim_jax.data.recipe import chosen_columns, split_smooth
from bqsim_jax.data.scaling import Scaling
from bqsim_jax.data.survival import followed, read_events
from bqsim_jax.data.tables import as_frame
from bqsim_jax.errors import InputError
from bqsim_jax.model.spec import Model
from bqsim_jax.results.averages import Tangent, slope_draws
from bqsim_jax.results.index import index_estimate
from bqsim_jax.results.notes import warn
from bqsim_jax.results.record import Record
from bqsim_jax.results.rows import fitted_rows

SLOPE_ROWS, SLOPE_DRAWS = 200, 500


class SingleIndexQuantileRegressor(RegressorMixin, BaseEstimator):
    """Predicts one quantile of y as eta(x'beta), with an unknown link eta.

    Args:
        tau: The quantile level, between 0 and 1.
        model, random, missing, sampler, chains, warmup, draws, dtype: As in `fit`.
        linear: Names or positions of the columns that enter linearly beside the index.
        smooth: The same for those that get a curve of their own; or terms such as "s(hour, period=24)".
        censored: Known limits (lower, upper) of the response: numbers, None, or names of columns of X that hold them.
        event: For survival times, the name of the column of X that marks the events.
        random_state: A seed, a `numpy.random.RandomState`, or None for NumPy's global generator.

    Attributes:
        fit_: The `Fit`, with its tables and plots.
        index_: For each column, its component of the unit index; 0 for one that is not in it. Several indices have a
            row each.
        coef_: The same, but a linear or smooth column has its typical slope over that of the link. So sizes can be
            compared between all columns, as `SelectFromModel` does. With no index, it is the typical slope itself.
        converged_: Whether the fit converged.
        n_features_in_, feature_names_in_: As everywhere in scikit-learn.
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        model: Model | str | None = None,
        linear: Any = None,
        smooth: Any = None,
        random: str | None = None,
        censored: Any = None,
        event: str | None = None,
        missing: str = "raise",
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
        self.random = random
        self.censored = censored
        self.event = event
        self.missing = missing
        self.sampler = sampler
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.dtype = dtype
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, event: Any = None
    ) -> "SingleIndexQuantileRegressor":
        """Fit the model. `sample_weight`, `groups` and `event` are vectors, as in the function `fit`.

        Columns that are constant, or that earlier ones determine, are left out with a warning. A fold or a one-hot
        encoder can make those, and the user has no chance to step in.
        """
        if np.ndim(self.tau) != 0:
            raise InputError(f"tau must be one number, not {self.tau!r}. For several, use the function fit.")
        (tau,) = check_taus(self.tau)
        given = {"X": X, "y": y, "sample_weight": sample_weight, "groups": groups, "random_state": self.random_state}
        for what, value in given.items():
            refuse_tracers(value, what)
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=MIN_ROWS, **self._checks())
        frame, seed = self._frame(X), self.random_state
        weights = None if sample_weight is None else np.asarray(sample_weight)
        redundant = self._redundant(frame[weights != 0] if weights is not None and weights.shape == y.shape else frame)
        plain, written = split_smooth(self.smooth, list(frame))
        self.fit_ = api.fit(
            frame.drop(columns=redundant),
            y,
            tau,
            linear=[name for name in chosen_columns(self.linear, list(frame), "linear") if name not in redundant],
            smooth=[name for name in plain if name not in redundant] + written,
            weights=weights,
            groups=None if groups is None else np.asarray(groups),
            event=self.event if event is None else np.asarray(event),
            seed=int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)),
            progress=False,
            **{name: getattr(self, name) for name in ("random", "censored", "missing", "model", "sampler")},
            **{name: getattr(self, name) for name in ("chains", "warmup", "draws", "dtype")},
        )
        self.index_, self.coef_ = (
            np.squeeze(table.reindex(columns=frame.columns, fill_value=0.0).to_numpy(), (0,) * (len(table) == 1))
            for table in _coefficients(self.fit_._record)
        )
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

    def score(self, X: Any, y: Any, sample_weight: Any = None, event: Any = None) -> float:
        """The share of the best constant's check loss that the fit removes. R^2 would favour the mean at every tau.

        Under censoring it compares what can be seen: both are cut at the limits, and survival times are weighted.
        """
        refuse_tracers(y, "y")
        refuse_tracers(sample_weight, "sample_weight")
        frame, predicted, y = self._new(X), self.predict(X), np.ravel(np.asarray(y, float))
        given = {side: frame[at] if isinstance(at, str) else at for side, at in sides(self.censored).items()}
        lower, upper = (np.asarray(given.get(side, end), float) for side, end in SIDES.items())
        if self.fit_._record.design.event is not None:
            if event is None and self.event is None:
                raise InputError("A score of survival times needs their events. Pass event=, as to fit.")
            events = read_events(frame[self.event] if event is None else pd.Series(np.asarray(event), name="event"))
            columns = frame[list(self.fit_._record.variables.names)]
            y, weights, horizon = followed(y, events, columns.fillna(columns.mean()).fillna(0).to_numpy())
            upper = np.asarray(horizon)
            sample_weight = weights * (1 if sample_weight is None else np.asarray(sample_weight))
        seen, fitted = (np.clip(values, lower, upper) for values in (y, predicted))
        return float(d2_pinball_score(seen, fitted, sample_weight=sample_weight, alpha=self.fit_.taus[0]))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def _limit_columns(self) -> list[str]:
        return [limit for limit in sides(self.censored).values() if isinstance(limit, str)]

    def _checks(self) -> dict[str, Any]:
        """A limit may be infinite. The function `fit` then refuses any other value that is not finite."""
        is_finite = False if self._limit_columns() else self.missing == "raise" or "allow-nan"
        return {"dtype": [np.float64, np.float32], "ensure_all_finite": is_finite}

    def _redundant(self, frame: pd.DataFrame) -> list[str]:
        """Of the columns that have no gap, and no part but that of a predictor."""
        written = " ".join([self.random or "", *split_smooth(self.smooth, list(frame))[1]])
        apart = {*self._limit_columns(), self.event, *mentioned(written)[0]}
        names = [name for name in frame if name not in apart and np.isfinite(frame[name]).all()]
        redundant = list(frame[names].columns[_is_redundant(frame[names].to_numpy())])
        if not redundant or len(redundant) == frame.shape[1]:
            return []  # with nothing left, the function's own error says most
        warn(f"Left out {redundant}: constant, or exactly collinear with earlier columns, in these rows.")
        return redundant

    def _new(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        refuse_tracers(X, "X")
        return self._frame(validate_data(self, X, reset=False, **self._checks()))

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])  # scikit-learn's own default
        return as_frame(pd.DataFrame(X, columns=names, copy=False), "X")[0]


def _coefficients(record: Record) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The unit indices; and the same with the other terms in the first row, on the scale of its link's slope."""
    design, (draws,) = record.design, record.draws
    estimates = [index_estimate(each.draws[0], design.scaling.x_sd) for each in record.components]
    indices, p = pd.DataFrame(estimates, columns=design.predictors), len(design.predictors)
    if len(record.terms) == p:
        return indices, indices
    rows, tangents = fitted_rows(record.subsample(SLOPE_ROWS)), [Tangent({j: 1.0}) for j in range(len(record.terms))]
    slopes = np.mean(slope_draws(record, draws, rows, tangents, -(-draws.count // SLOPE_DRAWS)), axis=1)
    sizes = np.sqrt(np.mean(slopes**2, axis=1))
    link_slope = np.linalg.norm(sizes[:p]) + 1e-12 * sizes.max() if p else 1.0
    others = np.copysign(sizes, slopes.mean(axis=1))[p:] / link_slope
    return indices, indices.join(pd.DataFrame([others], columns=record.terms[p:])).fillna(0.0)


def _is_redundant(x: np.ndarray) -> np.ndarray:
    """Which columns are constant, or a linear combination of a constant and the columns before them."""
    if len(x) < MIN_ROWS or not x.size:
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
