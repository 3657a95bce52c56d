"""The `bqsim` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from bqsim_jax.cli.common import tell
from bqsim_jax.errors import FitWarning, InputError
from bqsim_jax.version import __version__

# Name -> module and summary. Only the chosen one is imported, which keeps `bqsim --help` quick.
COMMANDS = {
    "demo": ("cli.demo", "Fit three quantiles of the diabetes data, print the summary and write a plot."),
    "doctor": ("cli.doctor", "Print the versions, devices, fusion and cache, and time a short study on each device."),
    "fit": ("cli.fit", "Fit a formula to a CSV, TSV, Excel, Parquet, Stata or SPSS file."),
    "predict": ("cli.predict", "Predict quantiles for the rows of a file from a saved fit."),
    "study": ("cli.study", "Run a simulation study."),
}
# Exit statuses. The last two are what a shell reports for SIGINT and SIGPIPE.
FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def _run(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="bqsim", description="Bayesian quantile regression for single-index models.")
    parser.add_argument("--version", action="version", version=f"bqsim-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in arguments[:1]:
            chosen = import_module(f"bqsim_jax.{module}")
            chosen.add_arguments(command)
    args = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = lambda message, *_, **__: tell(str(message), "warning")
        chosen.run(args)
    sys.stdout.flush()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. What a user can mend is one message, with no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal's encoding lacks
    try:
        _run(sys.argv[1:] if argv is None else argv)
    except InputError as error:
        tell(str(error), "error")
        return BAD_INPUT
    except KeyboardInterrupt:
        tell("interrupted", "bqsim")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except OSError as error:
        tell(f"{error.filename}: {error.strerror}" if error.filename else str(error), "error")
        return FAILED
    except MemoryError:
        tell("Out of memory. Use fewer rows, taus or chains, or a larger machine.", "error")
        return FAILED
    return 0
