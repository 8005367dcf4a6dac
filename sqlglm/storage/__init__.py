"""This package saves and loads models: their tables, their formats and their scoring functions."""
