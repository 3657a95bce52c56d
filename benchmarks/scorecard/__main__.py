"""The default model's scorecard: coverage, intervals' sd over the actual error, held-out loss and time."""

import argparse
import time

import pandas as pd

from benchmarks import common
from benchmarks.scorecard.ablations import STEPS
from benchmarks.scorecard.parts import PARTS
from benchmarks.scorecard.totals import totals


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scorecard", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="run these parts")
    parser.add_argument("--share", type=float, default=1.0, help="of the data sets. Under 1, no file is written")
    parser.add_argument("--sampler", default="auto", choices=["auto", "variational"])
    parser.add_argument("--without", nargs="+", choices=["each", *STEPS], help="compare with these steps switched off")
    args = parser.parse_args()
    save = args.share == 1 and args.sampler == "auto"

    if args.without:
        rows = []
        for step in [None, *(STEPS if "each" in args.without else args.without)]:
            tables = {name: PARTS[name](args.share, sampler=args.sampler, without=step) for name in args.only}
            rows.append({"without": step or "nothing"} | totals(tables))
            print(rows[-1], flush=True)
        common.report("scorecard_ablations", pd.DataFrame(rows), save="each" in args.without)
        return
    for name in args.only:
        began = time.perf_counter()
        table = PARTS[name](args.share, sampler=args.sampler)
        shown = table[table["nonsense"] | ~table["converged"]] if name == "random" else table
        common.report(f"scorecard_{name}", shown, save)
        print(totals({name: table}), f"in {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
