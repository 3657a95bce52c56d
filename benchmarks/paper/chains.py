"""The figures from one data set of Example 1: traces, autocorrelations and the fitted link."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.signal import correlate

from benchmarks.paper.drawing import BLUE, GREEN, RED, grid
from benchmarks.paper.run import Run
from bqsim_jax.data.design import Design
from bqsim_jax.data.prepare import prepare
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.fitting.run import sample
from bqsim_jax.model.spec import resolve
from bqsim_jax.results.index import index_draws, index_estimate
from bqsim_jax.results.plots.style import INK, POINT
from bqsim_jax.results.record import tasks
from bqsim_jax.samplers.diagnostics import ess
from bqsim_jax.samplers.settings import Settings
from bqsim_jax.studies.designs import Sample, example1

ROWS, TAU = 100, 0.5
# The paper does not give its starts. These lie about 30 degrees to either side of the true index.
STARTS = np.array([[1.0, 0.5, 0.2], [0.2, 0.5, 1.0]])
SAMPLERS = {"collapsed": BLUE, "uncollapsed": RED, "auto": GREEN}
TRACE_POINTS, LAGS = 1000, 100


def _index(draws: Draws, design: Design) -> np.ndarray:
    """Unit raw-scale directions, (chain, draw, p)."""
    return index_draws(draws, design.scaling.x_sd).reshape(draws.values["beta"].shape)


def traces(draws: Draws, design: Design) -> Figure:
    series = {f"beta{j + 1}": values for j, values in enumerate(np.moveaxis(_index(draws, design), -1, 0))}
    series["sigma"] = draws.values["sigma"] * design.scaling.y_sd
    series |= {"gamma": draws.values["gamma"], "lambda": draws.values["lam"]}
    figure, axes = grid("Example 1, n = 100, τ = 0.5: the collapsed sampler from two starts", 2, 3, size=(3.2, 2.0))
    for panel, (name, chains) in zip(axes.flat, series.items(), strict=True):
        sweeps = np.arange(0, chains.shape[1], max(1, chains.shape[1] // TRACE_POINTS))
        for chain, colour in zip(chains, (BLUE, RED), strict=True):
            panel.plot(sweeps, chain[sweeps], color=colour, linewidth=0.5, alpha=0.8)
        panel.set(title=name, xlabel="sweep after warm-up", yscale="log" if name in ("gamma", "lambda") else "linear")
        panel.minorticks_off()
    return figure


def autocorrelation(chains: np.ndarray) -> np.ndarray:
    """Of (chain, draw) values about their common mean, so that a chain that never moves shows as 1."""
    centred = chains - chains.mean()
    products = sum(correlate(chain, chain)[len(chain) - 1 :][: LAGS + 1] for chain in centred)
    return products / products[0]


def autocorrelations(indices: dict[str, np.ndarray]) -> Figure:
    figure, axes = grid("Example 1, n = 100, τ = 0.5: autocorrelation of the index", 1, 3, size=(3.2, 2.6))
    for j, panel in enumerate(axes[0]):
        for name, index in indices.items():
            panel.plot(autocorrelation(index[..., j]), color=SAMPLERS[name], label=name)
        panel.set(title=f"beta{j + 1}", xlabel="lag in sweeps", ylim=(-0.15, 1.05))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


def links(draws: Draws, design: Design, data: Sample) -> Figure:
    assert data.quantile is not None
    scaling = design.scaling
    fitted = scaling.restore_y(draws.quantile(scaling.standardise_x(data.x)).mean(axis=0))
    along = np.linspace(*np.quantile(data.x @ data.index, [0, 1]), 200)
    figure, axes = grid("Example 1, n = 100, τ = 0.5: the fitted link", 1, 2, size=(4.4, 3.2))
    directions = {"true index": data.index, "fitted index": index_estimate(draws, scaling.x_sd)}
    for panel, (label, direction) in zip(axes[0], directions.items(), strict=True):
        panel.scatter(data.x @ direction, data.y, s=6, color=POINT, label="response")
        panel.plot(along, data.quantile(np.outer(along, data.index)), color=INK, linewidth=1, label="true link")
        panel.scatter(data.x @ direction, fitted, s=12, color=BLUE, zorder=3, label="posterior mean")
        panel.set(xlabel=label)
    axes[0, 0].legend()
    return figure


def write_figures(run: Run) -> None:
    data = example1(np.random.default_rng(0), ROWS, TAU)
    design = prepare(data.x, data.y)
    (task,) = tasks(design, [TAU], (0,))
    # The uncollapsed sampler would take too long to get from those starts to the posterior.
    wanted = dict.fromkeys(SAMPLERS, task) | {"collapsed": replace(task, starts=STARTS)}
    warmup, kept = run.size((2000, 10_000), (100, 200))
    found = {name: sample([wanted[name]], Settings(resolve("paper"), name, 2, warmup, kept))[0] for name in SAMPLERS}
    indices = {name: _index(draws, design) for name, draws in found.items()}
    run.write_figure("traces", traces(found["collapsed"], design))
    run.write_figure("autocorrelation", autocorrelations(indices))
    run.write_figure("links", links(found["auto"], design, data))
    mixing = [
        {"sampler": name, "draws": 2 * kept, "index_ess": ess(index).min()}
        | {f"lag_{lag}": max(autocorrelation(index[..., j])[lag] for j in range(3)) for lag in (1, 10, LAGS)}
        for name, index in indices.items()
    ]
    run.write_table("autocorrelation", pd.DataFrame(mixing))
