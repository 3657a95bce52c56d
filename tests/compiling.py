"""Compile a whole fit in a few seconds, where compiling is most of a test's time."""

import jax

from bqsim_jax.runtime import programs


def quickly(function, *arguments, level=0):
    """The function under `jit`, with LLVM at this level of optimisation. At level 0 it runs ten times slower."""
    options = programs.WIDE_OPTIONS | {"xla_backend_optimization_level": level}
    return programs._compile_for_cpu(jax.jit(function).lower(*arguments), options)
