"""Coverage in simulations, held-out loss beside classical models, and time."""

import argparse

from benchmarks import common
from benchmarks.incomplete import real, simulations, speed

PARTS = {"coverage": simulations.table, "mixed": real.mixed, "survival": real.survival, "speed": speed.table}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.incomplete", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=60, help="under 60, no file is written")
    args = parser.parse_args()
    for name in args.only:
        common.report(f"incomplete_{name}", PARTS[name](args.replicates), args.replicates >= 60)


if __name__ == "__main__":
    main()
