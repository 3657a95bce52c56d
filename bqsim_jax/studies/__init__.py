"""Simulation studies: designs, the QSIM baseline, the runner and its tables."""
