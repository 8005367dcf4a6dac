"""Scripts that show sqlglm on real data."""
