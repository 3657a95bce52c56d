"""`python -m bqsim_jax` is the `bqsim` command."""

import sys

from bqsim_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
