"""From a table to a checked, standardised design. Uses pandas, never JAX."""
