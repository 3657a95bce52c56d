"""`bqsim predict`: quantiles with intervals for the rows of a file."""

import argparse
import sys
import warnings
from pathlib import Path

from bqsim_jax.cli.common import add_file_options, check_outputs, file_options
from bqsim_jax.errors import FitWarning, InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("fit", type=Path, help="a saved fit, or the folder that holds fit.nc")
    add("data", type=Path, help="a table, as for bqsim fit, with the predictors")
    add("--out", type=Path, help="CSV file to write (default: standard output)")
    add("--level", type=float, default=0.95, help="probability of the intervals (default: 0.95)")
    add("--range", type=float, metavar="SHARE", help="add a range that holds this share of new responses, such as 0.9")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="unfitted rows with responses, for --range (default: refit on folds)",
    )
    add("--keep", action="append", default=[], metavar="COLUMN", help="copy this column to the output; repeatable")
    add("--unsorted", action="store_true", help="give each tau's own quantile, even where two cross")
    add_file_options(parser)


def run(args: argparse.Namespace) -> None:
    """Predict, and write one line for each row and tau."""
    import bqsim_jax as bq
    from bqsim_jax.data.checks import check_level
    from bqsim_jax.data.files.for_model import read_calibration, read_new
    from bqsim_jax.data.output import csv_text, write_csv
    from bqsim_jax.data.tables import clean_name

    level, keep = check_level(args.level), list(dict.fromkeys(map(clean_name, args.keep)))
    if args.calibration and args.range is None:
        raise InputError("--calibration serves a range. Add --range 0.9.")
    saved = args.fit / "fit.nc" if args.fit.is_dir() else args.fit
    if args.out:
        if args.out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".tsv", ".nc"):
            raise InputError(f"Predictions are written as CSV, so {args.out.name} would mislead. End --out in .csv.")
        check_outputs([args.out], [saved, args.data, args.calibration or args.data], args.overwrite)
    fit = bq.load(saved)
    new = read_new(args.data, fit._record.design.encoder, file_options(args), keep)
    table = fit.predict_interval(new, level, sort=not args.unsorted)
    # Messages go by the file's row numbers; the output counts observations, whatever titles and blanks there were.
    positions = new.index.get_indexer(table["row"])
    table["row"] = positions
    if args.range is not None:
        calibration = args.calibration and read_calibration(args.calibration, fit._record.design, file_options(args))
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # the rows have had theirs
            bounds = fit.predict_range(new, args.range, calibration)
        table[["range_lower", "range_upper"]] = bounds.to_numpy()[positions]
    for place, name in enumerate(keep, start=1):
        table.insert(place, f"{name} (data)" if name in table else name, new[name].to_numpy()[positions])
    if args.out:
        write_csv(table, args.out)
        print(f"Wrote {args.out}")
    else:
        text, encoding = csv_text(table).replace("\r\n", "\n"), sys.stdout.encoding or "utf-8"
        try:
            text.encode(encoding)
        except UnicodeEncodeError as error:
            raise InputError(
                f"The output's encoding, {encoding}, lacks the character U+{ord(text[error.start]):04X} in a kept "
                "column. Write a file with --out, or set PYTHONIOENCODING=utf-8."
            ) from error
        sys.stdout.write(text)
