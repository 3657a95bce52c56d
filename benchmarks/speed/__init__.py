"""Speed and memory. Run `python -m benchmarks.speed` with nothing else on the machine."""
