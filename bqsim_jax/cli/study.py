"""`bqsim study`. Heavy imports wait until it runs, so that `--help` is quick."""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bqsim_jax.cli.common import add_model_options, model_of
from bqsim_jax.errors import InputError

TABLES = ("table.csv", "replicates.csv", "table.md", "table.tex")


def _list_of(kind: Callable[[str], Any], example: str) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        try:
            return [kind(item.strip()) for item in text.split(",")]
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not a list such as {example}") from None

    return parse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `bqsim study`."""
    add = parser.add_argument
    add(
        "design", help="example1 to example4, example5_sparse, another built-in design, or your own as FILE.py:FUNCTION"
    )
    add("--n", type=_list_of(int, "100,200"), default=[100], help="sample sizes, comma-separated (default 100)")
    add("--tau", type=_list_of(float, "0.5,0.9"), default=[0.5], help="quantile levels, comma-separated (default 0.5)")
    add("--method", type=_list_of(str, "bqsim,qsim"), default=["BQSIM"], help="bqsim (default), qsim or bqsim,qsim")
    add("--replicates", type=int, default=100, help="data sets in each cell (default 100)")
    add("--model", default="paper", help="paper (default), calibrated or flexible")
    add(
        "--sampler",
        default="auto",
        help="auto (default), variational; nuts for calibrated and flexible; collapsed or uncollapsed for paper",
    )
    add("--chains", type=int, default=2, help="chains for each data set (default 2)")
    add("--warmup", type=int, help="warm-up sweeps of each chain")
    add("--draws", type=int, help="draws of each chain (default: until converged, within a budget)")
    add("--seed", type=int, default=0, help="random seed (default 0)")
    add("--out", type=Path, help="folder for the results; the same command resumes from it (default: print only)")
    add("--scheduler", help="address of a Dask scheduler to run on, such as tcp://HOST:8786")
    add("--quiet", action="store_true", help="show no progress bar")
    add_model_options(parser)


def _design(text: str) -> Any:
    """A built-in design's name, or a function from the user's own Python file."""
    file, _, name = text.rpartition(":")
    if not file.endswith(".py"):
        return text
    try:
        function = runpy.run_path(file).get(name)
    except Exception as error:
        raise InputError(f"Cannot run {file}: {type(error).__name__}: {error}") from error
    if not callable(function):
        raise InputError(f"{file} defines no function {name!r}. Give the design as FILE.py:FUNCTION.")
    return function


def run(args: argparse.Namespace) -> None:
    """Run or resume the study, print its table, and write the tables beside its batches."""
    from bqsim_jax.data.output import atomic_path, write_csv
    from bqsim_jax.studies.runner import study
    from bqsim_jax.studies.store import HEAD

    if args.out is not None and not (args.out / HEAD).exists():
        for name in TABLES:
            if (args.out / name).exists():
                raise InputError(f"{args.out / name} exists and is not from a study. Choose another --out.")
    options = {
        name: getattr(args, name)
        for name in ("method", "censored", "random", "missing", "sampler", "chains", "warmup", "draws", "seed")
    }
    options |= {
        "model": model_of(args),
        "smooth": args.smooth and [int(j) if j.isdecimal() else j for j in args.smooth],
    }
    where = {"out": args.out, "client": args.scheduler, "progress": not args.quiet}
    result = study(_design(args.design), args.n, args.tau, args.replicates, **options, **where)
    print(result)
    if args.out is None:
        return
    table, replicates, *texts = (args.out / name for name in TABLES)
    result.to_csv(table)
    write_csv(result.replicates(), replicates)
    for path, text in zip(texts, (result.to_markdown(), result.to_latex()), strict=True):
        with atomic_path(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    print(f"Wrote {', '.join(TABLES)} to {args.out}")
