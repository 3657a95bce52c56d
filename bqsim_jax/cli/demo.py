"""`bqsim demo`: a first fit, on real data that needs no download."""

import argparse
from itertools import count
from pathlib import Path

from bqsim_jax.cli.common import check_outputs

FORMULA = "progression ~ age + bmi + bp + hdl + ltg + glucose"
TAUS = (0.1, 0.5, 0.9)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot (default: out)")


def run(args: argparse.Namespace) -> None:
    """Fit, print and plot. An earlier run's plot stays: the new one takes the next free name."""
    import bqsim_jax as bq
    from bqsim_jax.data.output import atomic_path

    paths = (args.out / f"demo{f'-{number}' * (number > 1)}.png" for number in count(1))
    plot = next(path for path in paths if not path.exists())
    check_outputs([plot], [], overwrite=False)
    data = bq.datasets.load_diabetes()
    print(f"How far diabetes progressed in a year, in {len(data)} patients:")
    print(f'bq.fit("{FORMULA}", bq.datasets.load_diabetes(), tau={list(TAUS)})\n', flush=True)
    fit = bq.fit(FORMULA, data, tau=TAUS)
    print(repr(fit))
    with atomic_path(plot) as temporary:
        fit.plot().savefig(temporary, dpi=150)
    print(f"\nWrote {plot}")
