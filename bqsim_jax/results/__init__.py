"""The fit: summaries, prediction, ArviZ, storage, plots and the report."""
