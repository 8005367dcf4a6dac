"""This package finds the maximum likelihood estimate of a generalised linear or count model."""
