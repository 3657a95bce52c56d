"""Survival times under right censoring: reading the events, and weighing rows for the censoring."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import listing, name_rows
from bqsim_jax.data.tables import level_name, parse_numbers
from bqsim_jax.errors import InputError

FEWEST_EVENTS = 3
# Checks look no further than the time at which this share of the rows would still be followed.
LEAST_FOLLOWED = 0.1
COX_RIDGE = 10.0  # the precision of each standardised coefficient in the model of the censoring


def read_events(column: pd.Series) -> np.ndarray:
    """Which times end in the event. They are coded as 0 and 1, as truth values, or as R's 1 and 2."""
    values = parse_numbers(column)
    codes = set(values.tolist())
    if not (codes <= {0, 1} or codes == {1, 2}):
        raise InputError(
            f"The events in {column.name!r} are {listing(sorted(set(map(level_name, column))), most=10)}, so it is not "
            "clear which rows are censored. Give 1 or True for an event and 0 or False for censoring, or R's 2 and 1. "
            "In a formula, a comparison does it: Surv(time, status == 2)."
        )
    return values == max({*codes, 1})


def check_survival(time: np.ndarray, event: np.ndarray, labels: pd.Index, is_plain: bool) -> None:
    """Refuse too few events, and times that are negative unless they were computed, as a log is."""
    if event.sum() < FEWEST_EVENTS:
        raise InputError(
            f"There are {event.sum() or 'no'} events, and a fit needs at least {FEWEST_EVENTS}: censored times "
            "alone do not show when it comes. Check that 1 or True marks an event, and 0 or False censoring."
        )
    if is_plain and (time < 0).any():
        raise InputError(f"The time is negative in {name_rows(time < 0, labels)}. Correct or remove those rows.")


def _censoring_hazard(time: np.ndarray, is_censored: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Cox's model: each row's relative risk, and the baseline's jump at each row. Rows are sorted by time."""
    from scipy.optimize import minimize

    first = np.searchsorted(time, time)  # of the rows at risk

    def at(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        risks = np.exp(columns @ coefficients)
        return risks, np.cumsum(risks[::-1])[::-1][first]

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        risks, at_risk = at(coefficients)
        expected = risks * np.cumsum(is_censored / at_risk)[np.searchsorted(time, time, "right") - 1]
        value = is_censored @ np.log(at_risk / risks) + COX_RIDGE * coefficients @ coefficients / 2
        return value, (expected - is_censored) @ columns + COX_RIDGE * coefficients

    risks, at_risk = at(minimize(loss, np.zeros(columns.shape[1]), jac=True, method="L-BFGS-B").x)
    return risks, is_censored / at_risk


class Followed(NamedTuple):
    """Rows that stand for all, had none been censored before a horizon."""

    time: np.ndarray  # at most the horizon
    weights: np.ndarray  # 0 for a row that was censored before it
    horizon: float


def followed(time: np.ndarray, event: np.ndarray, columns: np.ndarray) -> Followed:
    """Each known time weighs the inverse of its chance of escaping censoring, which may depend on the columns."""
    if event.all():
        return Followed(time, np.ones(len(time)), np.inf)
    order, sds = np.argsort(time, kind="stable"), columns.std(axis=0)
    standardised = ((columns - columns.mean(axis=0)) / np.where(sds > 0, sds, 1)).clip(-3, 3)
    risks, jumps = _censoring_hazard(time[order], ~event[order], standardised[order])
    first_of_ties = np.searchsorted(time[order], time[order])
    before = np.r_[0, np.cumsum(jumps)][first_of_ties]
    last = np.flatnonzero(np.exp(-before * np.median(risks)) >= LEAST_FOLLOWED)[-1]
    horizon, weights = time[order][last], np.empty(len(time))
    weights[order] = np.minimum(np.exp(np.minimum(before, before[last]) * risks), LEAST_FOLLOWED**-2 / 2)
    return Followed(np.minimum(time, horizon), weights * (event | (time >= horizon)), float(horizon))
