"""Coverage of slopes, comparisons and differences between taus; conformal ranges; and the time that slopes take."""

import argparse

from benchmarks import common
from benchmarks.questions import effects, ranges

PARTS = {"effects": effects.table, "speed": effects.speed, "ranges": ranges.simulated, "widths": ranges.real}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.questions", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=100, help="under 100, no file is written")
    args = parser.parse_args()
    for name in args.only:
        common.report(f"questions_{name}", PARTS[name](args.replicates), args.replicates >= 100)


if __name__ == "__main__":
    main()
