"""Seeded tables that mix ordinary flaws, and whether a fit of one is sensible."""

import time
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bqsim_jax as bq
from bqsim_jax.model.losses import check_loss

HELD_OUT_ROWS = 4000
ROWS, PREDICTORS = (80, 250, 250, 1000, 2000), (1, 2, 3, 6)
TAUS = (0.005, 0.05, 0.25, 0.5, 0.5, 0.75, 0.9, 0.99, 0.995)
CLUSTERS = (8, 30)
FLAW_CHANCE = 0.2
# An answer is nonsense beyond this many times a constant's held-out loss, or this many ranges outside the responses.
MOST_LOSS, MOST_OVERSHOOT = 2.0, 1.0

# Each takes standard normal values.
COLUMNS: list[Callable[[np.ndarray], np.ndarray]] = [
    np.positive,
    np.positive,
    np.tanh,
    np.exp,
    np.round,
    lambda normal: 1.0 * (normal > 0.3),
    lambda normal: np.exp(normal) * (normal > 1),
]
LINKS = [np.positive, np.tanh, np.abs, np.zeros_like, lambda t: np.sin(2 * t), lambda t: np.logaddexp(0, 2 * t)]
NOISES: list[Callable[[np.random.Generator, int], np.ndarray]] = [
    lambda rng, n: rng.standard_normal(n),
    lambda rng, n: rng.standard_t(3, n),
    lambda rng, n: rng.exponential(size=n),
    lambda rng, n: rng.uniform(-2, 2, n),
]
FLAWS = ("mixture", "rare_group", "ties", "floor", "clusters", "periodic", "skew", "uneven_spread", "weights")


class Table(NamedTuple):
    """Rows to fit, and rows to hold out."""

    x: np.ndarray
    y: np.ndarray
    new_x: np.ndarray
    new_y: np.ndarray
    tau: float
    options: dict[str, Any]  # of `bq.fit`
    flaws: tuple[str, ...]


def _pick(rng: np.random.Generator, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def random_table(seed: int) -> Table:
    """The table with this number."""
    rng = np.random.default_rng((20261225, seed))
    n, p, tau = (_pick(rng, choices) for choices in (ROWS, PREDICTORS, TAUS))
    flaws = tuple(flaw for flaw in FLAWS if rng.random() < FLAW_CHANCE)
    total, options = n + HELD_OUT_ROWS, {}
    rows = np.arange(total)

    normal = rng.standard_normal((total, p))
    x = np.column_stack([_pick(rng, COLUMNS)(column) for column in normal.T])
    index = np.arcsinh(x) @ rng.standard_normal(p) if rng.random() < 0.2 else x @ rng.standard_normal(p)
    index = (index - index.mean()) / index.std()
    noise = _pick(rng, [0.1, 0.5, 1.0]) * _pick(rng, NOISES)(rng, total)
    y = _pick(rng, LINKS)(index)

    if "uneven_spread" in flaws:
        noise *= np.exp(np.tanh(index))
    if "periodic" in flaws:
        arm = rows % _pick(rng, [2, 3, 4]) == 0
        noise *= np.where(arm, 3, 1)
        x = np.column_stack([x, arm])
    if "rare_group" in flaws:
        member = rows % max(n // 10, 12) == 1
        y = y + member * _pick(rng, [-5, 3, 30])
        x = np.column_stack([x, member])
    if x.shape[1] > p and rng.random() < 0.6:
        options["linear"] = [f"x{j + 1}" for j in range(p, x.shape[1])]
    if "clusters" in flaws:
        cluster = rows // -(-n // _pick(rng, CLUSTERS))
        noise += 0.7 * noise.std() * rng.standard_normal(cluster[-1] + 1)[cluster]
        options["groups"] = cluster[:n]
    if "weights" in flaws:
        options["weights"] = rng.lognormal(0, 0.7, n)
    y = y + noise
    if "skew" in flaws:
        y = np.exp(np.arcsinh(y) * _pick(rng, [1, 2]))
    if "mixture" in flaws:
        bump = _pick(rng, [-50, 8, 100]) * y.std() + y.std() * rng.standard_normal(total)
        y = np.where(rng.random(total) < _pick(rng, [0.01, 0.03, 0.1]), bump, y)
    if "floor" in flaws:
        y = np.maximum(y, np.quantile(y, _pick(rng, [0.1, 0.4, 0.7])))
    if "ties" in flaws:
        spread = np.subtract(*np.quantile(y, [0.9, 0.1])) / (2 * NormalDist().inv_cdf(0.9))
        y = np.round(y / spread * _pick(rng, [1, 3]))
    return Table(x[:n], y[:n], x[n:], y[n:], tau, options, flaws)


def fit_table(table: Table, **options: Any) -> bq.Fit:
    """The fit of its own rows, whose columns are called x1, x2 and so on."""
    return bq.fit(frame(table.x), table.y, table.tau, progress=False, **table.options, **options)


def frame(x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x).rename(columns=lambda j: f"x{j + 1}")


def measure(seed: int, **options: Any) -> dict[str, Any]:
    """The held-out loss over a constant's, and how many ranges of the responses a fitted value lies outside them."""
    table = random_table(seed)
    began = time.perf_counter()
    fit = fit_table(table, **options)
    seconds = time.perf_counter() - began
    fitted, predicted = (fit.predict(*new).to_numpy()[:, 0] for new in ([], [frame(table.new_x)]))
    constant = np.quantile(table.y, table.tau)
    losses = [check_loss(table.new_y - each, table.tau).mean() for each in (predicted, constant)]
    overshoot = max(fitted.max() - table.y.max(), table.y.min() - fitted.min(), 0) / np.ptp(table.y)
    return {
        "seed": seed,
        "n": len(table.y),
        "p": table.x.shape[1],
        "tau": table.tau,
        "flaws": " ".join(table.flaws),
        "converged": fit.converged,
        "notes": " ".join(note["code"] for note in fit._record.draws[0].info["notes"]),
        "loss": losses[0] / losses[1],
        "overshoot": overshoot,
        "nonsense": not (losses[0] <= MOST_LOSS * losses[1] and overshoot <= MOST_OVERSHOOT),
        "seconds": seconds,
    }
