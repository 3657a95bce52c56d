"""QSIM, the kernel estimator of Wu, Yu and Yu (2010) that the paper compares itself with."""
