"""The default model's scorecard: coverage, width, held-out loss and time, on simulated and real tables."""
