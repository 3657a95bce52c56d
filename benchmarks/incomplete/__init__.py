"""Random effects, survival times, curves by group, cycles and missing cells."""
