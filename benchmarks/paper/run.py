"""What the stages share: where files go, how large the run is, and the record of wall times."""

import json
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.common import machine
from bqsim_jax.data.output import atomic_path

Size = TypeVar("Size")

PUBLISHED = Path(__file__).parent / "published"
# Few enough colours and pixels to keep a committed figure near 30 kB.
COLOURS, DPI = 64, 100


def published(name: str) -> pd.DataFrame:
    """One of the paper's tables."""
    return pd.read_csv(PUBLISHED / f"{name}.csv")


@dataclass(frozen=True)
class Run:
    work: Path  # studies and times, from which a run resumes
    results: Path  # tables and figures
    quick: bool
    client: str | None = None

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    @property
    def sampling(self) -> dict[str, Any]:
        """Arguments that cut every chain short in a quick run."""
        return self.size({}, {"warmup": 100, "draws": 100})

    def write_text(self, name: str, text: str) -> None:
        with atomic_path(self.results / name) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        self.write_text(f"{name}.csv", table.to_csv(index=False, float_format="%.5g", lineterminator="\n"))

    def write_figure(self, name: str, figure: Figure) -> None:
        buffer = BytesIO()
        figure.savefig(buffer, format="png", dpi=DPI)
        small = (
            Image.open(buffer).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        )
        with atomic_path(self.results / f"{name}.png") as temporary:
            small.save(temporary, optimize=True)

    def times(self) -> dict[str, dict[str, Any]]:
        """For each stage that has run: its seconds over all sittings, whether it finished, and where it ran."""
        return {path.stem: json.loads(path.read_text()) for path in sorted((self.work / "times").glob("[!.]*.json"))}

    def record_time(self, stage: str, seconds: float, finished: bool) -> None:
        where = "a Dask cluster" if self.client and stage.endswith("cells") else machine()
        with atomic_path(self.work / "times" / f"{stage}.json") as temporary:
            temporary.write_text(json.dumps({"seconds": round(seconds, 1), "finished": finished, "machine": where}))
