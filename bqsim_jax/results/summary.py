"""The draws in the user's units, their summary table, and the lines that describe a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bqsim_jax.data.checks import counted
from bqsim_jax.data.ties import point_masses
from bqsim_jax.fitting.draws import Draws
from bqsim_jax.model.spec import in_words
from bqsim_jax.results import groups, smooths
from bqsim_jax.results.index import for_each_index, index_columns, index_draws, stack
from bqsim_jax.results.notes import doubts
from bqsim_jax.results.record import Record, describe_draws
from bqsim_jax.samplers.diagnostics import FEWEST_DRAWS, ess_and_rhat, tail_ess

SUMMARISED = ("intercept", "index", "index_std", "linear", "smooth", "sigma", "d", "gamma", "lam")
OF_AN_INDEX = ("index", "index_std", "beta", "gamma", "lam", "d")
# A sampler's measures of its run, with their names and formats.
MEASURES = {
    "unrest": ("last step", "{:.2f} sds"),
    "rhat": ("R-hat", "{:.3f}"),
    "ess": ("ESS", "{:,.0f}"),
    "tail_ess": ("tail ESS", "{:,.0f}"),
    "divergences": ("divergences", "{:,}"),
    "pareto_k": ("Pareto k", "{:.2f}"),
    "kl_divergence": ("KL divergence", "{:.2f}"),
    "index_shift": ("index shift", "{:.2f}"),
}


def intercept(record: Record, draws: Draws) -> np.ndarray:
    """With no index: the quantile in the response's units where every linear term, curve and random effect is 0."""
    row = record.standardise(np.zeros((1, len(record.terms))))
    row[:, len(record.design.linear_terms) :] = 0  # any value would do, as the curves are taken out
    modelled = draws.quantile(row)
    for curve in draws.curves:
        gate = row @ curve.gate[:-1] + curve.gate[-1] if curve.gate else 1.0
        modelled = modelled - gate * draws.curve(curve, row[:, curve.column])
    scaling = record.design.scaling
    if record.terms and scaling.transform is None:  # the terms add to it before any limit holds
        scaling = replace(scaling, knee=None, floor=None, ceiling=None)
    return scaling.restore_y(modelled[:, 0])


def describe_intercept(record: Record, draws: Draws, level: float) -> dict[str, np.ndarray]:
    """On a transformed scale its estimate is the median, which maps back as the predictions do."""
    return describe_draws(intercept(record, draws)[:, None], level, record.design.scaling.transform)


def variables(record: Record, draws: Draws) -> dict[str, np.ndarray]:
    """The public variables at one tau, for the leading index, each led by (chain, draw)."""
    scaling = record.design.scaling
    found = {"sigma": draws.pooled["sigma"] * scaling.y_sd}
    if draws.index_count:
        indices = {"index": index_draws(draws, scaling.x_sd), "index_std": index_draws(draws)}
        found = indices | {name: draws.pooled[name] for name in ("beta", "gamma", "lam")} | found
        found["d"] = 1 / np.sum(found["beta"] ** 2, axis=1)
    else:
        found = {"intercept": intercept(record, draws)} | found
    if record.design.linear_terms:
        found["linear"] = draws.pooled["theta"] * scaling.y_sd / scaling.z_sd[: len(record.design.linear_terms)]
    if record.curved:
        found["smooth"] = smooths.sizes(record, draws) * scaling.y_sd
    return {name: values.reshape(*draws.shape, *values.shape[1:]) for name, values in found.items()}


def kind_of_run(draws: Draws) -> str:
    """One of "gaussian", for the default model's independent draws, "nuts", "chains" and "variational"."""
    if "unrest" in draws.info:
        return "nuts" if "sweeps" in draws.info else "gaussian"
    return "chains" if "rhat" in draws.info else "variational"


def by_chains(draws: Draws) -> set[str]:
    """The variables that have chains, or independent draws laid out as such. The others have no R-hat and no ESS."""
    if kind_of_run(draws) == "variational":
        return set()
    return set(SUMMARISED) - (set() if draws.samples_sigma else {"sigma"})


def diagnose(values: np.ndarray, chained: bool) -> dict[str, np.ndarray | float]:
    """Of (chain, draw, k). A constant, such as the index of one predictor, has no Monte Carlo error."""
    if values.shape[1] < FEWEST_DRAWS or not chained:
        return dict.fromkeys(("ess", "ess_tail", "rhat"), np.nan)
    ess, rhat = ess_and_rhat(values)
    return {"ess": ess, "ess_tail": tail_ess(values), "rhat": rhat}


def summary(record: Record, level: float) -> pd.DataFrame:
    table = _summary(record, level)
    if "component" not in table:
        return table
    shared = ~table["parameter"].isin(OF_AN_INDEX)
    table["component"] = (numbers := table["component"]).astype("Int64").mask(shared)
    return table[~shared | (numbers == 0)].reset_index(drop=True)


