"""This package fits a GLM to an A-optimal subsample of the rows (Zhao 2018)."""
