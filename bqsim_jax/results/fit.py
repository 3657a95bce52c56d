"""The object that `fit` and `load` return. Its methods check their arguments and call the modules beside it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from bqsim_jax.data.checks import check_level
from bqsim_jax.results import (
    conformal,
    dependence,
    distribution,
    effects,
    groups,
    index,
    link,
    notes,
    paper_table,
    predict,
    printing,
    questions,
    resampling,
    share,
    smooths,
    summary,
)
from bqsim_jax.results.coupling import Coupling
from bqsim_jax.results.record import Record

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bqsim_jax.interop.target import Target


class Fit:
    """A single-index quantile regression at one or more taus.

    Tables are pandas frames in the user's names and units. `estimate` is a posterior mean, and `lower` and `upper`
    bound an equal-tailed interval of probability `level`. `new` is data like that which was fitted, matched by
    column name; None stands for the fitted rows. With several indices, their tables have a column `component`.
    With none, as in "y ~ s(x)", the tables and plots of an index are refused.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    def __repr__(self) -> str:
        return self._printed

    @cached_property
    def _printed(self) -> str:
        return printing.printed(self._record)

    @cached_property
    def _coupling(self) -> Coupling:
        return Coupling.of(self._record)

    @cached_property
    def _out_of_fold(self) -> conformal.HeldOut:
        return resampling.held_out(self._record)

    @property
    def taus(self) -> tuple[float, ...]:
        """The quantile levels, in the order they were given."""
        return self._record.taus

    @property
    def converged(self) -> bool:
        """Whether, at every tau, the steps settled or the chains converged, and the answer passed its check."""
        return self._record.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages that were emitted as a `FitWarning` each when the model was fitted."""
        return notes.messages(self._record)

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The draws. Every variable is led by (chain, draw, tau); independent draws are dealt out as chains too."""
        from bqsim_jax.results.xarrays import posterior

        return posterior(self._record)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Every parameter's estimate, interval, sd, bulk and tail ESS and R-hat, with a note if in doubt.

        A fit with no index has an `intercept`: the quantile where every linear term, curve and random effect is 0.
        """
        return summary.summary(self._record, check_level(level))

    def index_interval(self, level: float = 0.95, *, standardised: bool = False) -> pd.DataFrame:
        """The unit index for raw or standardised predictors: tau, predictor, estimate, lower, upper.

        The estimate is the posterior mean rescaled to unit norm. If there are several modes it is the heaviest one's,
        while the interval is over all draws. Several modes, or no identified direction, add a column `note` and warn.
        """
        table = index.index_interval(self._record, check_level(level), standardised)
        notes.warn_of_index(self._record)
        return table

    def index_by_tau(self, level: float = 0.95) -> pd.DataFrame:
        """The standardised index in increasing tau, its arbitrary sign matched between taus (see `flipped`)."""
        table = index.index_by_tau(self._record, check_level(level))
        notes.warn_of_index(self._record)
        return table

    def modes(self, level: float = 0.95) -> pd.DataFrame:
        """The standardised index within each mode, heaviest first. The weights can be trusted where `mixed` holds."""
        return index.modes(self._record, check_level(level))

    def importance(self, level: float = 0.95) -> pd.DataFrame:
        """Which terms matter: those whose interval excludes zero, provided that the data identify a direction.

        Estimates are standardised. The rule is also in the table's `attrs["rule"]`.
        """
        return index.importance(self._record, check_level(level))

    def link(self, level: float = 0.95) -> pd.DataFrame:
        """The quantile along the standardised index, at each value's typical row. Other terms are at their means."""
        return link.link(self._record, check_level(level))

    def smooths(self, level: float = 0.95) -> pd.DataFrame:
        """What each smooth term adds to the quantile, on the scale on which the response is modelled. Its mean is 0."""
        return smooths.smooths(self._record, check_level(level))

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's random effects, on the scale on which the response is modelled. All taus share them."""
        return groups.group_effects(self._record, check_level(level))

    def predict(
        self, new: Any = None, *, sort: bool = True, tau: float | Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The quantile at each row, one column for each tau. A row with a missing value stays, as NaN.

        Quantiles are sorted so that they cannot cross; `sort=False` gives each tau's own. `tau` may lie between or
        beyond the fitted taus, if there are three or more; it is then read off the distribution that `cdf` uses.
        """
        if tau is None:
            return predict.predict(self._record, new, sort)
        return distribution.at_taus(self._record, new, tau, sort)

    def predict_draws(self, new: Any = None) -> xr.DataArray:
        """Draws of the quantiles as (draw, tau, row), unsorted, and dependent across taus as their estimates are.

        So a function of several taus, such as the distance between two quantiles, has the right uncertainty.
        """
        from bqsim_jax.results.xarrays import quantile_array

        return quantile_array(self._record, self._coupling, new)

    def predict_range(self, new: Any = None, level: float = 0.9, calibration: Any = None) -> pd.DataFrame:
        """A range, `lower` to `upper`, that holds a share `level` of new responses even if the model is wrong.

        Args:
            calibration: Rows that were not fitted: a table that holds the response, or a pair (X, y). None refits
                the model on five folds, once, with any groups kept whole.
        """
        record = self._record

        def held_out() -> conformal.HeldOut:
            return self._out_of_fold if calibration is None else conformal.of_calibration(record, calibration)

        return conformal.predict_range(record, new, check_level(level), held_out)

    def predict_interval(self, new: Any = None, level: float = 0.95, *, sort: bool = True) -> pd.DataFrame:
        """Intervals for the quantile, not for a new response: row, tau, estimate, lower, upper, extrapolated."""
        return predict.predict_interval(self._record, new, check_level(level), sort)

    def cdf(self, new: Any, y: Any) -> pd.Series:
        """The chance that each row's response is at most y: a number, a value for each row, or a column of `new`.

        It needs three taus or more. Between them the quantile is linear in logit(tau), and the tails are exponential.
        """
        return distribution.cdf(self._record, new, y)

    def zscore(self, new: Any, y: Any) -> pd.Series:
        """`cdf` on the standard normal scale, as in a growth chart. A tied value, such as a count, takes its middle."""
        return distribution.zscore(self._record, new, y)

    def sample(self, new: Any = None, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """Responses from the posterior predictive distribution, a column for each draw. The rules are `cdf`'s."""
        return distribution.sample(self._record, new, draws, seed)

    def slopes(
        self,
        variables: str | Sequence[str] | None = None,
        new: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        difference: bool = False,
    ) -> pd.DataFrame:
        """Each variable's effect on the quantile, through every term that it enters, averaged over the rows.

        A number gives its slope, and a factor its steps from the first level.

        Args:
            variables: Columns of your table. By default all that the model reads.
            by: Columns whose values mark subgroups, each of which gets its own average.
            difference: Give each subgroup less the first, which the column `versus` names.
        """
        return questions.slopes(self._record, variables, new, by, check_level(level), difference)

    def comparison(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        new: Any = None,
        by: str | Sequence[str] | None = None,
        ratio: bool = False,
        *,
        level: float = 0.95,
        difference: bool = False,
    ) -> pd.DataFrame:
        """The mean quantile with all rows set to `second`, less that with all set to `first`; or their ratio.

        Each maps variables to values, as in {"school": 12}. `by` and `difference` are as in `slopes`.
        """
        return questions.comparison(self._record, (first, second), new, by, ratio, check_level(level), difference)

    def compare_taus(
        self, variables: str | Sequence[str] | None = None, new: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """For each pair of taus, the `slopes` at `tau` less those at the lower `versus`, with a two-sided p-value."""
        return questions.compare_taus(self._record, lambda: self._coupling, variables, new, check_level(level))

    def table(self, variables: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """`slopes` as text for a paper: variables down, taus across. Its `to_latex` and `to_html` escape all names."""
        return paper_table.table(self._record, variables, check_level(level))

    def effects(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each term's effect, with all other terms held fixed, averaged over rows: a slope, or a step from 0 to 1.

        Where a variable is in several terms, as in age + I(age^2), a column `note` says so. Use `slopes` for those.
        """
        return effects.effects(self._record, new, check_level(level))

    def pointwise_effects(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each term's effect on the quantile at each row."""
        return effects.pointwise_effects(self._record, new, check_level(level))

    def partial_dependence(self, terms: str | Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """The quantile as one variable, or one term, runs over its range, averaged over the fitted rows.

        By default it gives each term that can move alone, and the variables of the others. A factor's `value` counts
        its levels from 0, and the column `level` names them.
        """
        return dependence.partial_dependence(self._record, terms, check_level(level))

    def share_below(self, bins: int | None = None, level: float = 0.95) -> pd.DataFrame:
        """The share of fitted rows under the curve, overall and in equal-count bins of the index (by default five).

        With no index the bins lie along the fitted quantile, and rows that have the same one share a bin.
        """
        return share.share_below(self._record, bins, check_level(level))

    def cross_validate(self, folds: int = 5, seed: int = 0, *, progress: bool = True) -> pd.DataFrame:
        """Held-out check loss at each tau, from refits in one batch. Folds keep groups whole; losses are weighted."""
        return resampling.cross_validate(self._record, folds, seed, progress)

    def bootstrap(self, replicates: int = 100, seed: int = 0, *, progress: bool = True) -> pd.DataFrame:
        """The index refitted in one batch to resampled rows, or groups if there are any, with the fit's sign."""
        return resampling.bootstrap(self._record, replicates, seed, progress)

    def to_arviz(
        self, tau: float | None = None, *, log_likelihood: bool | None = None, posterior_predictive: bool | None = None
    ) -> Any:
        """The fit for ArviZ: an `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

        Args:
            tau: Keep one tau alone, as `loo` and `compare` need.
            log_likelihood: Whether to build the pointwise log likelihood. None builds it up to 200 MB.
            posterior_predictive: The same for draws of the responses, which need three taus or more.
        """
        from bqsim_jax.results.inference_data import to_arviz

        return to_arviz(self._record, tau, log_likelihood, posterior_predictive)

    def target(self, tau: float | None = None) -> Target:
        """The posterior behind this fit at a tau, as a pure JAX log density. With one tau, it may be left out."""
        from bqsim_jax.results.target import target

        return target(self._record.at(tau))

    def plot(
        self,
        kind: str = "overview",
        *,
        level: float = 0.95,
        terms: str | Sequence[str] | None = None,
        x: str | None = None,
        by: str | None = None,
    ) -> Figure:
        """A matplotlib figure.

        Args:
            kind: "overview", "centiles", "link", "smooths", "index", "index_by_tau", "modes", "d", "importance",
                "effects", "pointwise_effects", "partial_dependence", "group_effects", "share_below" or "trace".
            level: Probability of the intervals and bands.
            terms: The terms to show; or, for "effects" and "partial_dependence", variables. By default the largest.
            x, by: For "centiles", the variable along the chart, and one whose levels get a chart each.
        """
        from bqsim_jax.results.plots.kinds import plot

        return plot(self._record, kind, check_level(level), terms, x, by)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the findings as one self-contained HTML page, replacing any file at `path`."""
        from bqsim_jax.results.report import write_report

        write_report(self._record, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, its data included, as one netCDF file that `load` reads, replacing any file at `path`."""
        from bqsim_jax.results.storage import save

        save(self._record, path)
