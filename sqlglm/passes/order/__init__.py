"""Passes that depend on the order of a number's values: quantiles, bins and ranks."""
