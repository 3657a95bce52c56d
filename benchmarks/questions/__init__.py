"""How well the analyst's questions are answered: slopes, comparisons, tests across taus, and ranges."""
