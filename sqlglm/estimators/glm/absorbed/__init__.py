"""This package fits models with absorbed effects, such as y ~ x | firm + year."""
