"""The fit as one self-contained HTML page."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from io import BytesIO
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined

from bqsim_jax.data.checks import listing
from bqsim_jax.data.output import atomic_path
from bqsim_jax.model.spec import in_words
from bqsim_jax.results import contrasts, findings, index, notes, paper_table, questions, share, smooths, summary
from bqsim_jax.results.plots import centiles
from bqsim_jax.results.plots.curves import SHOWN_ROWS
from bqsim_jax.results.plots.kinds import plot
from bqsim_jax.results.plots.marks import forest_rows, rows_remark
from bqsim_jax.results.record import Record
from bqsim_jax.version import __version__

LEVEL = 0.95
# Sharp on a dense screen at the page's width.
PICTURE_DPI = 130
MOST_EFFECTS = 100


def picture(record: Record, kind: str) -> dict[str, Any]:
    figure, buffer = plot(record, kind, LEVEL), BytesIO()
    figure.savefig(buffer, format="png", dpi=PICTURE_DPI)
    return {"data": b64encode(buffer.getvalue()).decode(), "width": round(100 * figure.get_figwidth())}


def cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return findings.number(value) if np.isfinite(value) else "n/a"
    return f"{value:,}" if isinstance(value, int) else str(value)


def listed(table: pd.DataFrame) -> dict[str, Any]:
    """A tidy table as text cells, without any column that is empty."""
    table = table.dropna(axis=1, how="all")
    if "note" in table and not table["note"].astype(bool).any():
        table = table.drop(columns="note")
    numeric = [dtype.kind in "if" and name != "tau" for name, dtype in table.dtypes.items()]
    formats = {"tau": "{:g}".format, "ess_tail": "{:,.0f}".format}
    formats |= {key: form.format for key, (_, form) in summary.MEASURES.items()}
    columns = [["n/a" if pd.isna(v) else formats.get(name, cell)(v) for v in table[name].tolist()] for name in table]
    heads = ["last step" if name == "unrest" else name.replace("_", " ") for name in table]
    return {"heads": heads, "numeric": numeric, "rows": list(zip(*columns, strict=True))}


def by_tau(record: Record, table: pd.DataFrame, marked: pd.Series, names: Sequence[str]) -> dict[str, Any]:
    """Estimates and intervals with a row for each term and a column for each tau."""
    cells = index.labelled(table.assign(marked=marked)).set_index(["term", "tau"])
    return {
        "taus": [{"tau": tau, "doubt": notes.doubts(d)} for tau, d in zip(record.taus, record.draws, strict=True)],
        "rows": [
            {"term": term, "cells": list(map(cells.loc[term].to_dict("index").get, record.taus))}
            for term in forest_rows(table, names)
        ],
    }


def write_report(record: Record, path: str | PathLike[str]) -> None:
    with atomic_path(path) as temporary:  # entered first, so that a bad path is refused before the work
        temporary.write_text(page(record), encoding="utf-8")


def picture_kinds(record: Record, has_modes: bool) -> list[str]:
    """The plots of what the fit has."""
    has_index = bool(record.design.predictors)
    is_shown = {
        "overview": not record.terms or centiles.overview_panels(record) is not None,
        "effects": record.variables.names,
        "partial_dependence": record.variables.names,
        "group_effects": record.group_draws and record.terms,  # else they are in the overview
        "index": has_index,
        "index_by_tau": has_index and len(record.taus) > 1,
        "modes": has_modes,
        "link": has_index,
        "smooths": record.curved,
        "share_below": record.terms,
        "trace": summary.kind_of_run(record.draws[0]) in ("chains", "nuts"),
    }
    return [kind for kind, shown in is_shown.items() if shown]


def page(given: Record) -> str:
    record = given.overview()
    sample = record.subsample(SHOWN_ROWS)
    importance = index.importance(record, LEVEL)
    variables, left_out = paper_table.leading(record, MOST_EFFECTS)
    slopes = questions.slopes_of(record, variables, LEVEL) if variables else pd.DataFrame(columns=questions.RESERVED)
    slopes["term"], lost = paper_table.row_labels(slopes), contrasts.lost(record)
    shares = share.share_below(sample, None, LEVEL)
    several = any(len(draws.info["modes"]) > 1 for draws in record.draws)
    found = [
        {
            "heading": findings.heading(tau),
            "cautions": findings.cautions(draws),
            "sentences": findings.sentences(
                record.at(tau), slopes[slopes["tau"] == tau], shares[shares["tau"] == tau], LEVEL
            ),
        }
        for tau, draws in zip(record.taus, record.draws, strict=True)
    ]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files("bqsim_jax.results").joinpath("report.html").read_text(encoding="utf-8"))
    return template.render(
        number=findings.number,
        response=record.design.response,
        data=summary.data_line(record),
        title=summary.title(record),
        structure=smooths.structure(record) + ["Only some of the taus are shown"] * record.hidden,
        several=len(record.components) > 1,
        modelled=summary.response_line(record),
        checks=listed(summary.checks(record)),
        run=summary.kind_of_run(record.draws[0]),
        is_imputed=any("imputation" in draws.info for draws in record.draws),
        axis=share.axis_name(record),
        method=summary.method_line(record),
        caveat=in_words(record.options["settings"]["model"])[1],
        seed=record.options["seed"],
        version=__version__,
        warnings=notes.messages(given),
        findings=found,
        rule=importance.attrs["rule"],
        linear=bool(record.design.linear_terms),
        sampled=rows_remark(record, SHOWN_ROWS, "Shares are worked out on"),
        left_out=left_out,
        lost=f"This fit {contrasts.OLDER_FILE} {listing(lost)}. The plots show those terms." * bool(lost),
        pictures={kind: picture(record, kind) for kind in picture_kinds(record, several)},
        importance=by_tau(record, importance, importance["matters"], [*record.terms, *record.design.variants]),
        effects=by_tau(record, slopes, (slopes["lower"] > 0) | (slopes["upper"] < 0), slopes["term"].unique()),
        modes=listed(index.modes(record, LEVEL)) if several else None,
        shares=listed(shares[shares["bin"] == "all"].drop(columns=["bin", "index_from", "index_to"])),
        diagnostics=listed(summary.diagnostics(record)),
        summary=listed(summary.summary(record, LEVEL)),
    )
