"""The one place that runs chains: blocks, batches, threads, devices and progress."""
