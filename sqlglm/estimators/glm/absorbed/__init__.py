"""Absorbed effects: y ~ x | firm + year."""
