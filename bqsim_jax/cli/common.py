"""What the subcommands share: messages, options, and care for existing files."""

import argparse
import re
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bqsim_jax.data.files.options import Options
from bqsim_jax.errors import InputError

# Messages name Python's arguments, as in missing="drop". These have an option of the same name.
ARGUMENT = re.compile(
    r"(?<![\w\'(])(missing|event|random|groups|weights|linear|smooth|censored|indices|model|sampler|draws|warmup|chains|transform)="
    r'(?:"(\w+)"|(\d+))?'
)
CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text without control characters, by which a name in a file could steer the terminal."""
    return CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def tell(message: str, kind: str = "note") -> None:
    """Print a message on standard error, in the command line's own words."""
    message = ARGUMENT.sub(lambda found: f"--{found[1]} {found[2] or found[3] or ''}".strip(), message)
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character, tab or space, not {text!r}")
    return separator


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """The options of commands that read a table and write results."""
    parser.add_argument("--overwrite", action="store_true", help="replace existing results")
    group = parser.add_argument_group("reading the table (needed only where a file is ambiguous)")
    group.add_argument("--sep", type=_separator, metavar="CHAR", help="cell separator: a character, tab or space")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: . or ,")
    group.add_argument("--encoding", metavar="NAME", help="text encoding, such as cp1250")
    group.add_argument("--dates", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    group.add_argument("--sheet", metavar="NAME", help="sheet of a workbook")
    group.add_argument(
        "--na", action="append", metavar="TEXT", help="spelling of a missing value, in place of the usual; repeatable"
    )


def _limits(text: str) -> tuple[float | str | None, ...]:
    def one(part: str) -> float | str | None:
        try:
            return float(part)
        except ValueError:
            return None if part.strip().lower() in ("", "none") else part.strip()

    if text.count(",") != 1:
        raise argparse.ArgumentTypeError(f"give LOWER,UPPER, as in 0,none or none,cap, not {text!r}")
    return tuple(map(one, text.split(",")))


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """The options that go beyond one free link."""
    add = parser.add_argument_group("beyond one index").add_argument
    add("--indices", type=lambda text: int(text) if text.isdecimal() else text, metavar="K", help="a number, or auto")
    add("--smooth", action="append", metavar="COLUMN", help='a curve of this column, or "s(x, period=24)"; repeatable')
    add("--random", metavar="TERMS", help='random effects, such as "(1 | subject)"')
    add("--missing", choices=("raise", "drop", "impute"), default="raise", help="what to do with gaps (default: raise)")
    add("--monotone", action="store_true", help="make the link rise")
    add("--shared-index", action="store_true", help="one index for all taus")
    add("--censored", type=_limits, metavar="LOWER,UPPER", help="known limits: each a number, a column or none")


def model_of(args: argparse.Namespace, **more: Any) -> Any:
    """The Model that the parsed arguments ask for."""
    from bqsim_jax.samplers.settings import model_for

    chosen = {"monotone": args.monotone, "shared_index": args.shared_index}
    chosen |= {} if args.indices is None else {"indices": args.indices}
    return replace(model_for(args.model, args.sampler), **chosen, **more)


def file_options(args: argparse.Namespace) -> Options:
    """The reader's options from the parsed arguments."""
    na = None if args.na is None else tuple(args.na)
    return Options(args.encoding, args.sep, args.decimal, args.sheet, na, args.dates, tell=tell)


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, results that could not be written or would replace something unasked."""
    for path in outputs:
        if path.is_dir():
            raise InputError(f"{path} is a folder, so no file can be written there. Choose another --out.")
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is also an input, and would be lost. Choose another --out.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or add --overwrite to replace it.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another --out.") from error
