"""Exact representatives (Li and Yang 2022, Corollary 3.1): one GROUP BY, where the model's rows repeat."""
