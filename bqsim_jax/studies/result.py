"""What `study` returns."""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

import pandas as pd

from bqsim_jax.data.checks import listing
from bqsim_jax.data.output import write_csv
from bqsim_jax.errors import InputError
from bqsim_jax.results.notes import warn
from bqsim_jax.samplers.convergence import SMALLEST_ESS
from bqsim_jax.studies.store import Store
from bqsim_jax.studies.tables import CELL, PRINTED, cell_table, latex, markdown, replicate_table


class Study:
    """The results of a simulation study.

    Attributes:
        settings: What it was run with, as plain values.
    """

    def __init__(self, settings: dict[str, Any], records: dict[tuple, dict[str, Any]]) -> None:
        self.settings = settings
        keys = product(settings["n"], settings["tau"], settings["method"], range(settings["replicates"]))
        planned = [records[key] for key in keys if key in records]
        self._replicates = replicate_table(settings["design"], planned)
        self._versions = Counter(record.get("package_version", settings.get("package_version")) for record in planned)

    def replicates(self) -> pd.DataFrame:
        """One row for each replicate and parameter: estimates, the 95% interval, link error and diagnostics."""
        return self._replicates.copy()

    def table(self) -> pd.DataFrame:
        """One row for each cell and parameter: MSE with its Monte Carlo error, bias, coverage and more."""
        return cell_table(self._replicates)

    def _printed(self, columns: Sequence[str] | None) -> pd.DataFrame:
        table = self.table()
        columns = PRINTED if columns is None else [columns] if isinstance(columns, str) else list(columns)
        if unknown := [name for name in columns if name not in table]:
            raise InputError(f"The table has no column {listing(unknown)}. Use some of {', '.join(table)}.")
        return table[columns]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the whole of `table()`."""
        write_csv(self.table(), path)

    def to_markdown(self, columns: Sequence[str] | None = None) -> str:
        """The main columns of `table()`, or those named, as Markdown."""
        return markdown(self._printed(columns))

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """The main columns of `table()`, or those named, as a LaTeX booktabs table."""
        return latex(self._printed(columns))

    def __repr__(self) -> str:
        rows = self._printed(PRINTED[1:]).to_string(index=False, float_format="{:.3g}".format, na_rep="")
        return f"Study of {self.settings['design']}, seed {self.settings['seed']}\n{rows}"


def _cure(settings: dict[str, Any]) -> str:
    """For fits that did not converge."""
    if settings["model"]["calibrated"] and settings["sampler"] != "nuts":
        if settings["draws"] is not None and settings["chains"] * settings["draws"] < SMALLEST_ESS:
            return "Leave `draws` out, or ask for more."
        return "The column `notes` of the replicates says why. Use more rows, or a tau nearer 0.5."
    return 'Use sampler="auto".' if settings["sampler"] == "variational" else "For longer runs set `draws`."


def warn_of_trouble(study: Study) -> None:
    """Say how many fits are missing, failed or did not converge."""
    fits, settings = study.replicates().drop_duplicates([*CELL, "replicate"]), study.settings
    planned = len(settings["n"]) * len(settings["tau"]) * len(settings["method"]) * settings["replicates"]
    errors = fits["error"][fits["error"] != ""]
    if len(fits) < planned:
        warn(f"The study is unfinished: {len(fits):,} of {planned:,} fits are stored. Run it again to resume.")
    if len(study._versions) > 1:
        shares = ", ".join(f"{count:,} by {version}" for version, count in study._versions.items())
        warn(
            f"The study's fits were made by different versions of the package: {shares}. The later ones come from a "
            "new sampler. Under the paper's model all have the same posterior, but they differ in how they judge "
            "convergence; the default model itself may differ. For one version throughout, use a new folder."
        )
    if len(errors):
        warn(
            f"{len(errors):,} of {len(fits):,} fits failed and have no estimate, so the averages are over the rest. "
            f"See the column `error` of the replicates. The first: {errors.iloc[0]}"
        )
    if unconverged := (~fits["converged"]).sum() - len(errors):
        warn(
            f"{unconverged:,} of {len(fits):,} fits did not converge. They are in every average, and counted in the "
            f"column `unconverged`. {_cure(settings)}"
        )


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open the folder that a study was given as `out`. An unfinished study opens with a warning."""
    store = Store(folder)
    study = Study(store.head()["settings"], store.records())
    warn_of_trouble(study)
    return study
