"""Speed and memory. Run it with nothing else on the machine; it uses a GPU if JAX finds one."""

import argparse
import os

from benchmarks.speed import anatomy, cores, release, samplers, scale, startup, waits

DEFAULT_MODEL = {
    "tables": waits.real_tables,
    "startup": startup.main,
    "large": waits.large,
    "wide": waits.wide,
    "predict": waits.predict,
    "shared": waits.shared,
    "infer": release.main,
}
PAPER_MODEL = {"samplers": samplers.main, "anatomy": anatomy.main, "cores": cores.main, "scale": scale.main}
PARTS = DEFAULT_MODEL | PAPER_MODEL


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="run these parts")
    parser.add_argument("--quick", action="store_true", help="a smoke test with tiny runs, which writes no file")
    arguments = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share a GPU in turn
    os.environ["BQSIM_CACHE"] = "0"  # so that compilation can be timed
    for part in arguments.only:
        PARTS[part](arguments.quick)


if __name__ == "__main__":
    main()