def _of_groups(record: Record, level: float) -> list[pd.DataFrame]:
    """The variances of any random effects, which have a chain of their own."""
    parts = []
    for kind, named in groups.variance_draws(record).items():
        values = np.dstack(list(named.values()))
        pooled, labels = np.concatenate(values), {"parameter": kind, "term": list(named)}
        parts.append(
            pd.DataFrame(labels | describe_draws(pooled, level) | {"sd": pooled.std(axis=0)} | diagnose(values, True))
        )
    return parts


@for_each_index
def _summary(record: Record, level: float) -> pd.DataFrame:
    design = record.design
    terms = {"index": design.predictors, "index_std": design.predictors, "linear": design.linear_terms}
    terms["smooth"] = tuple(map(record.name_of, record.curved))
    index_scales: dict[str, np.ndarray | float] = {"index": design.scaling.x_sd, "index_std": 1.0}
    tables, of_groups = [], _of_groups(record, level)
    for draws in record.draws:
        found = variables(record, draws)
        parts, chained = [], by_chains(draws)
        for name in filter(found.__contains__, SUMMARISED):
            values = np.atleast_3d(found[name])
            pooled = values.reshape(draws.count, -1)
            if name in index_scales:
                columns = index_columns(draws, level, index_scales[name])
            elif name == "intercept":
                columns = describe_intercept(record, draws, level)
            else:
                columns = describe_draws(pooled, level)
            labels = {"parameter": name, "term": terms.get(name, "")}
            parts.append(
                pd.DataFrame(labels | columns | {"sd": pooled.std(axis=0)} | diagnose(values, name in chained))
            )
        tables.append(pd.concat(parts + of_groups).assign(note=doubts(draws)))
    return stack(record, tables)


def data_line(record: Record) -> str:
    """The size of the data, in words."""
    design = record.design
    parts = [counted(len(design.y), "row" if design.weights is None else "weighted row")]
    if design.groups is not None:
        parts[0] += f" in {counted(len(np.unique(design.groups)), 'group')}"
    if design.predictors:
        parts.append(counted(len(design.predictors), "predictor"))
    if design.linear_terms:
        parts.append(counted(len(design.linear_terms), "linear term"))
    if design.smooth_terms:
        parts.append(counted(len(design.smooth_terms), "smooth term"))
    counts = {term.label: len(term.levels) for term in design.encoder.random}
    parts += [f"random effects for {counted(count, 'level')} of {label}" for label, count in counts.items()]
    if record.is_censored:
        parts.append(f"{1 - record.is_observed.mean():.0%} censored")
    return ", ".join(parts)


def title(record: Record) -> str:
    """The kind of model."""
    if not record.design.predictors:
        return "Quantile regression"
    return f"{'Multiple' if len(record.components) > 1 else 'Single'}-index quantile regression"


def method_line(record: Record) -> str:
    """The model and the run, in words."""
    settings, draws = record.options["settings"], record.draws[0]
    model, _ = in_words(settings["model"])
    if not draws.index_count:
        model = model.partition(",")[0]  # the rest is about the index
    if kind_of_run(draws) == "gaussian":
        return f"{model}; {counted(draws.count, 'independent draw')} from its Gaussian"
    chains, each = draws.shape
    run = f"{counted(chains, 'chain')} of " * bool(by_chains(draws)) + counted(each, "draw")
    return f"{model}; sampler {settings['sampler']}, {run}"


def response_line(record: Record) -> str:
    """How the response was modelled, in words, if not simply as it is."""
    scaling, y = record.design.scaling, record.design.y
    parts = [f"on the {scaling.transform} scale"] * bool(scaling.transform)
    parts += [
        f"with a {name} at {limit:g} ({np.mean(y == limit):.0%} of the rows)"
        for name, limit in zip(("floor", "ceiling"), point_masses(y, np.ones(len(y), bool)), strict=True)
        if limit == getattr(scaling, name)
    ]
    return f"{record.design.response} is modelled {' and '.join(parts)}, and reported in its own units." * bool(parts)


def checks(record: Record) -> pd.DataFrame:
    """What the residuals say at each tau. A file of format 1 has no checks."""
    return pd.DataFrame([{"tau": d.info["tau"]} | d.info["checks"] for d in record.draws if "checks" in d.info])


def diagnostics(record: Record) -> pd.DataFrame:
    """How the run went at each tau, by the measures that its sampler has."""
    keys = ("tau", "converged", *MEASURES, "sweeps")
    rows = [
        {key: d.info[key] for key in keys if d.info.get(key) is not None} | {"note": doubts(d)} for d in record.draws
    ]
    return pd.DataFrame(rows)


def about_fit(record: Record) -> list[str]:
    """The data, the method and the structure, a line each."""
    lines = [f"{title(record)} of {record.design.response}: {data_line(record)}", method_line(record)]
    return [*lines, *filter(None, [response_line(record)]), *smooths.structure(record)]
