"""The default model's scorecard: coverage, intervals' sd over the actual error, held-out loss and time."""

import argparse
import time

from benchmarks import common
from benchmarks.scorecard.parts import PARTS
from benchmarks.scorecard.release import with_ratios
from benchmarks.scorecard.totals import totals


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scorecard", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="run these parts")
    parser.add_argument(
        "--share", type=float, default=1.0, help="times the usual number of data sets. Under 1, no file is written"
    )
    args = parser.parse_args()

    for name in args.only:
        began = time.perf_counter()
        table = with_ratios(name, PARTS[name](args.share))
        shown = table[table["nonsense"] | ~table["converged"]] if name == "random" else table
        common.report(f"scorecard_{name}", shown, args.share >= 1)
        print(totals({name: table}), f"in {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
