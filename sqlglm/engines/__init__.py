"""Databases: each runs a query and returns Arrow."""
