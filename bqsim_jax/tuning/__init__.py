"""Host-side preparation in NumPy: starting points, Gaussian stand-ins, calibration and warm-up adaptation."""
